"""A model as readable text, with its formulas recovered from their traces."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from .._arguments import is_traced
from .._jaxpr.walk import CallKind, call_kind, function_name, interpret
from .event import TracedEvent, passed
from .formula import TIME, Case, Formula
from .network import Network
from .reaction import Channel

# Text, and how tightly it binds.
_Term = tuple[str, int]
_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_INFIX = {
    "add": (" + ", _SUM),
    "sub": (" - ", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "pow": ("**", _POWER),
    "gt": (" > ", _COMPARISON),
    "ge": (" >= ", _COMPARISON),
    "lt": (" < ", _COMPARISON),
    "le": (" <= ", _COMPARISON),
    "eq": (" == ", _COMPARISON),
    "ne": (" != ", _COMPARISON),
}
# A jitted function with this prefix is the named operation, made safe against rounding.
EXACT = "_exact_"
_TRANSPARENT = {"convert_element_type", "squeeze", "copy"}
_LONGEST_FORMULA = 160
_MOST_CASES_SHOWN = 8


class _UnprintableError(Exception):
    """The trace holds something that has no short written form."""


def describe(network: Network, parameters: Mapping[str, Any], initial: Mapping[str, Any]) -> str:
    labels = {each.name: each.labels for each in network.environments if each.labels is not None}
    lines = [
        f"Model {network.name!r}" + (f": {network.description}" if network.description else "")
    ]
    lines.append(f"  species: {assignments(initial)}")
    if parameters:
        lines.append(f"  parameters: {assignments(parameters)}")
    lines.append("  reactions:")
    heads = [
        f"{channel.name}: {channel.equation}" if channel.name else channel.equation
        for channel in network.channels
    ]
    for head, channel in zip(heads, network.channels, strict=True):
        lines.append(f"    {head:{max(map(len, heads))}}  at {_rate_text(channel, labels)}")
    for environment in network.environments:
        lines += [f"  {line}" for line in environment.describe()]
    sections = {
        "events": [_event_text(event) for event in network.events],
        "outputs": [f"{k} = {formula_text(f, labels)}" for k, f in network.outputs.items()],
        "set at the start": [f"{k} = {formula_text(f)}" for k, f in network.links.items()],
    }
    for heading, entries in sections.items():
        if entries:
            lines += [f"  {heading}:", *(f"    {entry}" for entry in entries)]
    return "\n".join(lines)


def assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={_value_text(value)}" for name, value in values.items())


def formula_text(formula: Formula, labels: Mapping[str, Sequence[Any]] | None = None) -> str:
    return _formula_term(formula, labels or {})[0]


def _value_text(value: Any) -> str:
    if is_traced(value) or np.size(value) > _MOST_CASES_SHOWN:
        return f"<array of shape {np.shape(value)}>"
    array = np.asarray(value)
    if array.ndim:
        return f"[{', '.join(map(_value_text, array))}]"
    return f"{array:.10g}" if array.dtype.kind == "f" else str(array)


def _event_text(event: TracedEvent) -> str:
    trigger = formula_text(event.condition)
    for number, alarm in reversed(list(enumerate(event.alarms))):
        sign, time = ">" if alarm.is_strict else ">=", formula_text(alarm.time)
        text = f"t {sign} {time}"
        trigger = trigger.replace(
            passed(number), text if trigger == passed(number) else f"({text})"
        )
    if event.period is not None:
        trigger += f", and then every {formula_text(event.period)}"
    changes = ", ".join(f"{name} = {formula_text(f)}" for name, f in event.assignments.items())
    return f"{event.name + ': ' if event.name else ''}when {trigger}: {changes}"


def _rate_text(channel: Channel, labels: Mapping[str, Sequence[Any]]) -> str:
    term = _formula_term(channel.formula, labels)
    if not channel.is_mass_action or not channel.reactants:
        return term[0]
    factors = [
        f"({species} - {taken})" if taken else species
        for species, needed in channel.reactants.items()
        for taken in range(needed)
    ]
    return "*".join([_bracket(term, _PRODUCT), *factors])


def _formula_term(formula: Formula, labels: Mapping[str, Sequence[Any]]) -> _Term:
    if len(formula.cases) > _MOST_CASES_SHOWN:
        return _opaque(sorted(formula.reads))
    terms = {states: _case_term(case) for states, case in formula.cases.items()}
    if not formula.switches:
        return terms[()]
    branches = []
    for states, (text, _) in terms.items():
        pairs = zip(formula.switches, states, strict=True)
        when = ", ".join(f"{name}={labels[name][state]}" for name, state in pairs)
        branches.append(f"{text} if {when}")
    return "{" + "; ".join(branches) + "}", _ATOM


def _case_term(case: Case) -> _Term:
    try:
        return interpret(
            case.programs["float64"],
            [_symbol(name) for name in case.inputs],
            _short_term,
            lambda value, atom: _constant(value),
            lambda call: call_kind(call) is CallKind.CUSTOM_JVP and len(call.outvars) == 1,
        )[0]
    except _UnprintableError:
        return _opaque(case.inputs)


def _symbol(name: str) -> _Term:
    return "t" if name == TIME else name, _ATOM


def _opaque(names: Sequence[str]) -> _Term:
    return _function_term("f", [_symbol(name) for name in names])


def _short_term(equation: JaxprEqn, operands: list[_Term]) -> list[_Term]:
    if len(equation.outvars) != 1:
        raise _UnprintableError
    term = _operation_term(equation, operands)
    if len(term[0]) > _LONGEST_FORMULA:
        raise _UnprintableError
    return [term]


def _constant(value: Any) -> _Term:
    text = _value_text(value)
    return text, _SUM if text.startswith("-") else _ATOM


def _operation_term(equation: JaxprEqn, operands: list[_Term]) -> _Term:
    name, settings = equation.primitive.name, equation.params
    if name in _TRANSPARENT:
        return operands[0]
    if (function := function_name(equation)).startswith(EXACT):
        name, settings = function.removeprefix(EXACT), {}
    elif function:
        return _function_term(function.lstrip("_"), operands)
    if name == "integer_pow":
        name, operands = "pow", [operands[0], _constant(settings["y"])]
    if name in _INFIX:
        sign, binding = _INFIX[name]
        left = _bracket(operands[0], binding + (binding in (_POWER, _COMPARISON)))
        return f"{left}{sign}{_bracket(operands[1], binding + 1)}", binding
    if name == "neg":
        return f"-{_bracket(operands[0], _PRODUCT)}", _SUM
    if name == "slice" and getattr(equation.outvars[0].aval, "size", 0) == 1:
        index = ", ".join(map(str, settings["start_indices"]))
        return f"{_bracket(operands[0], _ATOM)}[{index}]", _ATOM
    if any(value is not None for value in settings.values()):
        raise _UnprintableError
    return _function_term(name, operands)


def _function_term(name: str, operands: Sequence[_Term]) -> _Term:
    return f"{name}({', '.join(text for text, _ in operands)})", _ATOM


def _bracket(term: _Term, binding: int) -> str:
    return term[0] if term[1] >= binding else f"({term[0]})"
