"""Bounds on a traced function over an interval, by interval arithmetic (Moore 1966).

Each operation maps bounds on its inputs to bounds on its result. They are true to within
rounding, may be wide or infinite, and close in on the function's value as the interval shrinks.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .walk import (
    Program,
    apply_equation,
    apply_primitive,
    branches,
    call_kind,
    called,
    function_name,
    interpret,
)


class Interval(NamedTuple):
    low: Array
    high: Array


class NoRuleError(Exception):
    """Its message is the name of an operation that cannot be bounded."""


# fmt: off
_RISING = {
    "add", "add_any", "and", "asinh", "atan", "broadcast_in_dim", "cbrt", "ceil", "clamp",
    "concatenate", "copy", "copy_p", "cumsum", "erf", "exp", "exp2", "expm1", "floor", "logistic",
    "max", "min", "or", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum",
    "reshape", "rev", "round", "sign", "sinh", "slice", "squeeze", "stack", "stop_gradient",
    "tanh", "transpose", "unstack", "split",
}
# fmt: on
_FALLING = {"acos", "erfc", "neg", "not", "rsqrt"}
# Where these are defined. Beyond, a value is either an error or in a branch that is not taken.
_DOMAINS = {
    **dict.fromkeys(("log", "rsqrt", "sqrt"), (0, math.inf)),
    **dict.fromkeys(("acos", "asin", "atanh"), (-1, 1)),
    "acosh": (1, math.inf),
    "log1p": (-1, math.inf),
}


def bounds(function: Callable[[Array], Sequence[Array]], low: Array, high: Array) -> list[Interval]:
    """Of each result of `function`, for an argument from `low` to `high`."""
    closed = jax.make_jaxpr(function)(low)
    return [_ends(each) for each in _run(closed, [Interval(low, high)])]


def _run(program: Program, arguments: Sequence[Any]) -> list[Any]:
    """Evaluate `program` on plain values and intervals. What no interval reaches stays plain."""

    def rule(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if any(isinstance(each, Interval) for each in inputs):
            return [_without_nan(each) for each in _bound(equation, inputs)]
        return apply_equation(equation, *inputs)

    return interpret(program, arguments, rule, enters=lambda call: False)


def _bound(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if function_name(equation) == "_interp" and len(inputs) == 3 and _only_first(inputs):
        return [_interpolated(*inputs)]
    if call_kind(equation):
        return _run(called(equation), inputs)
    if outcomes := [_run(each, inputs[1:]) for each in branches(equation)]:
        return [
            _selected(lax.select_n, _ends(inputs[0]), *map(_ends, cases))
            for cases in zip(*outcomes, strict=True)
        ]

    def operation(*operands: Any) -> Any:
        return apply_primitive(equation, *operands)[0]

    ends = [_ends(each) for each in inputs]
    if name in _DOMAINS:
        ends = [Interval(*(jnp.clip(end, *_DOMAINS[name]) for end in ends[0]))]
    if name in ("and", "or", "not") and ends[0].low.dtype != bool:
        raise NoRuleError(f"bitwise {name}")
    if name in _FALLING:
        return [Interval(operation(ends[0].high), operation(ends[0].low))]
    if name in _RISING or name in _DOMAINS:
        low, high = (apply_primitive(equation, *side) for side in zip(*ends, strict=True))
        return list(map(Interval, low, high))
    if name not in _RULES:
        raise NoRuleError(name)
    return [_RULES[name](operation, *ends)]


def _ends(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _only_first(inputs: Sequence[Any]) -> bool:
    return not any(isinstance(each, Interval) for each in inputs[1:])


def _without_nan(value: Any) -> Any:
    """A comparison would take NaN for an answer."""
    if not isinstance(value, Interval) or not jnp.issubdtype(value.low.dtype, jnp.floating):
        return value
    return _anything_if(jnp.isnan(value.low) | jnp.isnan(value.high), value)


def _anything_if(is_unknown: Array, x: Interval) -> Interval:
    if jnp.issubdtype(x.low.dtype, jnp.floating):
        least, most = -math.inf, math.inf
    else:
        least, most = jnp.iinfo(x.low.dtype).min, jnp.iinfo(x.low.dtype).max
    return Interval(jnp.where(is_unknown, least, x.low), jnp.where(is_unknown, most, x.high))


def _hull(*values: Array) -> Interval:
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _distinct(x: Interval) -> tuple[Array, ...]:
    return (x.low,) if x.low is x.high else x


def _has_zero(x: Interval) -> Array:
    return (x.low <= 0) & (x.high >= 0)


def _nearest_zero(x: Interval) -> Array:
    return jnp.clip(jnp.zeros_like(x.low), x.low, x.high)


def _corners(operation: Callable[..., Array], x: Interval, y: Interval) -> Interval:
    """For an operation that is monotonic in each operand while the other is fixed."""
    return _hull(*(operation(a, b) for a in _distinct(x) for b in _distinct(y)))


def _quotient(operation: Callable[..., Array], x: Interval, y: Interval) -> Interval:
    return _anything_if(_has_zero(y), _corners(operation, x, y))


def _turning_at_zero(operation: Callable[..., Array], x: Interval) -> Interval:
    at_zero = operation(_nearest_zero(x))
    # A negative power has a pole there.
    return _anything_if(jnp.isinf(at_zero), _hull(operation(x.low), operation(x.high), at_zero))


def _power(operation: Callable[..., Array], x: Interval, y: Interval) -> Interval:
    bases = *_distinct(x), _nearest_zero(x)
    found = _hull(*(operation(a, b) for a in bases for b in _distinct(y)))
    return _anything_if((x.low < 0) & ((y.low != y.high) | jnp.isinf(found.high)), found)


def _passes(x: Interval, phase: float, period: float) -> Array:
    """Whether `x` holds `phase` plus a whole number of periods, or nearly so."""
    first, last = ((end - phase) / period for end in x)
    slack = 4 * jnp.finfo(x.low.dtype).eps * (jnp.abs(first) + 1)
    return (jnp.ceil(first - slack) <= last + slack) & (x.low != x.high)


def _wave(crest: float, operation: Callable[..., Array], x: Interval) -> Interval:
    low, high = _hull(operation(x.low), operation(x.high))
    return Interval(
        jnp.where(_passes(x, crest + math.pi, math.tau), -1, low),
        jnp.where(_passes(x, crest, math.tau), 1, high),
    )


def _tangent(operation: Callable[..., Array], x: Interval) -> Interval:
    return _anything_if(_passes(x, math.pi / 2, math.pi), _hull(*map(operation, x)))


def _remainder(operation: Callable[..., Array], x: Interval, y: Interval) -> Interval:
    low, high = operation(x.low, y.low), operation(x.high, y.low)
    size = jnp.maximum(jnp.abs(y.low), jnp.abs(y.high))
    is_one_tooth = (y.low == y.high) & (2 * (x.high - x.low) < size) & (low <= high)
    return Interval(
        jnp.where(is_one_tooth, low, jnp.where(x.low < 0, -size, 0)),
        jnp.where(is_one_tooth, high, jnp.where(x.high > 0, size, 0)),
    )


def _equal(operation: Callable[..., Array], x: Interval, y: Interval) -> Interval:
    return Interval((x.low == y.high) & (x.high == y.low), (x.low <= y.high) & (y.low <= x.high))


def _unequal(operation: Callable[..., Array], x: Interval, y: Interval) -> Interval:
    surely, possibly = _equal(operation, x, y)
    return Interval(~possibly, ~surely)


def _converted(operation: Callable[..., Array], x: Interval) -> Interval:
    # The third point is for a conversion to true or false.
    return _hull(operation(x.low), operation(x.high), operation(_nearest_zero(x)))


def _selected(operation: Callable[..., Array], which: Interval, *cases: Interval) -> Interval:
    low, high = (operation(which.low, *side) for side in zip(*cases, strict=True))
    for index, case in enumerate(cases):
        is_possible = (which.low < index) & (index <= which.high)
        low = jnp.where(is_possible, jnp.minimum(low, case.low), low)
        high = jnp.where(is_possible, jnp.maximum(high, case.high), high)
    return Interval(low, high)


def _largest_at(operation: Callable[..., Array], x: Interval) -> Interval:
    """The positions that `argmax` may give. `jnp.select` and `jnp.piecewise` use it."""
    if x.low.ndim != 1:
        raise NoRuleError("argmax")
    leader = operation(x.low)
    positions = lax.iota(leader.dtype, len(x.low))
    may_win = jnp.where(positions <= leader, x.high >= x.low.max(), x.high > x.low.max())
    rivals = jnp.where(may_win, positions, leader)
    return Interval(rivals.min(), rivals.max())


def _looked_up(operation: Callable[..., Array], table: Interval, *starts: Interval) -> Interval:
    """An entry of a list, at a position that is not known exactly."""
    low, high = (operation(side, *(each.low for each in starts)) for side in table)
    if len(starts) != 1 or low.size != 1:
        raise NoRuleError("indexing in several dimensions")
    positions = lax.iota(starts[0].low.dtype, len(table.low))
    is_possible = (starts[0].low <= positions) & (positions <= starts[0].high)
    return Interval(
        jnp.where(is_possible, table.low, low).min(keepdims=True),
        jnp.where(is_possible, table.high, high).max(keepdims=True),
    )


def _interpolated(x: Interval, knots: Array, heights: Array) -> Interval:
    """`jnp.interp`, whose extremes are at the ends or at knots."""
    inside = jnp.clip(knots, x.low[..., None], x.high[..., None])
    values = jnp.interp(inside, knots, heights)
    return _hull(values.min(-1), values.max(-1), *(jnp.interp(end, knots, heights) for end in x))


_RULES: dict[str, Callable[..., Interval]] = {
    **dict.fromkeys(("ge", "gt", "le", "lt", "mul", "sub"), _corners),
    **dict.fromkeys(("abs", "cosh", "integer_pow", "square"), _turning_at_zero),
    "argmax": _largest_at,
    "convert_element_type": _converted,
    "cos": functools.partial(_wave, 0.0),
    "div": _quotient,
    "dynamic_slice": _looked_up,
    "eq": _equal,
    "ne": _unequal,
    "pow": _power,
    "rem": _remainder,
    "select_n": _selected,
    "sin": functools.partial(_wave, math.pi / 2),
    "tan": _tangent,
    "xor": _unequal,
}
