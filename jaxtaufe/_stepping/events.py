"""The events of one moment in one replica, by section 4.12 of SBML Level 3 Version 2."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arguments import is_traced
from .._jaxpr.checks import Checks
from .._jaxpr.precision import count_dtype, largest_count, real, real_dtype
from .._model.event import TracedEvent, passed
from .._model.formula import Values
from .._model.model import Model, network_of, values_at
from .context import Context

T = TypeVar("T")

LONGEST_CASCADE = 1000


class EventState(NamedTuple):
    """All that events read and change."""

    counts: tuple[Array, ...]
    parameters: Mapping[str, Array]
    """Those that some event assigns."""
    holds: tuple[Array, ...]
    """Whether each trigger held when it was last looked at."""
    repeats: Mapping[int, Array]
    """How often each periodic event has fired."""
    clock: Array
    """The time that alarms are compared with. It never goes back, whatever the rounding."""
    last_alarm: Array
    """The time of the last alarm, in event-by-event methods."""


class _Queue(NamedTuple):
    event_state: EventState
    due: tuple[Array, ...]
    values: Mapping[int, Mapping[str, Array]]
    """What each event would assign, for those that compute it when triggered."""


class NextAlarm(NamedTuple):
    """The next alarm. All three times are infinite if there is none."""

    time: Array
    early: Array
    """From here on, a clock counts as having reached it."""
    late: Array
    """A clock that is safely past it."""


def rounding(time: Array) -> Array:
    """How far a time may be from the same time computed another way."""
    return 4 * float(np.finfo(real_dtype()).eps) * time


def first_event_state(model: Model, counts: tuple[Array, ...]) -> EventState:
    events = network_of(model).events
    assigned = {name for event in events for name in event.assignments}
    return EventState(
        counts,
        {name: real(value) for name, value in model.parameters.items() if name in assigned},
        tuple(jnp.asarray(not event.fires_at_start) for event in events),
        {i: jnp.int32(0) for i, event in enumerate(events) if event.period is not None},
        real(0),
        real(0),
    )


def next_alarm(model: Model, event_state: EventState) -> NextAlarm:
    values = _values(model, event_state, event_state.clock)
    time = edge = real(jnp.inf)
    for i, event in enumerate(network_of(model).events):
        for its_time, its_edge in _alarms(i, event, event_state, values):
            is_next = (its_edge > event_state.clock) & (its_edge < edge)
            time, edge = jnp.where(is_next, its_time, time), jnp.where(is_next, its_edge, edge)
    return NextAlarm(time, edge, edge + rounding(edge) / 2)


def triggers(model: Model, event_state: EventState) -> tuple[Array, ...]:
    """Whether each event's trigger holds."""
    values, holds = _values(model, event_state, event_state.clock), []
    for i, event in enumerate(network_of(model).events):
        edges = [edge for _, edge in _alarms(i, event, event_state, values)]
        flags = {passed(number): event_state.clock >= edge for number, edge in enumerate(edges)}
        holds.append(event.condition(values | flags) != 0)
    return tuple(holds)


def settle(model: Model, event_state: EventState, t: Array, context: Context) -> EventState:
    """Fire the events whose triggers have turned true, and those that they trigger in turn."""
    events = network_of(model).events
    kept = {
        i: {name: real(0) for name in event.assignments}
        for i, event in enumerate(events)
        if event.values_from_trigger and len(events) > 1
    }
    queue = _Queue(event_state, tuple(jnp.asarray(False) for _ in events), kept)
    queue = _look(model, queue, t, context.checks)
    if len(events) == 1:
        # Its trigger holds as it fires, so it cannot trigger itself.
        return _fire_next(model, queue, t, context).event_state

    def fire(queue: _Queue, number: Array, context: Context) -> _Queue:
        context.checks.require(
            number < LONGEST_CASCADE,
            lambda: (
                f"Events trigger each other more than {LONGEST_CASCADE} times at one moment, "
                f"{events[int(np.argmax(queue.due))].title} among them,"
            ),
            "Check whether they undo each other's changes without end.",
        )
        return _fire_next(model, queue, t, context)

    return repeat(lambda queue: jnp.stack(queue.due).any(), fire, queue, context).event_state


def repeat(
    goes_on: Callable[[T], Array],
    body: Callable[[T, Array, Context], T],
    first: T,
    context: Context,
) -> T:
    """A loop whose rounds have draws of their own, and report their checks and tallies.

    A failed check ends it. On concrete values it runs in Python, so that a check can raise.
    """
    key = context.draws.word(), context.draws.word()

    def one_round(value: T, number: Array, checks: Checks) -> tuple[T, dict[str, Array]]:
        own = copy.copy(context)
        draws = type(context.draws)(key, number.astype(jnp.uint32))
        own.draws, own.checks, own.tallies = draws, checks, {}
        return body(value, number, own), own.tallies

    if not is_traced((key, first)):
        value, number = first, 0
        while goes_on(value):
            value, tallies = one_round(value, jnp.int32(number), context.checks)
            number += 1
            for name, amount in tallies.items():
                context.tally(name, amount)
        return value

    @jax.jit
    def checked_round(value: T, number: Array) -> tuple[T, dict[str, Array], Array]:
        checks = Checks()
        return *one_round(value, number, checks), checks.passed()

    def advance(carried: Any) -> Any:
        value, sums, number, _ = carried
        value, tallies, is_sound = checked_round(value, number)
        return value, jax.tree.map(jnp.add, sums, tallies), number + 1, is_sound

    sums = jax.tree.map(jnp.zeros_like, checked_round.eval_shape(first, jnp.int32(0))[1])
    value, sums, _, is_sound = lax.while_loop(
        lambda carried: goes_on(carried[0]) & carried[3],
        advance,
        (first, sums, jnp.int32(0), jnp.asarray(True)),
    )
    for name, amount in sums.items():
        context.tally(name, amount)
    context.checks.require(is_sound, lambda: "A step with events failed", "Check the events.")
    return value


