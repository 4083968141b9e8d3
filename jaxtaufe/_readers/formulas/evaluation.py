"""The value of a formula: in JAX for a model, and in NumPy while a file is examined."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..._jaxpr.precision import real
from ..._jaxpr.scopes import Scope
from ..._model.formula import TIME
from ..._model.printing import EXACT
from .expression import (
    COMPARISONS,
    MINUS_ONE,
    Expression,
    factors,
    is_negated,
    subexpressions,
    terms,
)
from .factorials import factorial, factorial_ratio

_LOGIC = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}
# Functions whose value or slope is infinite or undefined somewhere, or which can overflow.
_SINGULAR = {"power", "sqrt", "log", "exp", "arcsin", "arccos", "arccosh", "arctanh", "fmod"}
_SINGULAR |= {"factorial"}


def evaluate(expression: Expression, values: Mapping[str, Any]) -> np.ndarray:
    """The value in float64, for arrays that broadcast together."""
    known = {node: np.asarray(values[node.detail], float) for node in _names(expression)}
    with np.errstate(all="ignore"):
        return np.asarray(_compute(expression, known, np, frozenset()), float)


def leaves_float32(
    expression: Expression, values: Mapping[str, float], varying: frozenset[str]
) -> bool:
    """Whether the value, or one on the way to it, is beyond the range of float32."""
    try:
        with np.errstate(all="ignore", under="raise", over="raise"):
            known = {node: np.float32(values[node.detail]) for node in _names(expression)}
            _compute(expression, known, np, varying)
    except FloatingPointError:
        return True
    return False


def as_function(expression: Expression, varying: frozenset[str]) -> Callable[[Scope], Any]:
    """A function of a model's scope, whose derivatives are finite.

    `varying` names what changes from step to step. All other work is kept apart from it, so that
    the engine can do it once.
    """

    def function(scope: Scope) -> Any:
        known = {node: scope[node.detail] for node in _names(expression)}
        if not _may_be_singular(expression, varying):
            return _compute(expression, known, jnp, varying)

        def of_inputs(*inputs: Array) -> Array:
            return real(_compute(expression, dict(zip(known, inputs, strict=True)), jnp, varying))

        return _with_finite_slopes(of_inputs)(*known.values())

    return function


def _names(expression: Expression) -> list[Expression]:
    return [node for node in subexpressions(expression) if node.operation == "name"]


def _may_be_singular(expression: Expression, varying: frozenset[str]) -> bool:
    """Whether some count could make a slope infinite, or a branch that is not taken undefined."""
    for node in subexpressions(expression):
        if node.operation == "piecewise" and node.names:
            return True
        if node.operation in _SINGULAR and not node.names.isdisjoint(varying):
            return True
        for base, exponent in factors(node).items():
            # K + X cannot vanish, where X + Y can.
            if exponent < 0 and all(term.names & varying for term in terms(base)):
                return True
    return False


def _with_finite_slopes(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function`, with a slope of zero wherever the chain rule gives none, as for Xⁿ at X = 0.

    Each slope is found in forward mode, where a branch that is not taken cannot spoil it.
    """
    tamed = jax.custom_jvp(function)

    def slope(position: int, *inputs: Array) -> Array:
        def along(value: Array) -> Array:
            return function(*inputs[:position], value, *inputs[position + 1 :])

        found = jax.jvp(along, (inputs[position],), (jnp.ones_like(inputs[position]),))[1]
        return jnp.where(jnp.isfinite(found), found, 0)

    def rule(inputs: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        value = tamed(*inputs)
        change = jnp.zeros_like(value)
        for position, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                change += _with_finite_slopes(functools.partial(slope, position))(*inputs) * tangent
        return value, change

    tamed.defjvp(rule, symbolic_zeros=True)
    return tamed


def _compute(
    expression: Expression, known: Mapping[Expression, Any], xp: ModuleType, varying: frozenset[str]
) -> Any:
    # Values are kept without their minus signs, so that a sum can subtract them.
    values = dict(known)

    def signed(node: Expression) -> Any:
        return -values[node] if is_negated(node) else values[node]

    def operate(node: Expression, operands: list[Any], xp: ModuleType) -> Any:
        powers = {x: n for x, n in factors(node).items() if x.operation == "factorial"}
        above = [signed(x.operands[0]) for x, n in powers.items() for _ in range(n)]
        below = [signed(x.operands[0]) for x, n in powers.items() for _ in range(-n)]
        if not above or not below:
            return _operate(node, operands, xp, varying)
        others = [1.0 if x in powers else v for x, v in zip(node.operands, operands, strict=True)]
        return _product(node, others, varying) * factorial_ratio(above, below, xp)

    for node in subexpressions(expression):
        if node in values:
            continue
        operands = [values[x] if node.operation == "sum" else signed(x) for x in node.operands]
        if node.names:
            values[node] = operate(node, operands, xp)
        else:
            # Constants are folded in float64, and stay Python numbers that suit any precision.
            with np.errstate(all="ignore"):
                values[node] = np.asarray(operate(node, operands, np)).item()
    return signed(expression)


def _operate(node: Expression, operands: list[Any], xp: ModuleType, varying: frozenset[str]) -> Any:
    operation = node.operation
    if operation == "number":
        return abs(node.detail)
    if operation in _LOGIC:
        return functools.reduce(_LOGIC[operation], map(_truth, operands))
    if operation == "not":
        return xp.logical_not(_truth(operands[0]))
    if operation == "piecewise":
        chosen = operands[-1]
        for i in reversed(range(0, len(operands) - 1, 2)):
            chosen = xp.where(_truth(operands[i + 1]), operands[i], chosen)
        return chosen
    operands = [each * 1.0 if _is_truth(each) else each for each in operands]
    if operation == "sum":
        return _sum(node, operands, xp, varying)
    if operation == "product":
        return _product(node, operands, varying)
    if operation in _EXACT and xp is np:
        return _exactly(operation, np, *(np.asarray(each) for each in operands))
    if operation == "factorial" or (operation in _EXACT and _is_rounded(node)):
        return _EXACT[operation](*operands)
    if operation in COMPARISONS:
        return getattr(operator, operation)(*operands)
    if operation in ("minimum", "maximum"):
        return functools.reduce(getattr(xp, operation), operands)
    return getattr(xp, operation)(*operands)


def _is_truth(value: object) -> bool:
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool)


