"""SBML's events, with each comparison of the time turned into an alarm."""

from typing import TYPE_CHECKING, Any, NamedTuple

from ..._errors import JaxtaufeError, unknown_name
from ..._model.event import Concentration, Event, TimedCondition, passed
from ..._model.formula import TIME
from ..formulas.evaluation import as_function
from ..formulas.expression import (
    COMPARISONS,
    MINUS_ONE,
    ZERO,
    Expression,
    add,
    apply,
    divide,
    linear_in,
    multiply,
    name,
    negate,
    number,
    subexpressions,
    subtract,
)
from ..formulas.remedies import ANOTHER_SIMULATOR
from .quantities import Quantities
from .symbols import Symbols

if TYPE_CHECKING:
    import libsbml

_MIRRORED = {"gt": "lt", "ge": "le", "lt": "gt", "le": "ge", "eq": "eq", "ne": "ne"}


class EventFormulas(NamedTuple):
    values: dict[str, Expression]
    """What it assigns, in molecules for species."""
    trigger: Expression | None
    priority: Expression | None
    given: dict[str, Expression]
    """What it assigns, in the file's units."""

    @property
    def reads(self) -> frozenset[str]:
        formulas = [*self.values.values(), self.trigger, self.priority]
        return frozenset[str]().union(*(each.names for each in formulas if each is not None))


def read_event(symbols: Symbols, event: "libsbml.Event") -> EventFormulas:
    def optional(part: "libsbml.SBase | None") -> Expression | None:
        return None if part is None or part.getMath() is None else symbols.read(part.getMath())

    if optional(event.getDelay()) not in (None, ZERO):
        raise JaxtaufeError(f"It has a delay, which is not supported. {ANOTHER_SIMULATOR}")
    settable = [*symbols.species, *symbols.parameters, *symbols.compartments]
    values, given = {}, {}
    for assignment in event.getListOfEventAssignments():
        key = assignment.getVariable()
        if key not in settable:
            raise unknown_name("species, parameter or compartment", key, settable)
        if key in symbols.rules or key in values:
            raise JaxtaufeError(f"It assigns {key!r}, which a rule or the event itself also sets.")
        if key not in symbols.species:
            # This refuses a parameter that has no value before the event.
            symbols.value(key)
        if assignment.getMath() is not None:
            given[key] = symbols.read(assignment.getMath())
            values[key] = multiply(given[key], symbols.unit(key))
    for key in values:
        if resized := sorted(symbols.unit(key).names & set(values)):
            raise JaxtaufeError(
                f"It sets both the concentration of {key!r} and its compartment's size, through "
                f"{resized[0]!r}, which leaves the amount in doubt: either the old size or "
                "the new one could be meant."
            )
    return EventFormulas(values, optional(event.getTrigger()), optional(event.getPriority()), given)


def build_event(
    symbols: Symbols, event: "libsbml.Event", formulas: EventFormulas, quantities: Quantities
) -> Event | None:
    """None for an event that can have no effect."""
    keys, trigger = (
        [key for key in formulas.values if key not in quantities.idle],
        event.getTrigger(),
    )
    if not keys or formulas.trigger is None:
        return None
    varying = quantities.varying
    condition, alarms = _without_time(formulas.trigger)
    priority = None if formulas.priority is None else as_function(formulas.priority, varying)

    def new_value(key: str) -> Any:
        # Scaled amounts never come to a whole number of molecules.
        is_rounded = key in quantities.counted and symbols.is_scaled(key)
        value, size = formulas.values[key], symbols.unit(key)
        if event.getUseValuesFromTriggerTime() and size.names & symbols.assigned:
            # Another event of the same moment may resize the compartment before this one fires.
            given = as_function(formulas.given[key], varying)
            return Concentration(given, as_function(size, varying), is_rounded)
        return as_function(apply("rint", value) if is_rounded else value, varying)

    is_level_3 = event.getLevel() == 3
    return Event(
        {key: new_value(key) for key in keys},
        when=TimedCondition(
            as_function(condition, frozenset()),
            [(as_function(time, varying), is_strict) for time, is_strict in alarms],
        ),
        name=event.getId() or None,
        priority=priority,
        fires_at_start=is_level_3 and not trigger.getInitialValue(),
        persistent=not is_level_3 or trigger.getPersistent(),
        values_from_trigger=event.getUseValuesFromTriggerTime(),
    )


def _without_time(trigger: Expression) -> tuple[Expression, list[tuple[Expression, bool]]]:
    """The trigger in terms of whether some alarms have passed, and those alarms."""
    alarms: list[tuple[Expression, bool]] = []

    def flag(time: Expression, is_strict: bool) -> Expression:
        if (time, is_strict) not in alarms:
            alarms.append((time, is_strict))
        return name(passed(alarms.index((time, is_strict))))

    def compare(relation: str, slope: Expression, intercept: Expression) -> Expression:
        time = divide(negate(intercept), slope)
        if slope.operation == "number" and relation not in ("eq", "ne"):
            relation = relation if slope.detail > 0 else _MIRRORED[relation]
            has_passed = flag(time, relation in ("gt", "le"))
            return has_passed if relation in ("gt", "ge") else apply("not", has_passed)
        side = add(flag(time, False), flag(time, True), MINUS_ONE)
        return apply(relation, multiply(slope, side), number(0))

    rewritten: dict[Expression, Expression] = {}
    for node in subexpressions(trigger):
        operands = [rewritten[each] for each in node.operands]
        rewritten[node] = apply(node.operation, *operands, detail=node.detail)
        if node.operation in COMPARISONS and TIME in rewritten[node].names:
            line = linear_in(subtract(*operands), TIME)
            if line is not None and line[0] is not ZERO:
                rewritten[node] = compare(node.operation, *line)
    if TIME in rewritten[trigger].names:
        raise JaxtaufeError(
            "Its trigger is not linear in the time, so its moment cannot be foreseen. Only "
            f"comparisons such as `time >= next` are supported. {ANOTHER_SIMULATOR}"
        )
    return rewritten[trigger], alarms
