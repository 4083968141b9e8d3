"""End an event-by-event run that is on course to explode, long before it gets there.

Counting up to an overflow would take billions of events for each replica. So when counts soar or
the clock crawls, the rate equations are followed from the suspect replica's state to the end.
"""

import jax
import numpy as np
from jax import Array

from ..._errors import SimulationError
from ..._jaxpr.precision import count_dtype, largest_count
from ..._model.model import Model, initial_counts, network_of, parameter_values, with_values
from ..._stepping.method import EventMethod
from ..choice.mean_field import mean_rates, stoichiometry
from ..condition import Condition
from ..job import Job
from ..loops.pool import EVENTS_PER_EPOCH
from ..loops.runner import Chunk, Report, Runner

# Below this count, chance matters too much for the rate equations to be trusted.
_LARGE_COUNT = 2000
_SUSPECT_GROWTH = 4
_MOST_EVALUATIONS = 20_000
# The rate equations would step over a condition such as n == 5000, so they are consulted later.
_LARGE_COUNT_IN_PASSAGE = 25_000


class _InconclusiveError(Exception):
    """The rate equations could not be followed to the end."""


def guard_for(job: Job, runner: Runner, first: int, size: int) -> "RunawayGuard | None":
    """The guard for one chunk of `job`, if its method needs one."""
    if not isinstance(job.method, EventMethod):
        return None
    t_end, condition = job.schedule.times[-1], getattr(runner, "condition", None)
    return RunawayGuard(job.model, job.method.max_events, t_end, first, size, condition)


class RunawayGuard:
    """Monitors the first `size` replicas of one chunk, whose first replica has number `first`.

    Replicas that stop at a `condition` need not last until `t_end`, so their pace proves nothing.
    """

    def __init__(
        self,
        model: Model,
        max_events: float,
        t_end: float,
        first: int,
        size: int,
        condition: Condition | None,
    ) -> None:
        self._model, self._max_events, self._t_end = model, max_events, t_end
        self._first, self._size, self._condition = first, size, condition
        large = _LARGE_COUNT_IN_PASSAGE if condition else _LARGE_COUNT
        self._cleared_count = max(large, *initial_counts(model))
        self._cleared_events = np.inf if condition else 0.0
        self._last_t = np.zeros(size)

    def inspect(self, chunk: Chunk, report: Report) -> None:
        def host(array: Array) -> np.ndarray:
            return np.asarray(array)[: self._size].astype(np.float64)

        events = host(chunk.clock.epoch) * EVENTS_PER_EPOCH + host(chunk.clock.ticks.events)
        counts, t = np.stack([host(each) for each in chunk.state.counts], axis=1), host(report.t)
        if events.max() > self._max_events:
            lane = int(events.argmax())
            raise SimulationError(
                f"Replica {self._first + lane} passed max_events={self._max_events:g} at "
                f"t={t[lane]:.6g}. Raise the method's max_events, or use a leaping method."
            )
        # The reported time is rounded, so it may stand still while the replica does not.
        elapsed = np.maximum(t - self._last_t, 0) + 1e-7 * self._t_end * (t > self._last_t)
        pace = host(report.tallies["events"]) / np.maximum(elapsed, 1e-12 * self._t_end + 1e-300)
        self._last_t = t
        projected = events + pace * (self._t_end - t)

        if network_of(self._model).events:
            return  # The rate equations know nothing of them, and one may stop the growth.
        if self._condition:
            counts[report.done[: self._size]] = 0
        if counts.max() > _SUSPECT_GROWTH * self._cleared_count:
            lane, self._cleared_count = int(counts.max(axis=1).argmax()), counts.max()
        elif projected.max() > self._max_events and events.max() > 2 * self._cleared_events:
            lane, self._cleared_events = int(projected.argmax()), events.max()
        else:
            return
        own = {name: np.asarray(values)[lane] for name, values in chunk.identity.sweep.items()}
        allowance = self._max_events - events[lane]
        model = with_values(self._model, own)
        if self._condition:
            fate = _foresee(model, counts[lane], t[lane], self._t_end, 0, np.inf, self._condition)
        else:
            fate = _foresee(model, counts[lane], t[lane], self._t_end, pace[lane], allowance)
        if fate:
            raise SimulationError(
                f"Replica {self._first + lane} is running away at t={t[lane]:.6g}: {fate}. Check "
                "whether the model explodes. If it is right, end the run earlier, use a leaping "
                f"method, or raise the method's max_events from {self._max_events:g}."
            )


def _foresee(
    model: Model,
    counts: np.ndarray,
    t: float,
    t_end: float,
    pace: float,
    allowance: float,
    condition: Condition | None = None,
) -> str | None:
    """What goes wrong before `t_end` by the rate equations, if anything does.

    `pace` is the present number of events per unit time, with the environment's included.
    """
    from scipy.integrate import solve_ivp

    channels = network_of(model).channels
    changes, evaluations = stoichiometry(network_of(model)).T, iter(range(_MOST_EVALUATIONS))
    parameters = tuple(np.asarray(value)[None] for value in parameter_values(model))

    def rates_at(elapsed: float, amounts: np.ndarray) -> np.ndarray:
        point = np.maximum(amounts, 0)[None], np.array([t + elapsed])
        [rates] = mean_rates(network_of(model), parameters, *point)
        if next(evaluations, None) is None or np.isnan(rates).any():
            raise _InconclusiveError
        return rates

    def slope(elapsed: float, point: np.ndarray) -> np.ndarray:
        rates = rates_at(elapsed, point[:-1])
        # The environment's events are only assumed to last for as long as the reactions do.
        lasting = min(rates.sum() / reacting, 1) if reacting > 0 else 1
        return np.append(changes @ rates, rates.sum() + max(pace - reacting, 0) * lasting)

    def headroom(elapsed: float, point: np.ndarray) -> float:
        return min(1 - point[:-1].max() / largest_count(), 1 - point[-1] / allowance)

    headroom.terminal = True  # type: ignore[attr-defined]
    try:
        reacting = rates_at(0, counts).sum()
        start = np.append(counts, 0)
        path = solve_ivp(
            slope, (0, t_end - t), start, "LSODA", events=headroom, rtol=1e-3, atol=0.1
        )
        if path.status != 1:
            return None
        final, when = path.y[:, -1], t + path.t[-1]
        rates = rates_at(path.t[-1], final[:-1])
    except (_InconclusiveError, ValueError):
        return None
    visited = np.clip(path.y[:-1], 0, largest_count()).round().astype(count_dtype())
    if condition and jax.vmap(condition)(list(visited)).any():
        return None
    if final[:-1].max() / largest_count() > final[-1] / allowance:
        i = int(final[:-1].argmax())
        culprit = channels[int((changes[i] * rates).argmax())].title
        return f"{culprit} will overflow the count of {model.species[i]!r} near t={when:.3g}"
    culprit = "the environment" if pace > 2 * rates.sum() else channels[int(rates.argmax())].title
    return f"{culprit} will use up max_events near t={when:.3g}"
