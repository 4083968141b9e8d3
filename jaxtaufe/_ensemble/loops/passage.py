"""The compiled loops of `first_passage`: a replica stands still once its condition holds.

Its state then says that it has arrived, and its clock says when. Both loops record the counts,
whether the condition holds, and the clock.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real
from ..._jaxpr.staging import stage
from ..._model.model import Model
from ..._stepping.context import State
from ..._stepping.method import EventMethod, FixedStepMethod, Method
from ..schedule import Block, Schedule
from .condition import Condition
from .lockstep import Lockstep, position
from .packing import for_each_group, put_back, take
from .pool import Pool, Tallies, Time
from .runner import Chunk, Identity, Report, where

# Waiting times have long tails, in which the last group runs nearly empty. So a CPU wants the
# narrowest group that still pays for the launch of its kernels.
_CPU_GROUP, _ACCELERATOR_GROUP = 64, 2**14
# A burst is a share of the steps so far, so early arrivals are not carried along for long.
_SHORTEST_BURST, _LONGEST_BURST, _BURST_SHARE = 8, 1024, 16


@dataclass(frozen=True)
class EventPassage(Pool):
    condition: Condition

    def start(self, *arguments: Any) -> tuple[Chunk, Array]:
        chunk, failed = super().start(*arguments)
        return _with_records(chunk, self._record(chunk.state, chunk.clock.ticks.now)), failed

    def halts(self, state: State) -> Array:
        return self.condition(state.counts)

    def record(self, model: Model, group: Chunk, t: Array) -> tuple[Array, ...]:
        return self._record(group.state, group.clock.ticks.now)

    def clock_types(self, dtype: str) -> list[str]:
        return [dtype, dtype]

    def times(self, clock: Sequence[np.ndarray], schedule: Schedule) -> np.ndarray:
        return clock[0].astype(np.float64) + clock[1]

    def _record(self, state: State, now: Time) -> tuple[Array, ...]:
        return *state.counts, jax.vmap(self.condition)(state.counts), *now


@dataclass(frozen=True)
class StepPassage(Lockstep):
    """The replicas that are still on their way have all taken the same number of steps."""

    group_size: int
    condition: Condition

    def start(self, *arguments: Any) -> tuple[Chunk, Array]:
        chunk, failed = super().start(*arguments)
        return _with_records(chunk, self._record(chunk.state, chunk.clock)), failed

    def advance(
        self, model: Model, chunk: Chunk, block: Block, budget: Array
    ) -> tuple[Chunk, Report]:
        block = jax.tree.map(jnp.asarray, block)
        width = min(self.group_size, len(chunk.clock))

        def step_one(
            dt: Array, identity: Identity, t: Array, number: Array, state: State, clock: Array
        ) -> tuple[State, Array, Tallies]:
            checks = Checks()
            after, tallies = self._step(model, identity, state, t, dt, number, checks)
            is_moving = (clock >= 0) & ~self.condition(state.counts)
            later = jnp.where(is_moving, jnp.where(checks.passed(), clock + 1, ~clock), clock)
            tallies = where(is_moving, tallies, jax.tree.map(jnp.zeros_like, tallies))
            return where(later > clock, after, state), later, tallies

        identity, state, clock = jax.tree.map(lambda x: x[:width], chunk[:3])
        step_all = jax.vmap(step_one, in_axes=(None, 0, None, None, 0, 0))
        staged = stage(step_all, block.dt[0], identity, block.start[0], clock[0], state, clock)

        def is_waiting(state: State, clock: Array) -> Array:
            is_short = (clock >= 0) & (clock < block.end_step[-1])
            return is_short & ~jax.vmap(self.condition)(state.counts)

        def one_round(carried: tuple[State, Array, Tallies]) -> tuple[State, Array, Tallies]:
            begin = carried[1].max()
            row = jnp.searchsorted(block.end_step, begin, side="right")
            start, dt, first_step = block.start[row], block.dt[row], block.first_step[row]
            burst = jnp.clip(begin // _BURST_SHARE, _SHORTEST_BURST, _LONGEST_BURST)
            end = begin + jnp.minimum(burst, jnp.minimum(block.end_step[row], stop) - begin)
            step_by_dt = staged.fix(dt)

            def one_group(members: Array, whole: tuple[State, Array, Tallies]) -> Any:
                step = step_by_dt.fix(take(chunk.identity, members))

                def one_step(number: Array, moving: tuple[State, Array, Tallies]) -> Any:
                    t = start + real(number - first_step) * dt
                    state, clock, tallies = step(t, number, *moving[:2])
                    return state, clock, jax.tree.map(jnp.add, moving[2], tallies)

                moved = lax.fori_loop(begin, end, one_step, take(whole, members))
                return put_back(whole, members, moved)

            return for_each_group(is_waiting(*carried[:2]), width, one_group, carried)

        def has_work(carried: tuple[State, Array, Tallies]) -> Array:
            return is_waiting(*carried[:2]).any() & (carried[1].max() < stop)

        first = chunk.clock.max()
        stop = first + jnp.minimum(budget, block.end_step[-1] - first)
        sums = dict.fromkeys(staged.result_shapes[2], real(jnp.zeros_like(chunk.clock)))
        state, clock, sums = lax.while_loop(has_work, one_round, (chunk.state, chunk.clock, sums))

        sums["steps"] = real(jnp.maximum(clock - chunk.clock, 0))
        done = (clock >= 0) & ~is_waiting(state, clock)
        t = jnp.where(done, block.end[-1], position(clock, block)[0])
        chunk = _with_records(chunk._replace(state=state, clock=clock), self._record(state, clock))
        return chunk, Report(clock < 0, done, t, sums)

    def clock_types(self, dtype: str) -> list[str]:
        return ["int32"]

    def times(self, clock: Sequence[np.ndarray], schedule: Schedule) -> np.ndarray:
        return np.interp(clock[0], np.append(0, schedule.end_steps), np.append(0, schedule.times))

    def _record(self, state: State, clock: Array) -> tuple[Array, ...]:
        return *state.counts, jax.vmap(self.condition)(state.counts), clock


def passage_runner(
    method: Method, condition: Condition, platform: str
) -> EventPassage | StepPassage:
    group_size = _CPU_GROUP if platform == "cpu" else _ACCELERATOR_GROUP
    if isinstance(method, FixedStepMethod):
        return StepPassage(method, 1, False, group_size, condition)
    assert isinstance(method, EventMethod)
    return EventPassage(method, 1, False, group_size, condition)


def _with_records(chunk: Chunk, seen: tuple[Array, ...]) -> Chunk:
    return chunk._replace(records=tuple(each[None] for each in seen))
