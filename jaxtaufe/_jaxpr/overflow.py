"""Evaluate a program of integer counts so that a sum or a product may outgrow the integers.

Each integer that may outgrow its type has a float beside it. The integer is used while it fits,
so small results are exact, and the float takes over beyond that.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .precision import count_dtype, real, real_dtype
from .walk import apply_equation, has_own_derivative, interpret

_GROWING = {"add", "sub", "mul", "square", "integer_pow", "dot_general"}
_GROWING |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
_MOVING = {"broadcast_in_dim", "concatenate", "stack", "reshape", "slice", "squeeze", "transpose"}
_MOVING |= {"dynamic_slice", "gather", "select_n", "neg"}
# Other operations read the wrapped integer, which is right only in its low bits.
_READING_SIZE = {"eq", "ne", "lt", "le", "gt", "ge", "max", "min", "reduce_max", "reduce_min"}
_READING_SIZE |= {"abs", "sign", "div", "clamp", "convert_element_type"}
_INDEX_OPERANDS = {"select_n": slice(1), "dynamic_slice": slice(1, None), "gather": slice(1, None)}


class _Number(NamedTuple):
    exact: Any
    rounded: Array | None = None
    """Only if `exact` may have wrapped round. The two are equal if it has not."""


def evaluate_without_overflow(program: ClosedJaxpr, inputs: Sequence[Any]) -> list[Array]:
    """Its results, of which the integers that may not fit are floats."""
    results = interpret(
        program,
        [_Number(each) for each in inputs],
        _apply,
        lambda value, atom: _Number(value),
        lambda call: not has_own_derivative(call),
    )
    return [exact if rounded is None else rounded for exact, rounded in results]


def _apply(equation: JaxprEqn, operands: list[_Number]) -> list[_Number]:
    name = equation.primitive.name
    results = apply_equation(equation, *(each.exact for each in operands))
    large = [each for each in operands if each.rounded is not None]
    grows = name in _GROWING and results[0].dtype == count_dtype()
    if not grows and not (large and name in _MOVING | _READING_SIZE):
        return [_Number(each) for each in results]

    exact, rounded = results[0], _in_floats(equation, operands)
    if name in _READING_SIZE:
        all_fit = jnp.array([jnp.all(real(each.exact) == each.rounded) for each in large]).all()
        exact = jnp.where(all_fit, exact, rounded.astype(exact.dtype))
    if exact.dtype != count_dtype():
        return [_Number(exact)]
    # Rounding moves a number that fits by far less than this, and wrapping by far more.
    fits = jnp.abs(rounded - real(exact)) < jnp.iinfo(exact.dtype).max >> 15
    return [_Number(exact, jnp.where(fits, real(exact), rounded))]


def _in_floats(equation: JaxprEqn, operands: list[_Number]) -> Array:
    floats = [real(exact) if rounded is None else rounded for exact, rounded in operands]
    indices = _INDEX_OPERANDS.get(equation.primitive.name, slice(0))
    floats[indices] = [each.exact for each in operands[indices]]
    settings = dict(equation.params)
    for key in ("new_dtype", "preferred_element_type"):
        if settings.get(key) is not None and settings[key] == count_dtype():
            settings[key] = real_dtype()
    if "precision" in settings:
        settings["precision"] = lax.Precision.HIGHEST, lax.Precision.HIGHEST
    return equation.primitive.bind(*floats, **settings)
