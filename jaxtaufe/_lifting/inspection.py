"""Read a traced formula on the host, with NumPy, where only some of its inputs are known."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from .._jaxpr.precision import precision
from .._jaxpr.walk import Atom, apply_primitive, interpret
from .._model.formula import Case, Formula

_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# JAX would compile each of these on first use, which costs more than all the rest.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", *_COMPARISONS)},
    **{name: getattr(np, name) for name in ("abs", "exp", "log", "sqrt", "square", "floor")},
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "select_n": lambda which, *options: np.choose(np.asarray(which, int), options),
}
_KEEP_A_ZERO = {"div", "neg", "abs", "sqrt", "square", "convert_element_type", "copy"}
_MAKE_A_ZERO = {"add", "sub", "max", *_COMPARISONS}


class Known(NamedTuple):
    """What is known of one value."""

    value: Any = None
    """None if it is unknown."""
    parameters: frozenset[str] = frozenset()
    """Those that it rests on."""
    follows_state: bool = False
    vanishes: bool = False
    """Whether it is zero by design, as `k*(1 - G)` is at G=1, and not because k happens to be."""


def number_from(formula: Formula, values: Mapping[str, Any]) -> float | None:
    """Its largest value over the states of discrete environments. None if an input is missing."""
    found = _read(formula, {name: Known(values.get(name)) for name in formula.reads})
    if any(each.value is None for each in found):
        return None
    return max(float(each.value) for each in found)


def vanishes_by(
    formula: Formula, state: Mapping[str, int], parameters: Mapping[str, Any]
) -> frozenset[str] | None:
    """If the counts `state` make it zero whatever the other counts, the parameters that help."""
    inputs = {
        name: Known(parameters[name], frozenset([name])) if name in parameters else Known()
        for name in formula.reads
    }
    inputs |= {name: Known(count, frozenset(), True, count == 0) for name, count in state.items()}
    found = _read(formula, inputs)
    if not all(each.vanishes for each in found):
        return None
    return frozenset[str]().union(*(each.parameters for each in found))


def _read(formula: Formula, inputs: Mapping[str, Known]) -> list[Known]:
    def as_float(known: Known) -> Known:
        return known if known.value is None else known._replace(value=np.float64(known.value))

    def result(case: Case) -> Known:
        arguments = [as_float(inputs[name]) for name in case.inputs]
        return interpret(case.programs["float64"], arguments, _apply, _constant)[0]

    with np.errstate(all="ignore"):
        return [result(case) for case in formula.cases.values()]


def _constant(value: Any, atom: Atom) -> Known:
    return Known(np.asarray(value), vanishes=not np.any(value))


def _apply(equation: JaxprEqn, inputs: list[Known]) -> list[Known]:
    name = equation.primitive.name
    if name == "mul" and any(each.vanishes for each in inputs):
        zero = min((each for each in inputs if each.vanishes), key=lambda x: len(x.parameters))
        return [_zero(equation, zero)]
    keeps_zero = name in _KEEP_A_ZERO or (name == "integer_pow" and equation.params["y"] > 0)
    if keeps_zero and inputs[0].vanishes:
        return [_zero(equation, inputs[0])]
    if name == "select_n" and inputs[0].value is not None and np.ndim(inputs[0].value) == 0:
        which, chosen = inputs[0], inputs[1 + int(inputs[0].value)]
        vanishes = chosen.vanishes and which.follows_state
        return [Known(chosen.value, which.parameters | chosen.parameters, True, vanishes)]
    if any(each.value is None for each in inputs):
        return [Known()] * len(equation.outvars)

    parameters = frozenset[str]().union(*(each.parameters for each in inputs))
    follows_state = any(each.follows_state for each in inputs)
    # Zero plus a parameter that is zero for now is no more than that parameter.
    by_design = name in _MAKE_A_ZERO and follows_state
    if name in ("add", "max") and not any(np.any(each.value) for each in inputs):
        by_design = all(each.vanishes for each in inputs)
    return [
        Known(value, parameters, follows_state, by_design and not np.any(value))
        for value in _compute(equation, [each.value for each in inputs])
    ]


def _zero(equation: JaxprEqn, cause: Known) -> Known:
    result: Any = equation.outvars[0].aval
    return cause._replace(value=np.zeros(result.shape, result.dtype))


def _compute(equation: JaxprEqn, values: list[Any]) -> list[Any]:
    name, result = equation.primitive.name, getattr(equation.outvars[0].aval, "dtype", None)
    if name in _IN_NUMPY:
        return [_IN_NUMPY[name](*values)]
    if name == "convert_element_type":
        return [np.asarray(values[0]).astype(result)]
    if result == np.float64 and name in ("div", "integer_pow"):
        return [values[0] / values[1] if name == "div" else values[0] ** equation.params["y"]]
    with precision("float64"), jax.core.eval_context():
        try:
            return [np.asarray(each) for each in apply_primitive(equation, *values)]
        except (TypeError, ValueError, AttributeError):  # It needs more than its parameters.
            return [None] * len(equation.outvars)
