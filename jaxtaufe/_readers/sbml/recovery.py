"""A traced formula as an expression again, so that it can be written to a file."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from ..._errors import JaxtaufeError
from ..._jaxpr.precision import precision
from ..._jaxpr.walk import apply_primitive, function_name, interpret
from ..._model.formula import Case
from ..._model.printing import EXACT
from ..formulas.expression import (
    COMPARISONS,
    MINUS_ONE,
    ONE,
    ZERO,
    Expression,
    add,
    apply,
    divide,
    multiply,
    negate,
    number,
    power,
    subtract,
)

_TRUTHS = {*COMPARISONS, "and", "or", "xor", "not"}
# These only move entries about. The value is how many leading operands hold entries.
_MOVES = dict.fromkeys(("broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose"), 1)
_MOVES |= {"dynamic_slice": 1, "gather": 1, "split": 1, "unstack": 1, "concatenate": 0, "stack": 0}


def as_truth(value: Expression) -> Expression:
    if value.operation in _TRUTHS:
        return value
    if value.operation == "piecewise" and value.operands[::2] == (ONE, ZERO):
        return value.operands[1]
    return apply("ne", value, ZERO)


def as_number(truth: Expression) -> Expression:
    return apply("piecewise", ONE, truth, ZERO)


def recover(case: Case, inputs: Mapping[str, Any]) -> Expression:
    """`inputs` holds an expression for each name, or an array of them."""
    arguments = [np.asarray(inputs[name], object) for name in case.inputs]
    with precision("float64"):
        results = interpret(
            case.programs["float64"],
            arguments,
            _step,
            lambda value, atom: np.asarray(value, atom.aval.dtype),
            lambda call: not function_name(call).startswith(EXACT),
        )
        return _symbolic(results[0]).item()


def _step(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    """Values are arrays of expressions, or of plain numbers for as long as they are constant."""
    name, settings = equation.primitive.name, equation.params
    if function := function_name(equation):
        name = function.removeprefix(EXACT)
    elif all(each.dtype != object for each in operands):
        return _bind(equation, operands)
    if name in _MOVES:
        return _move(equation, operands, _MOVES[name] or len(operands))
    operands = [_symbolic(each) for each in operands]
    if name in ("reduce_sum", "reduce_prod"):
        combine = np.frompyfunc(add if name == "reduce_sum" else multiply, 2, 1)
        result: Any = operands[0]
        for axis in sorted(settings["axes"], reverse=True):
            result = combine.reduce(result, axis)
    elif (
        name == "dot_general" and operands[0].ndim == operands[1].ndim == 1 and _is_scalar(equation)
    ):
        result = add(*map(multiply, *operands))
    else:
        result = np.frompyfunc(_rule(name, equation), len(operands), 1)(*operands)
    return [np.asarray(result, object)]


def _is_scalar(equation: JaxprEqn) -> bool:
    return not getattr(equation.outvars[0].aval, "shape", ())


def _bind(equation: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    with jax.ensure_compile_time_eval():
        return list(map(np.asarray, apply_primitive(equation, *map(jax.numpy.asarray, operands))))


def _move(equation: JaxprEqn, operands: list[np.ndarray], sources: int) -> list[np.ndarray]:
    """Run the operation on the entries' positions."""
    if any(each.dtype == object for each in operands[sources:]):
        raise JaxtaufeError("It indexes an array by a count or a parameter, which SBML cannot do.")
    entries: list[Expression] = []
    positions = []
    for each in operands[:sources]:
        positions.append(len(entries) + np.arange(each.size, dtype=float).reshape(each.shape))
        entries += list(_symbolic(each).flat)
    moved = _bind(equation, [*positions, *operands[sources:]])
    return [np.asarray(np.array(entries, object)[each.astype(int)], object) for each in moved]


def _symbolic(array: np.ndarray) -> np.ndarray:
    if array.dtype == object:
        return array
    # With no operands, "and" is true and "or" is false.
    convert = (lambda x: apply("and" if x else "or")) if array.dtype == bool else number
    return np.asarray(np.frompyfunc(convert, 1, 1)(array), object)


def _rule(name: str, equation: JaxprEqn) -> Callable[..., Expression]:
    source, target = (
        np.dtype(getattr(atom.aval, "dtype", float)).kind
        for atom in (equation.invars[0], equation.outvars[0])
    )
    if name == "convert_element_type":
        if "b" in (source, target):
            return as_truth if target == "b" else as_number
        return _truncate if (source, target) == ("f", "i") else lambda x: x
    if name == "integer_pow":
        return lambda x: power(x, number(equation.params["y"]))
    if name == "round":
        is_even = equation.params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
        return functools.partial(_round, to_even=is_even)
    if name == "div" and target == "i":
        return lambda a, b: _truncate(divide(a, b))
    if source == "b" and name in ("eq", "ne"):
        return lambda a, b: apply("xor", a, b if name == "ne" else apply("not", b))
    if source == "b" and name == "select_n":
        return lambda which, no, yes: apply("piecewise", yes, which, no)
    if name in _RULES and (name not in ("and", "or", "xor", "not") or source == "b"):
        return _RULES[name]
    raise JaxtaufeError(f"It uses the operation `{name}`, which SBML's math does not have.")


def _truncate(x: Expression) -> Expression:
    return apply("piecewise", apply("ceil", x), apply("lt", x, ZERO), apply("floor", x))


def _round(x: Expression, *, to_even: bool) -> Expression:
    half = number(0.5)
    if not to_even:
        return _truncate(add(x, multiply(half, _sign(x))))
    goes_down = apply("eq", apply("fmod", apply("abs", add(x, half)), number(2)), ONE)
    return subtract(apply("floor", add(x, half)), as_number(goes_down))


def _sign(x: Expression) -> Expression:
    return apply("piecewise", ONE, apply("gt", x, ZERO), MINUS_ONE, apply("lt", x, ZERO), ZERO)


_SAME = "abs and ceil cos cosh exp factorial floor fmod log not or sin sinh sqrt tan tanh xor"
_RULES: dict[str, Callable[..., Expression]] = {
    **{each: functools.partial(apply, each) for each in (*_SAME.split(), *COMPARISONS)},
    **{
        f"a{each}": functools.partial(apply, f"arc{each}")
        for each in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **dict.fromkeys(("copy", "copy_p", "stop_gradient"), lambda x: x),
    "add": add,
    "sub": subtract,
    "mul": multiply,
    "div": divide,
    "neg": negate,
    "pow": power,
    "sign": _sign,
    "trunc": _truncate,
    "ne": lambda a, b: as_truth(a) if b is ZERO else apply("ne", a, b),
    "max": functools.partial(apply, "maximum"),
    "min": functools.partial(apply, "minimum"),
    "rem": functools.partial(apply, "fmod"),
    "clamp": lambda low, x, high: apply("minimum", apply("maximum", x, low), high),
    "square": lambda x: multiply(x, x),
    "rsqrt": lambda x: divide(ONE, apply("sqrt", x)),
    "exp2": lambda x: power(number(2), x),
    "expm1": lambda x: subtract(apply("exp", x), ONE),
    "log1p": lambda x: apply("log", add(x, ONE)),
    "logistic": lambda x: divide(ONE, add(apply("exp", negate(x)), ONE)),
    "is_finite": lambda x: apply("lt", apply("abs", x), number(math.inf)),
}
