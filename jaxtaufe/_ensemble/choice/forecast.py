"""The work and the time scales of a run, from its rate equations.

It compiles nothing but the rates, and takes long steps through a stiff network. So it costs far
less than a pilot, and sees the whole run where a pilot may only see its start.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import count_dtype, largest_count, real, real_dtype
from ..._lifting.rate_equations import implicit_steps
from ..._model.model import Model, initial_counts, network_of, parameter_values
from ..._random.draws import Draws
from ..._stepping.context import Context
from ..._stepping.events import EventState, first_event_state, next_alarm, settle
from .mean_field import MeanRates, quick_jit, rates_at, stoichiometry
from .pilot import REPLICAS, Snapshot, Survey

_MOST_STEPS, _FEWEST_STEPS = 400, 48
_MOLECULES_TOLERANCE = 0.02
# A species with a smaller mean than this in all the run is taken never to appear.
_SELDOM_MADE = 0.05


class Forecast(NamedTuple):
    """For one replica. The totals are infinite if the counts explode."""

    reactions: float
    switches: float
    correlation_times: float
    environment_pace: float
    survey: Survey
    """Whole counts along the solution, in the form that a pilot gives."""


class _Point(NamedTuple):
    t: Any
    """One time, or an array of them with a first axis on the other fields."""
    counts: np.ndarray
    parameters: tuple[np.ndarray, ...]


def forecast(members: Sequence[Model], t_end: float) -> Forecast:
    """For the `members` of a sweep, or one model, in the working precision."""
    model = members[0]
    paths = [list(_solution(member, t_end)) for member in members]
    totals, paces, turnovers, failures = zip(*(_judge(model, x, t_end) for x in paths), strict=True)
    survey = Survey(_snapshots(paths), max(turnovers), any(failures))
    reactions, switches, correlation_times = np.mean(totals, axis=0).tolist()
    return Forecast(reactions, switches, correlation_times, max(paces), survey)


def _solution(model: Model, t_end: float) -> Iterator[_Point]:
    """The points of the solution, through events, until the end or `_MOST_STEPS`."""
    parameters = tuple(np.asarray(value, real_dtype()) for value in parameter_values(model))
    point, steps = _Point(0.0, np.array(initial_counts(model), np.float64), parameters), 0
    events, event_state, late, stop = network_of(model).events, None, 0.0, t_end
    reads_counts = any(event.watches_counts for event in events)
    while True:
        if events:
            point, event_state, stop, late = _after_events(model, point, event_state, late)
        yield point
        has_fired = False
        for point in _stretch(model, point, min(stop, t_end), t_end):  # noqa: B020
            yield point
            if (steps := steps + 1) >= _MOST_STEPS or point.counts.max() > largest_count():
                return
            if reads_counts and point.t < min(stop, t_end):
                after, event_state, *_ = _after_events(model, point, event_state, point.t)
                if has_fired := not jax.tree.all(jax.tree.map(np.array_equal, after, point)):
                    point, late = after, point.t
                    break
        is_over = point.t < stop or stop >= t_end
        if (is_over and not has_fired) or (steps := steps + 1) >= _MOST_STEPS:
            return


def _stretch(model: Model, start: _Point, stop: float, t_end: float) -> Iterator[_Point]:
    """A bad rate counts as zero, and a failure ends it early."""
    network, changes = network_of(model), stoichiometry(network_of(model))

    def slopes(t: float, counts: np.ndarray) -> np.ndarray:
        shared = tuple(x[None] for x in start.parameters)
        found = rates_at(network, shared, np.maximum(counts, 0), np.full(len(counts), t))
        return np.nan_to_num(found.reactions, nan=0, posinf=0) @ changes

    def jacobian(t: float, counts: np.ndarray) -> np.ndarray:
        counts = np.maximum(counts, 0)
        nudges = 1e-3 * np.maximum(counts, 1)
        here, *nudged = slopes(t, np.vstack([counts, counts + np.diag(nudges)]))
        return (np.array(nudged) - here).T / nudges

    if stop > start.t:
        steps = implicit_steps(
            lambda t, counts: slopes(t, counts[None])[0],
            jacobian,
            start.counts,
            (start.t, stop),
            max_step=t_end / _FEWEST_STEPS,
            atol=_MOLECULES_TOLERANCE,
        )
        yield from (_Point(t, counts, start.parameters) for counts, t in steps)


def _after_events(
    model: Model, point: _Point, event_state: EventState | None, clock: float
) -> tuple[_Point, EventState, float, float]:
    """The point after the events that are due, with the next alarm and a clock that is past it."""
    whole = np.minimum(point.counts.round(), largest_count()).astype(count_dtype())
    event_state = first_event_state(model, ()) if event_state is None else event_state
    event_state = event_state._replace(counts=tuple(whole), clock=real(clock))
    event_state, alarm = jax.device_get(
        _settled(model, event_state, np.asarray(point.t, real_dtype()))
    )
    counts = np.array(event_state.counts)
    values = {
        **dict(zip(model.parameters, point.parameters, strict=True)),
        **event_state.parameters,
    }
    after = np.where(counts == whole, point.counts, np.maximum(counts, 0))
    return (
        _Point(point.t, after, tuple(values.values())),
        event_state,
        float(alarm.time),
        alarm.late,
    )


@quick_jit
def _settled(model: Model, event_state: EventState, t: Array) -> Any:
    zero = jax.numpy.uint32(0)
    event_state = settle(model, event_state, t, Context(Draws((zero, zero), zero), Checks()))
    return event_state, next_alarm(model, event_state)


def _judge(model: Model, path: list[_Point], t_end: float) -> tuple[Any, float, float, bool]:
    """A path's totals, its environments' pace, its fastest turnover, and whether it failed."""
    t, counts, parameters = _stacked(path)
    found: MeanRates = rates_at(network_of(model), parameters, counts, t)
    explodes = bool(counts[-1].max() > largest_count())
    rates = np.nan_to_num(found.reactions, nan=0, posinf=0)
    paces = np.nan_to_num([rates.sum(axis=1), found.switches, found.diffusion], posinf=0)
    totals = np.trapezoid(paces, t)
    if (late := t >= t[-1] / 2).sum() > 1 and np.ptp(t[late]) > 0:
        # What the solver did not reach is taken to be like the latter half of what it did.
        totals += np.trapezoid(paces[:, late], t[late]) / np.ptp(t[late]) * (t_end - t[-1])
    else:
        totals += paces[:, -1] * (t_end - t[-1])

    changes = stoichiometry(network_of(model))
    made = counts.max(axis=0) + np.trapezoid(rates @ np.maximum(changes, 0), t, axis=0)
    turnover = rates @ np.maximum(-changes, 0) / np.maximum(counts, 1e-30)
    fastest = turnover[:, made > _SELDOM_MADE].max(initial=0)
    pace = np.nan_to_num([found.fastest_exit, found.diffusion], posinf=0).max()
    has_failed = explodes or bool(np.isnan(found.reactions[0]).any())
    return totals + (np.inf if explodes else 0), float(pace), float(fastest), has_failed


def _snapshots(paths: list[list[_Point]]) -> Snapshot:
    """Each replica follows one of the paths, and rounds its counts by lot."""
    rng, length = np.random.default_rng(0), max(map(len, paths))
    padded = [_stacked(path + path[-1:] * (length - len(path))) for path in paths]
    members = [padded[replica % len(paths)] for replica in range(REPLICAS)]
    t, counts, parameters = jax.tree.map(lambda *x: np.stack(x, axis=1), *members)
    whole = np.floor(np.minimum(counts, largest_count()) + rng.uniform(size=counts.shape))
    unknown = np.zeros(t.shape)
    return Snapshot(tuple(np.moveaxis(whole, -1, 0)), parameters, t, *[unknown] * 5)


def _stacked(path: list[_Point]) -> _Point:
    return jax.tree.map(lambda *x: np.stack(x), *path)
