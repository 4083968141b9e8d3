"""A small ensemble with an adaptive step, which finds the states that a run will visit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._averaging.moments import average_rates
from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import count_dtype, largest_count, real, real_dtype
from ..._jaxpr.rows import Rows, on_rows, pack, per_row, unpack
from ..._jaxpr.staging import compact, stage
from ..._model.model import Model, network_of, parameter_values, values_at, with_values
from ..._random.draws import Draws, replica_key
from ..._stepping.context import Context, State
from ..._stepping.leaping import OVERFLOW_REMEDY, fire
from ..._stepping.method import FixedStepMethod
from ..._stepping.paces import (
    environment_times,
    fastest_turnover,
    flows,
    lag_error,
    largest,
    weighted_lags,
)
from ..._stepping.with_events import inner_memory, with_events
from .mean_field import quick_jit

# The pilot's size and seed are its own, so the step never depends on the run's.
REPLICAS, _SEED = 32, np.array([0x70696C6F, 0x74727573], np.uint32)
# Each leg takes as many snapshots as the last, twice as far apart.
_SNAPSHOTS_PER_LEG, _MOST_LEGS = 32, 10
_FEWEST_STEPS, _FIRST_STEP = 90, 1e-9
_CHANGE_PER_STEP = 0.4
_FEW_MOLECULES = 10


class Snapshot(NamedTuple):
    """What one replica saw at the start of a step. On the host, leaves are [snapshot, replica]."""

    counts: tuple[Any, ...]
    parameters: tuple[Any, ...]
    """Events and sweeps change them."""
    t: Any
    growth: Any
    turnover: Any
    lag_error: Any
    environment_time: Any
    early_lag: Any
    """The lag error of an output at time t is at least this over t."""


class Survey(NamedTuple):
    seen: Snapshot
    fastest_turnover: float
    """Over all steps, those between the snapshots too."""
    has_failed: bool
    """Whether a replica met a bad rate or overflowed, which ends the pilot."""


class _Progress(NamedTuple):
    state: Any
    """Packed."""
    t: Array
    dt: Array
    steps: Array
    fastest_turnover: Array
    has_failed: Array


def survey(model: Model, sweep: Mapping[str, np.ndarray], t_end: float) -> Survey:
    """Run to `t_end`, or for some ten thousand lifetimes. `model` is in the working precision."""
    rows = representatives(sweep, REPLICAS)
    own = {
        name: values[rows].astype(count_dtype() if name in model.species else real_dtype())
        for name, values in sweep.items()
    }
    model, own, end = jax.device_put((model, own, np.asarray(t_end, real_dtype())))
    pilot, snapshots = _start(model, own, end), []
    for stride in np.repeat(2 ** np.arange(_MOST_LEGS, dtype=np.uint32), _SNAPSHOTS_PER_LEG):
        pilot, snapshot = _advance(model, own, pilot, end, stride)
        snapshots.append(snapshot)
        if np.asarray(pilot.has_failed) or np.asarray(pilot.t) >= np.asarray(end):
            break
    seen = unpack(jax.tree.map(lambda *x: np.stack(x), *snapshots), lambda x: x.swapaxes(0, 1))
    return Survey(seen, float(pilot.fastest_turnover), bool(pilot.has_failed))


def representatives(sweep: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """The rows of a sweep that hold its extremes, and others spread evenly."""
    rows = []
    for values in sweep.values():
        sizes = np.abs(values).reshape(len(values), -1).sum(axis=1)
        rows += [sizes.argmin(), sizes.argmax()]
    last = max(map(len, sweep.values()), default=1) - 1
    spread = np.linspace(0, last, max(count - len(rows), 0)).round()
    return np.concatenate([rows, spread]).astype(int)[:count]


@dataclass(frozen=True)
class _PilotLeap(FixedStepMethod):
    """A plain τFE step that remembers the time scales where it started."""

    name = "pilot"

    def init(self, model: Model, context: Context) -> State:
        state = super().init(model, context)
        return state._replace(
            memory=Snapshot(state.counts, parameter_values(model), *[real(0)] * 6)
        )

    def step(self, model: Model, state: State, t: Array, dt: Array, context: Context) -> State:
        network, values = network_of(model), values_at(model, state.counts, t)
        moments = average_rates(network, values, dt, "asymptotic", context.checks)
        gains = flows(network, moments.means, 1)
        seen = Snapshot(
            state.counts,
            parameter_values(model),
            t,
            largest(gain / (values[name] + _FEW_MOLECULES) for name, gain in gains.items()),
            fastest_turnover(network, values, moments.means),
            lag_error(network, values, moments, dt),
            largest(environment_times(moments, dt).values()),
            largest(weighted_lags(moments, dt).values()),
        )
        rates = context.noisy_rates(moments.means, moments.columns, dt)
        # Clipping at twice the mean as well as at zero adds no events, however short the step.
        expected = [
            jnp.clip(rate, 0, 2 * mean) * dt if r in moments.variances else rate * dt
            for r, (rate, mean) in enumerate(zip(rates, moments.means, strict=True))
        ]
        context.checks.require(
            largest(expected) <= largest_count(), lambda: "A leap overflows", OVERFLOW_REMEDY
        )
        [drawn] = on_rows(_poisson_rows, expected, context.draws.word(), context.draws.word())
        return State(fire(network, state.counts, expected, drawn, context), memory=seen)


def _poisson_rows(means: Array, left: Array, right: Array) -> list[Rows]:
    """All reactions' draws as one array, so that the sampler compiles once."""
    rows = per_row(jnp.arange(len(means), dtype=jnp.uint32), means)
    return [Rows(*Draws((left, right), rows).poisson([means]))]