def _truth(value: Any) -> Any:
    return value if _is_truth(value) else value != 0


def _sum(node: Expression, operands: list[Any], xp: ModuleType, varying: frozenset[str]) -> Any:
    """A difference within rounding of zero is zero, so that 1 − X/K is not negative at X = K."""
    signs = [is_negated(each) for each in node.operands]
    gains = [value for value, is_loss in zip(operands, signs, strict=True) if not is_loss]
    losses = [value for value, is_loss in zip(operands, signs, strict=True) if is_loss]
    if not gains or not losses:
        total = functools.reduce(operator.add, operands)
        return total if gains else -total
    gain, loss = functools.reduce(operator.add, gains), functools.reduce(operator.add, losses)
    if xp is np:
        return np.where(np.abs(gain - loss) < 2e-15 * np.abs(loss), 0, gain - loss)
    return _EXACT["sub"](gain, loss) if node.names & varying and _is_rounded(node) else gain - loss


def _product(node: Expression, operands: list[Any], varying: frozenset[str]) -> Any:
    sides: tuple[list[Any], list[Any]] = [], []
    constants = [np.float64(1), np.float64(1)]
    parts = zip(node.operands, operands, node.detail, strict=True)
    for base, value, exponent in sorted(parts, key=lambda part: bool(part[0].names & varying)):
        if base.names:
            sides[exponent < 0].append(value if abs(exponent) == 1 else value ** abs(exponent))
        elif base is not MINUS_ONE:
            constants[exponent < 0] *= np.float64(value) ** abs(exponent)
    if not node.names or not all(1e-12 < abs(each) < 1e12 for each in constants):
        constants = [constants[0] / constants[1], np.float64(1)]
    for side, constant in zip(sides, constants, strict=True):
        if constant != 1:
            side.insert(0, float(constant))
    above = functools.reduce(operator.mul, sides[0] or [1.0])
    return above / functools.reduce(operator.mul, sides[1]) if sides[1] else above


def _is_rounded(node: Expression) -> bool:
    """Whether rounding could tip a comparison or a floor, as it does for 41·(1/41) in float32."""
    return TIME not in node.names and any(
        each.operation == "fmod" or (each.operation == "product" and not _is_whole_multiple(each))
        for each in subexpressions(node)
    )


def _is_whole_multiple(product: Expression) -> bool:
    powers = factors(product)
    constants = [base for base in powers if base.operation == "number"]
    is_whole = all(base.detail.is_integer() for base in constants)
    return is_whole and min(powers.values()) > 0 and len(powers) - len(constants) <= 1


def _slack(value: Any, xp: ModuleType) -> Any:
    """How far rounding may have moved it."""
    eps = np.finfo(float if xp is np else real(0).dtype).eps
    return xp.minimum(3 * eps * xp.abs(value), 0.1)


def _is_tie(first: Any, second: Any, xp: ModuleType) -> Any:
    return (xp.abs(first - second) <= _slack(second, xp)) | (first == second)


def _exactly(name: str, xp: ModuleType, first: Any, second: Any = None) -> Any:
    """The operation `name`, taking values that differ by rounding alone as equal."""
    if name == "factorial":
        return factorial(first, xp)
    if name == "sub":
        gap = first - second
        return gap - jax.lax.stop_gradient(xp.where(_is_tie(first, second, xp), gap, 0))
    if name == "fmod":
        rest = xp.fmod(first, second)
        miss = xp.minimum(xp.abs(rest), xp.abs(second) - xp.abs(rest))
        return xp.where(miss <= _slack(first, xp), 0, rest)
    if name in COMPARISONS:
        return getattr(operator, name)(xp.where(_is_tie(first, second, xp), second, first), second)
    nearest = xp.round(first)
    return xp.where(_is_tie(first, nearest, xp), nearest, getattr(xp, name)(first))


def _named(name: str) -> Callable[..., Array]:
    """As a call of its own, which printing and writing know by its name."""

    def operation(*operands: Array) -> Array:
        return _exactly(name, jnp, *operands)

    operation.__name__ = EXACT + name
    return jax.jit(operation)


_EXACT = {
    name: _named(name)
    for name in (*COMPARISONS, "floor", "ceil", "trunc", "sub", "fmod", "factorial")
}