def _values(model: Model, event_state: EventState, t: Array) -> dict[str, Array]:
    return values_at(model, event_state.counts, t) | dict(event_state.parameters)


def _alarms(
    i: int, event: TracedEvent, event_state: EventState, values: Mapping[str, Array]
) -> list[tuple[Array, Array]]:
    """The time of each alarm, and the reading of the clock from which it has passed."""
    alarms = []
    for alarm in event.alarms:
        time = alarm.time(values)
        if event.period is not None:
            time = time + real(event_state.repeats[i]) * event.period(values)
        # The margins put an alarm on the right side of an output at the same time.
        if alarm.is_strict:
            alarms.append((time, time * (1 + 2 * rounding(real(1))) + 1e-30))
        else:
            alarms.append((time, time * (1 - rounding(real(1)))))
    return alarms


def _look(model: Model, queue: _Queue, t: Array, checks: Checks) -> _Queue:
    """Evaluate the triggers, and queue the events whose triggers have turned true."""
    event_state, values = queue.event_state, _values(model, queue.event_state, t)
    holds, due, kept = triggers(model, event_state), [], dict(queue.values)
    for i, event in enumerate(network_of(model).events):
        for time, _ in _alarms(i, event, event_state, values):
            checks.require(
                ~jnp.isnan(time),
                _saying(f"The time of {event.title} is not a number"),
                "Check its formula and the parameters.",
            )
        rises = holds[i] & ~event_state.holds[i]
        if event.persistent:
            checks.require(
                ~(rises & queue.due[i]),
                _saying(f"Other events trigger {event.title} again before it has fired"),
                "That is not supported. Give it a higher priority, or make it not persistent.",
            )
        due.append(rises | (queue.due[i] if event.persistent else queue.due[i] & holds[i]))
        if i in kept:
            kept[i] = {
                name: jnp.where(rises, event.early_value(name, values), kept[i][name])
                for name in event.assignments
            }
    return _Queue(event_state._replace(holds=holds), tuple(due), kept)


def _fire_next(model: Model, queue: _Queue, t: Array, context: Context) -> _Queue:
    """Fire the first event in the queue, if there is one."""
    events, event_state = network_of(model).events, queue.event_state
    values = _values(model, event_state, t)
    chosen = _choose(events, queue.due, values, context)
    counts = dict(zip(model.species, event_state.counts, strict=True))
    parameters, repeats = dict(event_state.parameters), dict(event_state.repeats)
    for i, (event, fires) in enumerate(zip(events, chosen, strict=True)):
        for name in event.assignments:
            early = queue.values[i][name] if i in queue.values else event.early_value(name, values)
            value = event.final_value(name, early, values)
            _check_value(event, name, value, name in counts, fires, context.checks)
            if name in counts:
                counts[name] = jnp.where(fires, jnp.rint(value).astype(count_dtype()), counts[name])
            else:
                parameters[name] = jnp.where(fires, value, parameters[name])
        if i in repeats:
            repeats[i] = repeats[i] + fires
    event_state = event_state._replace(
        counts=tuple(counts.values()), parameters=parameters, repeats=repeats
    )
    due = tuple(is_due & ~fires for is_due, fires in zip(queue.due, chosen, strict=True))
    queue = _look(model, _Queue(event_state, due, queue.values), t, context.checks)
    for i in repeats:
        context.checks.require(
            ~(chosen[i] & queue.event_state.holds[i]),
            _saying(f"The next time of {events[i].title} is not after the last one"),
            "`at` must not be negative, and `every` must be positive. A period below a millionth "
            "of the time needs dtype='float64'.",
        )
    return queue


def _choose(
    events: Sequence[TracedEvent], due: Sequence[Array], values: Values, context: Context
) -> list[Array]:
    """For each event, whether it fires next."""
    best, best_priority, best_lot = jnp.int32(-1), real(-jnp.inf), real(0)
    ranked = [i for i, event in enumerate(events) if event.priority is not None]
    for i in ranked:
        formula = events[i].priority
        assert formula is not None
        priority, lot = formula(values), context.draws.uniform()
        is_ahead = (priority > best_priority) | ((priority == best_priority) & (lot > best_lot))
        wins = due[i] & ((best < 0) | is_ahead)
        best = jnp.where(wins, i, best)
        best_priority = jnp.where(wins, priority, best_priority)
        best_lot = jnp.where(wins, lot, best_lot)
    for i in range(len(events)):
        if i not in ranked:
            best = jnp.where(due[i] & (best < 0), i, best)
    return [best == i for i in range(len(events))]


def _check_value(
    event: TracedEvent, name: str, value: Array, is_count: bool, fires: Array, checks: Checks
) -> None:
    is_sound, remedy = jnp.isfinite(value), "A parameter must be finite: check the formula."
    if is_count:
        nearest = jnp.rint(value)
        is_whole = jnp.abs(value - nearest) <= 1e-4 + 2 * rounding(nearest)
        is_sound = is_whole & (nearest >= 0) & (nearest <= largest_count())
        remedy = (
            f"A count must be a whole number from 0 to {largest_count():.3g}. Round the formula "
            "with floor, or bound it with max."
        )
    checks.require(
        is_sound | ~fires,
        lambda: f"The value that {event.title} gives to {name!r} is {float(value):.8g}",
        remedy,
    )


def _saying(cause: str) -> Callable[[], str]:
    return lambda: cause
