"""The compiled loops of `first_passage`: a replica stands still once its condition holds.

Its state then says that it has arrived, and its clock says when. Both loops record the counts,
whether the condition holds, and the clock.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jaxpr.precision import real
from ..._jaxpr.staging import stage
from ..._model.model import Model
from ..._stepping.context import State
from ..._stepping.method import EventMethod, FixedStepMethod, Method
from ..condition import Condition
from ..schedule import Block, Schedule
from .lockstep import Lockstep, Moving, OutputInterval, at_rest, report_of, step_range
from .packing import for_each_group, put_back, take
from .pool import Pool, Time
from .runner import Chunk, Report, where

# Waiting times have long tails, in which the last group runs nearly empty. So a CPU wants the
# narrowest group that still pays for the launch of its kernels.
_CPU_GROUP, _ACCELERATOR_GROUP = 64, 2**14
# A burst is a share of the steps so far, so early arrivals are not carried along for long.
_SHORTEST_BURST, _LONGEST_BURST, _BURST_SHARE = 8, 1024, 16


@dataclass(frozen=True)
class EventPassage(Pool):
    condition: Condition

    def start(
        self, model: Model, seed: Array, replicas: Array, sweep: Mapping[str, Array]
    ) -> tuple[Chunk, Array]:
        chunk, failed = super().start(model, seed, replicas, sweep)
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

    def start(
        self, model: Model, seed: Array, replicas: Array, sweep: Mapping[str, Array]
    ) -> tuple[Chunk, Array]:
        chunk, failed = super().start(model, seed, replicas, sweep)
        return _with_records(chunk, self._record(chunk.state, chunk.clock)), failed

    def advance(
        self, model: Model, chunk: Chunk, block: Block, budget: Array
    ) -> tuple[Chunk, Report]:
        block = jax.tree.map(jnp.asarray, block)
        width = min(self.group_size, len(chunk.clock))
        _, stop = step_range(chunk, block, budget)
        identity, state, clock = jax.tree.map(lambda x: x[:width], chunk[:3])
        step_all = functools.partial(self.step_all, model)
        staged = stage(step_all, real(1), identity, real(0), jnp.int32(0), state, clock)

        def is_waiting(moving: Moving) -> Array:
            is_short = (moving.clock >= 0) & (moving.clock < block.end_step[-1])
            return is_short & ~jax.vmap(self.condition)(moving.state.counts)

        def one_round(moving: Moving) -> Moving:
            begin = moving.clock.max()
            interval = OutputInterval.around(block, begin)
            burst = jnp.clip(begin // _BURST_SHARE, _SHORTEST_BURST, _LONGEST_BURST)
            end = begin + jnp.minimum(burst, stop - begin)
            step_by_dt = staged.fix(interval.dt)

            def one_group(members: Array, whole: Moving) -> Moving:
                step = step_by_dt.fix(take(chunk.identity, members))
                moved = interval.take_steps(step, begin, end, take(whole, members))
                return put_back(whole, members, moved)

            return for_each_group(is_waiting(moving), width, one_group, moving)

        def has_work(moving: Moving) -> Array:
            return is_waiting(moving).any() & (moving.clock.max() < stop)

        moving = lax.while_loop(has_work, one_round, at_rest(chunk, staged))
        report = report_of(chunk, moving, block)
        done = ~report.failed & ~is_waiting(moving)
        report = report._replace(done=done, t=jnp.where(done, block.end[-1], report.t))
        chunk = chunk._replace(state=moving.state, clock=moving.clock)
        return _with_records(chunk, self._record(chunk.state, chunk.clock)), report

    def accept(self, state: State, clock: Array, tried: Moving) -> Moving:
        is_moving = (clock >= 0) & ~self.condition(state.counts)
        later = jnp.where(is_moving, tried.clock, clock)
        tallies = where(is_moving, tried.tallies, jax.tree.map(jnp.zeros_like, tried.tallies))
        return Moving(where(later > clock, tried.state, state), later, tallies)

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
