"""The compiled loop for fixed-step methods: all replicas of a chunk take each step together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real
from ..._jaxpr.staging import Staged, stage
from ..._model.model import Model, with_values
from ..._random.draws import Draws
from ..._stepping.context import Context, State
from ..._stepping.method import FixedStepMethod
from ..._stepping.with_events import with_events
from ..schedule import Block
from .runner import Chunk, Identity, Records, Report, Runner, Tallies, where


class Moving(NamedTuple):
    """What a step changes, in one replica or in many."""

    state: State
    clock: Array
    tallies: Tallies


class OutputInterval(NamedTuple):
    """The equal steps between two outputs. They are numbered from the start of the run."""

    start: Array
    dt: Array
    first_step: Array
    end_step: Array

    @classmethod
    def of(cls, block: Block, row: Array | np.ndarray) -> "OutputInterval":
        return cls(*(getattr(block, name)[row] for name in cls._fields))

    @classmethod
    def around(cls, block: Block, number: Array) -> "OutputInterval":
        """The one that holds step `number`, or else the last."""
        row = jnp.searchsorted(block.end_step, number, side="right")
        return cls.of(jax.tree.map(jnp.asarray, block), jnp.minimum(row, block.size - 1))

    def time(self, number: Array) -> Array:
        """When step `number` begins. A product does not drift, as a running sum would."""
        return self.start + real(number - self.first_step) * self.dt

    def take_steps(
        self, step: Callable[..., Moving], begin: Array, stop: Array, moving: Moving
    ) -> Moving:
        """Take those of its steps that are numbered from `begin` up to `stop`."""

        def one_step(number: Array, before: Moving) -> Moving:
            after = step(self.time(number), number, before.state, before.clock)
            return after._replace(tallies=jax.tree.map(jnp.add, before.tallies, after.tallies))

        lower, upper = jnp.maximum(self.first_step, begin), jnp.minimum(self.end_step, stop)
        return lax.fori_loop(lower, upper, one_step, moving)


@dataclass(frozen=True)
class Lockstep(Runner):
    """The clock is the number of steps taken. A replica that fails at step i holds ~i instead."""

    method: FixedStepMethod

    def first_clock(self, started: Array) -> Array:
        return jnp.where(started, jnp.int32(0), jnp.int32(~0))

    def advance(
        self, model: Model, chunk: Chunk, block: Block, budget: Array
    ) -> tuple[Chunk, Report]:
        block = jax.tree.map(jnp.asarray, block)
        begin, stop = step_range(chunk, block, budget)
        staged = self.staged_step(model, chunk)

        def one_output(row: Array, both: tuple[Moving, Records]) -> tuple[Moving, Records]:
            moving, records = both
            interval, end = OutputInterval.of(block, row), block.end[row]
            moving = interval.take_steps(staged.fix(interval.dt), begin, stop, moving)
            derived = self.derive(model, chunk.identity, moving.state, end, block.first + row)
            seen = zip(records, self.observe(moving.state, derived), strict=True)
            return moving, tuple(lax.dynamic_update_index_in_dim(*each, row, 0) for each in seen)

        # Earlier calls recorded the outputs before `begin`, and later ones take those after `stop`.
        recorded = jnp.sum(block.end_step < begin, dtype=jnp.int32)
        reached = jnp.minimum(jnp.sum(block.first_step <= stop, dtype=jnp.int32), block.size)
        first = at_rest(chunk, staged), chunk.records
        moving, records = lax.fori_loop(recorded, reached, one_output, first)
        after = Chunk(chunk.identity, moving.state, moving.clock, records)
        return after, report_of(chunk, moving, block)

    def repeat_step(self, model: Model, replica: Chunk, block: Block, checks: Checks) -> None:
        self._step(model, replica.identity, replica.state, *_position(replica.clock, block), checks)

    def staged_step(self, model: Model, chunk: Chunk) -> Staged:
        """`step_all` for this chunk, as a function of `(dt, t, number, state, clock)`."""

        def step(dt: Array, t: Array, number: Array, state: State, clock: Array) -> Moving:
            return self.step_all(model, dt, chunk.identity, t, number, state, clock)

        return stage(step, real(1), real(0), jnp.int32(0), chunk.state, chunk.clock)

    def step_all(
        self,
        model: Model,
        dt: Array,
        identity: Identity,
        t: Array,
        number: Array,
        state: State,
        clock: Array,
    ) -> Moving:
        """One checked step of many replicas. The arguments that change most often come last."""

        def step_one(identity: Identity, state: State, clock: Array) -> Moving:
            checks = Checks()
            after, tallies = self._step(model, identity, state, t, dt, number, checks)
            moved = jnp.where(checks.passed(), clock + 1, ~clock)
            later = jnp.where(clock < 0, clock, moved)
            return self.accept(state, clock, Moving(after, later, tallies))

        return jax.vmap(step_one)(identity, state, clock)

    def accept(self, state: State, clock: Array, tried: Moving) -> Moving:
        """What one replica keeps of the step that it `tried` from `state` and `clock`."""
        return tried._replace(state=where(tried.clock < 0, state, tried.state))

    def _step(
        self,
        model: Model,
        identity: Identity,
        state: State,
        t: Array,
        dt: Array,
        number: Array,
        checks: Checks,
    ) -> tuple[State, Tallies]:
        context = Context(Draws(identity.key, number.astype(jnp.uint32)), checks)
        method = with_events(self.method, model)
        after = method.step(with_values(model, identity.sweep), state, t, dt, context)
        return after, context.tallies


def step_range(chunk: Chunk, block: Block, budget: Array) -> tuple[Array, Array]:
    """The number of the first step of a call, and of the one after its last."""
    begin = jnp.maximum(chunk.clock.max(), block.first_step[0])
    return begin, begin + jnp.minimum(budget, block.end_step[-1] - begin)


def at_rest(chunk: Chunk, step: Staged) -> Moving:
    """The chunk before a call's first `step`, with nothing tallied."""
    nothing = real(jnp.zeros_like(chunk.clock))
    return Moving(chunk.state, chunk.clock, dict.fromkeys(step.result_shapes.tallies, nothing))


def report_of(before: Chunk, after: Moving, block: Block) -> Report:
    clock = after.clock
    tallies = after.tallies | {"steps": real(jnp.maximum(clock - before.clock, 0))}
    return Report(clock < 0, clock == block.end_step[-1], _position(clock, block)[0], tallies)


def _position(clock: Array, block: Block) -> tuple[Array, Array, Array]:
    """The time, length and number of the step that comes next, or that failed."""
    number = jnp.where(clock < 0, ~clock, clock)
    interval = OutputInterval.around(block, number)
    return interval.time(number), interval.dt, number
