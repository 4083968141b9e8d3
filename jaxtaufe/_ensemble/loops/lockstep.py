"""The compiled loop for fixed-step methods: all replicas of a chunk take each step together."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real
from ..._jaxpr.staging import stage
from ..._model.model import Model
from ..._random.draws import Draws
from ..._stepping.context import Context, State
from ..._stepping.method import FixedStepMethod
from ..._stepping.with_events import with_events
from ..schedule import Block
from .runner import Chunk, Identity, Report, Runner, swept, where


@dataclass(frozen=True)
class Lockstep(Runner):
    """The clock is the number of steps taken. A replica that fails at step i holds ~i instead."""

    method: FixedStepMethod

    def first_clock(self, started: Array) -> Array:
        return jnp.where(started, jnp.int32(0), jnp.int32(~0))

    def advance(
        self, model: Model, chunk: Chunk, block: Block, budget: Array
    ) -> tuple[Chunk, Report]:
        def step_one(
            identity: Identity, state: State, clock: Array, dt: Array, t: Array, number: Array
        ) -> tuple[State, Array, dict[str, Array]]:
            checks = Checks()
            after, tallies = self._step(model, identity, state, t, dt, number, checks)
            moved = jnp.where(checks.passed(), clock + 1, ~clock)
            clock = jnp.where(clock < 0, clock, moved)
            return where(clock < 0, state, after), clock, tallies

        def step_all(dt: Array, t: Array, number: Array, state: State, clock: Array) -> Any:
            mapped = jax.vmap(step_one, in_axes=(0, 0, 0, None, None, None))
            return mapped(chunk.identity, state, clock, dt, t, number)

        begin = jnp.maximum(chunk.clock.max(), block.first_step[0])
        stop = begin + jnp.minimum(budget, block.end_step[-1] - begin)
        staged = stage(step_all, block.dt[0], block.start[0], begin, chunk.state, chunk.clock)

        rows = block.start, block.dt, block.first_step, block.end_step, block.end

        def interval(row: Array, both: tuple[Any, tuple[Array, ...]]) -> Any:
            carried, records = both
            start, dt, first_step, end_step, end = (jnp.asarray(each)[row] for each in rows)
            step_by_dt = staged.fix(dt)

            def step(number: Array, carried: Any) -> Any:
                state, clock, sums = carried
                t = start + real(number - first_step) * dt
                state, clock, tallies = step_by_dt(t, number, state, clock)
                return state, clock, jax.tree.map(jnp.add, sums, tallies)

            lower, upper = jnp.maximum(first_step, begin), jnp.minimum(end_step, stop)
            carried = lax.fori_loop(lower, upper, step, carried)
            derived = self.derive(model, chunk.identity, carried[0], end, block.first + row)
            seen = zip(records, self.observe(carried[0], derived), strict=True)
            return carried, tuple(lax.dynamic_update_index_in_dim(*each, row, 0) for each in seen)

        sums = jax.tree.map(jnp.zeros_like, staged.result_shapes[2])
        # Earlier calls recorded the outputs before `begin`, and later ones take those after `stop`.
        recorded = jnp.sum(block.end_step < begin, dtype=jnp.int32)
        reached = jnp.minimum(jnp.sum(block.first_step <= stop, dtype=jnp.int32), block.size)
        first = (chunk.state, chunk.clock, sums), chunk.records
        (state, clock, sums), records = lax.fori_loop(recorded, reached, interval, first)

        sums["steps"] = real(jnp.maximum(clock - chunk.clock, 0))
        t, _, _ = position(clock, block)
        report = Report(clock < 0, clock == block.end_step[-1], t, sums)
        return Chunk(chunk.identity, state, clock, records), report

    def repeat_step(self, model: Model, replica: Chunk, block: Block, checks: Checks) -> None:
        self._step(model, replica.identity, replica.state, *position(replica.clock, block), checks)

    def _step(
        self,
        model: Model,
        identity: Identity,
        state: State,
        t: Array,
        dt: Array,
        number: Array,
        checks: Checks,
    ) -> tuple[State, dict[str, Array]]:
        context = Context(Draws(identity.key, number.astype(jnp.uint32)), checks)
        method = with_events(self.method, model)
        after = method.step(swept(model, identity.sweep), state, t, dt, context)
        return after, context.tallies


def position(clock: Array, block: Block) -> tuple[Array, Array, Array]:
    """The time, length and number of the step that comes next, or that failed."""
    number = jnp.where(clock < 0, ~clock, clock)
    row = jnp.minimum(jnp.searchsorted(block.end_step, number, side="right"), block.size - 1)
    start, dt, first_step = (jnp.asarray(x)[row] for x in (block.start, block.dt, block.first_step))
    return start + real(number - first_step) * dt, dt, number