def _keys() -> Any:
    return replica_key(jnp.asarray(_SEED), jnp.arange(REPLICAS, dtype=jnp.uint32))


@jax.jit
def _start(model: Model, sweep: Mapping[str, Array], end: Array) -> _Progress:
    def start(key: Any, own: Mapping[str, Array]) -> State:
        context = Context(Draws.at_start(key), Checks())
        return with_events(_PilotLeap(), model).init(with_values(model, own), context)

    state = compact(lambda: pack(jax.vmap(start)(_keys(), sweep)))()
    return _Progress(state, real(0), _FIRST_STEP * end, jnp.uint32(0), real(0), jnp.asarray(False))


@quick_jit
def _advance(
    model: Model, sweep: Mapping[str, Array], pilot: _Progress, end: Array, stride: Array
) -> tuple[_Progress, Any]:
    """The pilot `stride` steps later, and its last snapshot, packed."""
    keys = _keys()

    def step(pilot: _Progress) -> _Progress:
        def step_one(key: Any, own: Mapping[str, Array], state: State) -> tuple[State, Array]:
            context = Context(Draws(key, pilot.steps), Checks())
            method = with_events(_PilotLeap(), model)
            after = method.step(with_values(model, own), state, pilot.t, pilot.dt, context)
            return after, context.checks.passed()

        state, passed = jax.vmap(step_one)(keys, sweep, unpack(pilot.state))
        seen = inner_memory(state, model)
        turnover = seen.turnover.max()
        pace = jnp.maximum(turnover, seen.growth.max())
        return _Progress(
            pack(state),
            pilot.t + pilot.dt,
            jnp.minimum(_CHANGE_PER_STEP / pace, end / _FEWEST_STEPS),
            pilot.steps + 1,
            jnp.maximum(pilot.fastest_turnover, turnover),
            ~passed.all(),
        )

    stop = pilot.steps + stride
    pilot = lax.while_loop(
        lambda each: (each.t < end) & ~each.has_failed & (each.steps < stop),
        stage(step, pilot),
        pilot,
    )
    return pilot, compact(lambda state: pack(inner_memory(unpack(state), model)))(pilot.state)
