"""A model's events, added to any method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments import PyTree, is_traced
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real
from .._model.model import Model, initial_counts, network_of, parameter_values
from .context import Context, State
from .events import EventState, first_event_state, next_alarm, repeat, rounding, settle
from .method import EventMethod, FixedStepMethod, Method
from .missed_triggers import tally_triggers, trigger_concerns

M = TypeVar("M", bound=Method)
T = TypeVar("T")

_MOST_ALARMS_IN_A_STEP = 10_000


class _EventMemory(NamedTuple):
    inner: PyTree
    event_state: EventState
    """Without its counts, which the state holds."""


def with_events(method: M, model: Model) -> M:
    """`method`, made to carry out the events of `model`. The runners call it while tracing."""
    if not network_of(model).events:
        return method
    if isinstance(method, FixedStepMethod):
        return cast(M, _SteppingWithEvents(method))
    assert isinstance(method, EventMethod)
    return cast(M, _JumpingWithEvents(method))


def current(model: Model, state: State) -> tuple[Model, State]:
    """What the method inside `with_events` sees: today's parameters, and its own state."""
    if not network_of(model).events:
        return model, state
    inner, event_state = _split(state)
    return _assigned(model, event_state), inner


def inner_memory(state: State, model: Model) -> PyTree:
    """The memory of the method inside `with_events`."""
    return state.memory.inner if network_of(model).events else state.memory


class _WithEvents(Method):
    inner: Any

    def init(self, model: Model, context: Context) -> State:
        event_state = first_event_state(model, super().init(model, context).counts)
        event_state = settle(model, event_state, real(0), context)
        # The method starts after the events of time zero, and so does its environment.
        leaves = parameter_values(_assigned(model, event_state)), event_state.counts
        return _join(
            self.inner.init(Model.tree_unflatten(network_of(model), leaves), context), event_state
        )

    def concerns(self, tallies: Mapping[str, float]) -> list[str]:
        return self.inner.concerns(tallies) + trigger_concerns(tallies)


@dataclass(frozen=True)
class _SteppingWithEvents(_WithEvents, FixedStepMethod):
    """Cuts a step at each alarm, and looks at the triggers after each piece."""

    inner: FixedStepMethod

    def step(self, model: Model, state: State, t: Array, dt: Array, context: Context) -> State:
        if not _has_alarms(model):
            inner, event_state = _split(state)
            inner = self.inner.step(_assigned(model, event_state), inner, t, dt, context)
            return _after_leap(model, inner, event_state, t + dt, context)
        end = t + dt

        def piece(
            carried: tuple[State, Array, Array], number: Array, context: Context
        ) -> tuple[State, Array, Array]:
            state, done, _ = carried
            context.checks.require(
                number < _MOST_ALARMS_IN_A_STEP,
                lambda: f"More than {_MOST_ALARMS_IN_A_STEP} timed events fall into one step",
                "Check their times, or use a smaller dt.",
            )
            inner, event_state = _split(state)
            alarm = next_alarm(model, event_state)
            is_due = alarm.early <= end
            # An alarm within rounding of either end of the step does not cut it.
            reached = jnp.where(alarm.time < end - rounding(end), alarm.time - t, dt)
            reached = jnp.where(alarm.time <= t + done + 3 * rounding(t + done), done, reached)
            reached = jnp.where(is_due, reached, dt)
            inner = self._piece(model, inner, event_state, t + done, reached - done, dt, context)
            event_state = event_state._replace(
                clock=jnp.where(is_due, alarm.late, jnp.maximum(event_state.clock, end))
            )
            state = _after_leap(
                model, inner, event_state, jnp.where(is_due, alarm.time, end), context
            )
            is_due_again = next_alarm(model, _split(state)[1]).early <= end
            return state, reached, (reached < dt) | is_due_again

        first = state, real(0), jnp.asarray(True)
        return repeat(lambda carried: carried[2], piece, first, context)[0]

    def _piece(
        self,
        model: Model,
        state: State,
        event_state: EventState,
        t: Array,
        length: Array,
        dt: Array,
        context: Context,
    ) -> State:
        """The method's step of this `length`, which changes and reports nothing if that is zero."""
        model, moves = _assigned(model, event_state), length > 0
        if not is_traced(moves):
            return self.inner.step(model, state, t, length, context) if moves else state
        checks, context.checks = context.checks, Checks()
        after = self.inner.step(model, state, t, jnp.where(moves, length, dt), context)
        checks.require(context.checks.passed() | ~moves, lambda: "A step failed", "")
        context.checks = checks
        context.tallies = {name: jnp.where(moves, x, 0) for name, x in context.tallies.items()}
        return _where(moves, after, state)


@dataclass(frozen=True)
class _JumpingWithEvents(_WithEvents, EventMethod):
    """Races the next alarm against the method's own event, and then looks at the triggers."""

    inner: EventMethod

    def step(self, model: Model, state: State, t: Array, context: Context) -> tuple[Array, State]:
        before, event_state = _split(state)
        wait, after = self.inner.step(_assigned(model, event_state), before, t, context)
        moment = t + wait
        if _has_alarms(model):
            # An alarm is due a rounding error early, to come before an output at its time. Nothing
            # else may come between the two.
            wait = wait + jnp.maximum(event_state.last_alarm * (1 + rounding(real(0.25))) - t, 0)
            moment = t + wait
            alarm = next_alarm(model, event_state)
            is_due = (moment >= alarm.early * (1 - rounding(real(0.5)))) & (alarm.early < jnp.inf)
            # Waits are memoryless, so the event that lost the race can be forgotten.
            wait = jnp.where(is_due, jnp.maximum(alarm.early - t, 0), wait)
            if hasattr(self.inner, "interrupted"):
                before = self.inner.interrupted(before, wait)
            after = _where(is_due, before, after)
            clock = jnp.where(is_due, alarm.late, jnp.maximum(event_state.clock, moment))
            last_alarm = jnp.where(is_due, alarm.time, event_state.last_alarm)
            event_state, moment = (
                event_state._replace(clock=clock, last_alarm=last_alarm),
                jnp.where(is_due, last_alarm, moment),
            )
        event_state = settle(model, event_state._replace(counts=after.counts), moment, context)
        return wait, _join(after, event_state)


def _after_leap(
    model: Model, inner: State, before: EventState, t: Array, context: Context
) -> State:
    tally_triggers(model, before, inner.counts, context)
    return _join(inner, settle(model, before._replace(counts=inner.counts), t, context))


def _has_alarms(model: Model) -> bool:
    return any(event.alarms for event in network_of(model).events)


def _assigned(model: Model, event_state: EventState) -> Model:
    parameters = {**model.parameters, **event_state.parameters}
    return Model.tree_unflatten(
        network_of(model), (tuple(parameters.values()), initial_counts(model))
    )


def _split(state: State) -> tuple[State, EventState]:
    inner, event_state = state.memory
    return state._replace(memory=inner), event_state._replace(counts=state.counts)


def _join(inner: State, event_state: EventState) -> State:
    memory = _EventMemory(inner.memory, event_state._replace(counts=()))
    return inner._replace(counts=event_state.counts, memory=memory)


def _where(condition: Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
