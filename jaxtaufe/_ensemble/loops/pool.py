"""The compiled loop for event methods: each replica runs on its own clock.

A vectorised loop lasts as long as its slowest replica. So the loop runs in short bursts, and
before each round of bursts the unfinished replicas are packed into as few groups as will hold
them. A replica that reaches an output time records it and goes on, without waiting for the rest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real
from ..._jaxpr.staging import Staged, stage
from ..._model.model import Model, with_values
from ..._random.draws import Draws
from ..._stepping.context import Context, State
from ..._stepping.method import EventMethod
from ..._stepping.with_events import with_events
from ..schedule import Block
from .packing import for_each_group, put_back, take
from .runner import Chunk, Identity, Report, Runner, Tallies, where

_RUNNING, _ARRIVED, _FAILED = range(3)
# A burst ends when a quarter of its replicas have stopped, which is looked at once a stride.
_STRIDE, _LONGEST_BURST = 16, 512
EVENTS_PER_EPOCH = 2**31

# A rounded value and its remainder. A single float32 would stop once waits fell below its last
# digit.
Time = tuple[Array, Array]


class Ticks(NamedTuple):
    """The part of a replica's clock that changes at every event."""

    events: Array
    now: Time
    """When the last event was."""
    status: Array


_Progress = tuple[State, Ticks, Tallies]


class EventClock(NamedTuple):
    ticks: Ticks
    goal: Time
    """The output that the replica is heading for, or has just reached."""
    epoch: Array
    """How often `events` has been wound back by `EVENTS_PER_EPOCH`."""
    outputs: Array
    """How many outputs are recorded."""


