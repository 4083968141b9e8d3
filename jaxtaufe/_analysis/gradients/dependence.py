"""What depends on what in a traced program. Where in doubt, each answer is the safe one."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ..._arguments import is_traced
from ..._jaxpr.walk import (
    Atom,
    P,
    Program,
    apply_primitive,
    as_array,
    call_kind,
    has_own_derivative,
    inner_programs,
    interpret,
    with_equations,
    with_inner_programs,
    without_constants,
)

Names = frozenset[Any]

_ROUNDING = {"ceil", "floor", "round"}
_STEPS = {*_ROUNDING, "argmax", "argmin", "eq", "ge", "gt", "le", "lt", "ne", "rem", "sign"}
# fmt: off
_ELEMENTWISE = {
    *_STEPS - {"argmax", "argmin"}, "abs", "add", "and", "atan", "clamp", "convert_element_type",
    "copy", "cos", "div", "erf", "exp", "expm1", "integer_pow", "is_finite", "log", "log1p",
    "logistic", "max", "min", "mul", "neg", "not", "or", "pow", "rsqrt", "select_n", "sin", "sqrt",
    "square", "sub", "tanh", "xor",
}
_REARRANGING = {
    "broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "tile", "transpose", "unstack",
}
# fmt: on
_INDEXING = {"dynamic_slice", "gather"}
_REDUCING = {f"reduce_{each}" for each in ("and", "max", "min", "or", "prod", "sum")}
_CUMULATIVE = {"cummax", "cummin", "cumprod", "cumsum"}


def sources(
    program: Program, inputs: Sequence[Names], steps: list[Names] | None = None
) -> list[Names]:
    """For each result, the union of the `inputs` that it depends on.

    `steps` gets the same for each operation whose result jumps, such as a comparison.
    """

    def rule(equation: JaxprEqn, given: list[Names]) -> list[Names]:
        merged = frozenset().union(*given)
        if merged and steps is not None and not has_own_derivative(equation):
            if _is_step(equation):
                steps.append(merged)
            for inner in inner_programs(equation):
                sources(inner, [merged] * len(without_constants(inner).invars), steps)
        return [merged] * len(equation.outvars)

    return interpret(program, inputs, rule, lambda value, atom: frozenset(), _is_plain_call)


def thresholds(program: Program, names: Iterable[Any]) -> list[Names]:
    """For each operation whose result jumps, the `names` of the inputs that decide it."""
    steps: list[Names] = []
    sources(program, [frozenset([name]) for name in names], steps)
    return steps


def unrounded(program: P) -> P:
    """The program with its rounding left out."""

    def without(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name in _ROUNDING:
            return equation.replace(primitive=lax.copy_p, params={})
        return with_inner_programs(equation, unrounded) if _is_plain_call(equation) else equation

    return with_equations(program, [without(each) for each in without_constants(program).eqns])


def latest(closed: ClosedJaxpr, stamps: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each entry of each result, the largest of the `stamps` of the entries it depends on."""
    with jax.core.eval_context():
        found = interpret(closed, [_Stamped(each) for each in stamps], _stamp, _constant)
    return [_stamps(*pair) for pair in zip(found, closed.jaxpr.outvars, strict=True)]


class _Stamped:
    """An array of unknown values. Those that are known stay plain, since they may be indices."""

    def __init__(self, stamps: Any) -> None:
        self.stamps = np.asarray(stamps, np.int32)


def _stamps(value: Any, atom: Any) -> np.ndarray:
    found = value.stamps if isinstance(value, _Stamped) else np.int32(0)
    return np.broadcast_to(found, atom.aval.shape)


def _constant(value: Any, atom: Atom) -> Any:
    return _Stamped(0) if is_traced(value) else as_array(value, atom)


def _stamp(equation: JaxprEqn, given: list[Any]) -> list[Any]:
    if any(isinstance(each, _Stamped) for each in given) or any(inner_programs(equation)):
        return [_Stamped(each) for each in _passed_on(equation, given)]
    return apply_primitive(equation, *map(jnp.asarray, given))


def _passed_on(equation: JaxprEqn, given: Sequence[Any]) -> list[Any]:
    name, options = equation.primitive.name, equation.params
    stamps = [_stamps(*pair) for pair in zip(given, equation.invars, strict=True)]
    if name in _ELEMENTWISE:
        return [np.max(np.broadcast_arrays(*stamps), axis=0)]
    if name in _REARRANGING:
        return apply_primitive(equation, *map(jnp.asarray, stamps))
    if name in _INDEXING and not any(isinstance(each, _Stamped) for each in given[1:]):
        filled = {"fill_value": 0} if name == "gather" else {}
        return [equation.primitive.bind(stamps[0], *given[1:], **{**options, **filled})]
    if name in _REDUCING:
        return [stamps[0].max(axis=tuple(options["axes"]), initial=0)]
    if name in _CUMULATIVE and not options["reverse"]:
        return [np.maximum.accumulate(stamps[0], axis=options["axis"])]
    if name == "dot_general":
        summed, batch = options["dimension_numbers"]
        left, right = (
            each.max(tuple(a), initial=0) for each, a in zip(stamps, summed, strict=True)
        )
        if not batch[0]:
            return [np.maximum.outer(left, right)]
    return [max((each.max(initial=0) for each in stamps), default=0)] * len(equation.outvars)


def _is_plain_call(equation: JaxprEqn) -> bool:
    return call_kind(equation) is not None and not has_own_derivative(equation)


def _is_step(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        source: Any = equation.invars[0].aval
        was, now = source.dtype, equation.params["new_dtype"]
        return jnp.issubdtype(was, jnp.floating) and not jnp.issubdtype(now, jnp.floating)
    # x != x only looks for NaN.
    return name in _STEPS and not (name == "ne" and equation.invars[0] is equation.invars[1])
