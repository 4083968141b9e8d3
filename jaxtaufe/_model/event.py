"""Events: sudden changes of counts and parameters, with the meaning that SBML gives them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arguments import Numeric, positive_number, real_array
from .._errors import JaxtaufeError, unknown_name
from .._jaxpr.scopes import Scope
from .formula import TIME, Formula, RateSpec, Values, Vocabulary, trace_formula


def passed(number: int) -> str:
    """The name under which a condition reads whether its alarm `number` has passed, as 0 or 1."""
    return f"@passed{number}"


class TimedCondition(NamedTuple):
    """A condition that depends on time only through alarms, so that its changes can be foreseen."""

    function: Callable[[Scope], Any]
    alarms: Sequence[tuple[RateSpec, bool]]
    """The time of each, and whether it only passes once that time is over."""


class Concentration(NamedTuple):
    """A value to assign, whose size is read when the event fires, however early the rest is."""

    value: Callable[[Any], Array]
    size: Callable[[Any], Array]
    is_rounded: bool

    def __call__(self, scope: Scope | Values) -> Array:
        return self.amount(self.value(scope), scope)

    def amount(self, value: Array, scope: Scope | Values) -> Array:
        amount = value * self.size(scope)
        return jnp.rint(amount) if self.is_rounded else amount


@dataclass(frozen=True, eq=False)
class Event:
    """A sudden change, such as `Event({"X": 50}, at=25)` or `Event({"X": 0}, when=is_full)`.

    It fires whenever its trigger turns from false to true. Values, times and the priority take
    any form that a rate takes, but cannot read an environment.

    Args:
        assign: New values of species and parameters, all computed before any is changed.
        at: The trigger holds from this time on. An output at that time shows the state after.
        every: With `at`, fire again after each such period.
        when: The trigger holds while this function of the scope is true. With `at`, both must hold.
        name: A label for messages and printing.
        priority: Of events that are due together, the highest fires first, and equal ones in a
            random order. Events with no priority come last, in the order of the model's list.
        fires_at_start: Whether a trigger that already holds at time zero fires.
        persistent: Whether it still fires if another event of the same moment undoes its trigger.
        values_from_trigger: Whether its values are computed when it is triggered, or only after
            the events of the same moment that go before it.
    """

    assign: Mapping[str, RateSpec]
    _: KW_ONLY
    at: RateSpec | None = None
    every: RateSpec | None = None
    when: Callable[[Scope], Numeric] | TimedCondition | None = None
    name: str | None = None
    priority: RateSpec | None = None
    fires_at_start: bool = True
    persistent: bool = True
    values_from_trigger: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.assign, Mapping) or not self.assign:
            raise JaxtaufeError(
                "An event must assign at least one species or parameter, as in "
                "`Event({'X': 50}, at=25)`."
            )
        if self.at is None and self.when is None:
            raise JaxtaufeError("An event needs a trigger: `at=` a time, or `when=` a condition.")
        if not (self.when is None or callable(self.when) or isinstance(self.when, TimedCondition)):
            raise JaxtaufeError(
                f"`when` must be a function such as `lambda s: s.X > 30`, not {self.when!r}. "
                "For a time, use `at=`."
            )
        if self.every is not None and (self.when is not None or not self.fires_at_start):
            raise JaxtaufeError(
                "`every=` goes with `at=` alone. For a periodic event with a condition, use "
                "jnp.where in the values that it assigns."
            )
        if _is_literal(self.every):
            positive_number("every", self.every)
        if _is_literal(self.at):
            time = real_array("at", self.at)
            if time.ndim or time < 0:
                raise JaxtaufeError(
                    f"`at` must be one time from 0 on, not {self.at!r}. For several times, use "
                    "`every=` or one event for each."
                )


class Alarm(NamedTuple):
    time: Formula
    is_strict: bool


@dataclass(frozen=True, eq=False)
class TracedEvent:
    """An event as a model holds it."""

    name: str | None
    title: str
    """How messages refer to it."""
    condition: Formula
    """Not zero while the trigger holds. It reads the time only through `passed`."""
    alarms: tuple[Alarm, ...]
    period: Formula | None
    """How far each firing puts off the one alarm."""
    assignments: Mapping[str, Formula]
    priority: Formula | None
    fires_at_start: bool
    persistent: bool
    values_from_trigger: bool
    watches_counts: bool
    """Whether a reaction can trigger it."""
    _concentrations: Mapping[str, Concentration]
    """The two parts of each such assignment. Fingerprints need only the whole, so it is private."""

    @property
    def assigns_concentrations(self) -> bool:
        return bool(self._concentrations)

    def early_value(self, name: str, values: Values) -> Array:
        """The part of an assignment that can be computed when the event is triggered."""
        parts = self._concentrations.get(name)
        return self.assignments[name](values) if parts is None else parts.value(values)

    def final_value(self, name: str, early: Array, values: Values) -> Array:
        parts = self._concentrations.get(name)
        return early if parts is None else parts.amount(early, values)

    @property
    def reads(self) -> frozenset[str]:
        formulas = [self.condition, self.period, self.priority, *self.assignments.values()]
        formulas += [alarm.time for alarm in self.alarms]
        names = frozenset[str]().union(*(each.reads for each in formulas if each is not None))
        return names - {passed(number) for number in range(len(self.alarms))}


def trace_event(
    event: Event,
    number: int,
    species: tuple[str, ...],
    parameter_shapes: Mapping[str, tuple[int, ...]],
    vocabulary: Vocabulary,
) -> TracedEvent:
    title = f"event {event.name!r}" if event.name else f"event {number}"
    function, alarms = _timed_condition(event)
    flags: dict[str, tuple[int, ...]] = {passed(i): () for i in range(len(alarms))}
    words = Vocabulary({**vocabulary.shapes, **flags}, vocabulary.labels)

    def trace(spec: RateSpec, role: str, *, timeless: bool = False) -> Formula:
        formula = trace_formula(spec, words, title, role=role)
        if unreadable := sorted(formula.reads - {*species, *parameter_shapes, *flags, TIME}):
            raise JaxtaufeError(
                f"The {role} of {title} reads environment {unreadable[0]!r}, which most methods "
                "average out. Events may read counts and parameters, so make it a species."
            )
        if timeless and TIME in formula.reads:
            raise JaxtaufeError(
                f"The {role} of {title} reads the time, so its moment cannot be foreseen. Give "
                "the time as `at=`, and only the rest of the condition as `when=`."
            )
        return formula

    for name in event.assign:
        if name not in species and name not in parameter_shapes:
            unknown = unknown_name("species or parameter", name, [*species, *parameter_shapes])
            raise JaxtaufeError(f"In {title}: {unknown}")
        if parameter_shapes.get(name):
            raise JaxtaufeError(
                f"In {title}: {name!r} is an array, and events assign single numbers. Multiply "
                "it by a parameter of its own, and assign that."
            )
    condition = trace(function, "trigger", timeless=True)
    traced_alarms = tuple(Alarm(trace(t, "time", timeless=True), strict) for t, strict in alarms)
    trigger_reads = condition.reads.union(*(alarm.time.reads for alarm in traced_alarms))
    return TracedEvent(
        event.name,
        title,
        condition,
        traced_alarms,
        None if event.every is None else trace(event.every, "period", timeless=True),
        {name: trace(spec, f"value for {name!r}") for name, spec in event.assign.items()},
        None if event.priority is None else trace(event.priority, "priority"),
        bool(event.fires_at_start),
        bool(event.persistent),
        bool(event.values_from_trigger),
        not trigger_reads.isdisjoint(species),
        {
            name: spec._replace(value=trace(spec.value, "value"), size=trace(spec.size, "size"))
            for name, spec in event.assign.items()
            if isinstance(spec, Concentration)
        },
    )


def _timed_condition(event: Event) -> TimedCondition:
    when = event.when
    if isinstance(when, TimedCondition):
        return when
    if event.at is None:
        assert when is not None
        return TimedCondition(when, [])
    if when is None:
        return TimedCondition(lambda s: s[passed(0)], [(event.at, False)])
    return TimedCondition(lambda s: jnp.logical_and(s[passed(0)], when(s)), [(event.at, False)])


def _is_literal(spec: object) -> bool:
    return not (spec is None or isinstance(spec, str) or callable(spec))
