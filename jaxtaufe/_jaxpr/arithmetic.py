"""Scalar arithmetic that is unrolled while tracing, with finite gradients at zero."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .precision import real


def total(terms: Iterable[Any]) -> Array:
    """The sum of `terms`, without the addition of zero that `sum` would trace."""
    listed = list(terms)
    return functools.reduce(operator.add, listed) if listed else real(0)


def safe_sqrt(value: Array) -> Array:
    """The root of the positive part of `value`."""
    is_zero = value <= 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, value)))


def safe_reciprocal(value: Array) -> Array:
    """1 / `value`, and zero at zero."""
    is_zero = value == 0
    return jnp.where(is_zero, 0, 1 / jnp.where(is_zero, 1, value))


def pick(index: Any, options: Sequence[Any]) -> Array:
    """`options[index]`, by selections where the list is short, since those vectorise."""
    if isinstance(index, int):
        return options[index]
    if len(options) > 16:
        return jnp.stack(options)[index]
    chosen = options[0]
    for position, option in enumerate(options[1:], start=1):
        chosen = jnp.where(index == position, option, chosen)
    return chosen


def semidefinite_factor(lower: Sequence[Sequence[Array]]) -> list[dict[int, Array]]:
    """Columns {row: entry} of F with F Fᵀ = C, from the lower triangle `lower[row][column]`.

    This is Cholesky's method, made safe for a singular or slightly indefinite C: no entry may
    spend more variance than its row has left, so the diagonal is always met.
    """
    size = len(lower)
    left = [lower[row][row] for row in range(size)]
    columns: list[dict[int, Array]] = []
    for j in range(size):
        # A pivot at rounding level is noise, and dividing by it would invent correlations.
        noise = 4 * jnp.finfo(left[j].dtype).eps * lower[j][j]
        column = {j: safe_sqrt(jnp.where(left[j] <= noise, 0, left[j]) if j else left[j])}
        for i in range(j + 1, size):
            rest = lower[i][j] - total(earlier[i] * earlier[j] for earlier in columns)
            entry = rest * safe_reciprocal(column[j])
            # The slack keeps rounding in a singular C away from the kink in the gradient.
            fits = entry * entry <= left[i] + 1e-5 * lower[i][i]
            column[i] = jnp.where(fits, entry, jnp.sign(entry) * safe_sqrt(left[i]))
            left[i] = left[i] - column[i] ** 2
        columns.append(column)
    return columns


def contract(subscripts: str, *arrays: Array) -> Array:
    return jnp.einsum(subscripts, *arrays, precision=lax.Precision.HIGHEST)