@dataclass(frozen=True)
class Pool(Runner):
    """A replica that arrives at an output keeps its next draw, so outputs do not alter its path."""

    method: EventMethod
    group_size: int
    """How many replicas share a burst."""

    def first_clock(self, started: Array) -> EventClock:
        zero, no_time = jnp.zeros(started.shape, jnp.uint32), real(jnp.zeros(started.shape))
        status = jnp.where(started, jnp.int32(_ARRIVED), jnp.int32(_FAILED))
        origin = no_time, no_time
        return EventClock(Ticks(zero, origin, status), origin, zero, zero.astype(jnp.int32))

    def advance(
        self, model: Model, chunk: Chunk, block: Block, budget: Array
    ) -> tuple[Chunk, Report]:
        block = jax.tree.map(jnp.asarray, block)
        width = min(self.group_size, len(chunk.clock.outputs))

        def step_one(
            identity: Identity, epoch: Array, goal: Time, state: State, ticks: Ticks
        ) -> _Progress:
            checks = Checks()
            wait, after, tallies = self._step(model, identity, epoch, state, ticks, checks)
            remaining = (goal[0] - ticks.now[0]) + (goal[1] - ticks.now[1])
            status = jnp.where(wait < remaining, _RUNNING, _ARRIVED)
            status = self._status(state, jnp.where(checks.passed(), status, _FAILED))
            later = Ticks(ticks.events + 1, _add(ticks.now, (wait, None)), status)
            stopped = state, ticks._replace(status=status), jax.tree.map(jnp.zeros_like, tallies)
            return where(status == _RUNNING, (after, later, tallies), stopped)

        identity, state, clock = jax.tree.map(lambda x: x[:width], chunk[:3])
        staged = stage(jax.vmap(step_one), identity, clock.epoch, clock.goal, state, clock.ticks)

        def one_group(
            members: Array, carried: tuple[Chunk, Tallies, Array]
        ) -> tuple[Chunk, Tallies, Array]:
            chunk, sums, longest = carried
            chunk, tallies, steps = self._burst(model, staged, chunk, members, block)
            sums = {name: sums[name].at[members].add(tallies[name], mode="drop") for name in sums}
            return chunk, sums, jnp.maximum(longest, steps)

        def one_round(carried: tuple[Chunk, Tallies, Array]) -> tuple[Chunk, Tallies, Array]:
            chunk, sums, spent = carried
            waiting, start = _is_waiting(chunk.clock, block), (chunk, sums, jnp.int32(0))
            chunk, sums, longest = for_each_group(waiting, width, one_group, start)
            return chunk, sums, spent + longest

        def has_work(carried: tuple[Chunk, Tallies, Array]) -> Array:
            return _is_waiting(carried[0].clock, block).any() & (carried[2] < budget)

        before = chunk.clock
        sums = dict.fromkeys(staged.result_shapes[2], jnp.zeros_like(before.goal[0]))
        chunk, sums, _ = lax.while_loop(has_work, one_round, (chunk, sums, jnp.int32(0)))
        clock = chunk.clock
        events = clock.ticks.events - before.ticks.events + ((clock.epoch - before.epoch) << 31)
        done = clock.outputs == block.first + block.size
        t = jnp.where(clock.ticks.status == _ARRIVED, clock.goal[0], clock.ticks.now[0])
        t = jnp.where(done, block.end[-1], t)
        failed = clock.ticks.status == _FAILED
        return chunk, Report(failed, done, t, sums | {"events": real(events)})

    def repeat_step(self, model: Model, replica: Chunk, block: Block, checks: Checks) -> None:
        clock = replica.clock
        self._step(model, replica.identity, clock.epoch, replica.state, clock.ticks, checks)

    def halts(self, state: State) -> Array | None:
        """Whether a replica in this state stands still until the end. None if none ever does."""
        return None

    def record(self, model: Model, group: Chunk, t: Array) -> tuple[Array, ...]:
        """What is kept of a `group` of replicas at their outputs, which are at `t`."""
        derived = self.derive(model, group.identity, group.state, t, group.clock.outputs)
        return self.observe(group.state, derived)

    def _status(self, state: State, status: Array) -> Array:
        halts = self.halts(state)
        return (status if halts is None else jnp.where(halts, _ARRIVED, status)).astype(jnp.int32)

    def _step(
        self,
        model: Model,
        identity: Identity,
        epoch: Array,
        state: State,
        ticks: Ticks,
        checks: Checks,
    ) -> tuple[Array, State, Tallies]:
        context = Context(Draws(identity.key, ticks.events, epoch), checks)
        method = with_events(self.method, model)
        wait, after = method.step(with_values(model, identity.sweep), state, ticks.now[0], context)
        return wait, after, context.tallies

    def _burst(
        self, model: Model, staged: Staged, chunk: Chunk, members: Array, block: Block
    ) -> tuple[Chunk, Tallies, Array]:
        """Run the replicas `members` for a while."""
        identity, state, clock = take(chunk[:3], members)
        is_member, row = members < len(chunk.clock.outputs), _row(clock, block)
        extended = _add(clock.goal, (block.length[0][row], block.length[1][row]))
        goal = where(clock.ticks.status == _ARRIVED, extended, clock.goal)
        ticks = clock.ticks._replace(status=jnp.full_like(row, _RUNNING))
        step = staged.fix(identity, clock.epoch, goal)

        def goes_on(carried: tuple[_Progress, Array]) -> Array:
            (_, ticks, _), steps = carried
            running = jnp.sum(is_member & (ticks.status == _RUNNING))
            return (4 * running > 3 * is_member.sum()) & (steps < _LONGEST_BURST)

        def one_event(_: Array, moving: _Progress) -> _Progress:
            state, ticks, tallies = step(*moving[:2])
            return state, ticks, jax.tree.map(jnp.add, moving[2], tallies)

        def stride(carried: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
            return lax.fori_loop(0, _STRIDE, one_event, carried[0]), carried[1] + _STRIDE

        moving = state, ticks, jax.tree.map(jnp.zeros_like, staged.result_shapes[2])
        (state, ticks, tallies), steps = lax.while_loop(goes_on, stride, (moving, jnp.int32(0)))

        arrived = ticks.status == _ARRIVED
        # Only a running replica is wound back, since the others will repeat their last draw.
        wraps = jnp.where(ticks.status == _RUNNING, ticks.events >> 31, 0)
        ticks = ticks._replace(events=ticks.events - (wraps << 31))
        clock = EventClock(ticks, goal, clock.epoch + wraps, clock.outputs)
        seen = self.record(model, Chunk(identity, state, clock, ()), block.end[row])
        clock = clock._replace(outputs=clock.outputs + arrived)
        slots = jnp.where(arrived, row, self.block_length)
        records = tuple(
            record.at[slots, members].set(each, mode="drop")
            for record, each in zip(chunk.records, seen, strict=True)
        )
        state, clock = put_back((chunk.state, chunk.clock), members, (state, clock))
        return chunk._replace(state=state, clock=clock, records=records), tallies, steps


def _is_waiting(clock: EventClock, block: Block) -> Array:
    return (clock.ticks.status != _FAILED) & (clock.outputs < block.first + block.size)


def _row(clock: EventClock, block: Block) -> Array:
    """The block's entry for the output that comes next."""
    return jnp.clip(clock.outputs - block.first, 0, block.size - 1)


def _add(first: Time, second: tuple[Array, Array | None]) -> Time:
    """Add two times, by Knuth's two-sum."""
    rounded = first[0] + second[0]
    from_second = rounded - first[0]
    lost = (first[0] - (rounded - from_second)) + (second[0] - from_second) + first[1]
    if second[1] is not None:
        lost = lost + second[1]
    total = rounded + lost
    return total, lost - (total - rounded)
