"""Factorials in NumPy or JAX: exact where they fit, and in ratios where they would overflow."""

import itertools
import math
from collections.abc import Sequence
from types import ModuleType

import jax
import numpy as np
from jax import Array

from ..._arguments import Numeric
from ..._jaxpr.precision import real

# Stirling's series has all the digits of float64 from here on.
_LARGE = 16
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def factorial(value: np.ndarray | Array, xp: ModuleType) -> np.ndarray | Array:
    """Γ(value + 1). It is infinite at negative whole numbers, so that X!/(X − 2)! is 0 at X = 1."""
    value = _snapped(value, xp)
    largest = float(np.finfo(value.dtype).max)
    fitting = itertools.takewhile(lambda n: n <= largest, map(math.factorial, itertools.count()))
    table = np.array([*map(float, fitting), math.inf], value.dtype)
    place = xp.where((value >= 0) & (value < len(table)), value, len(table) - 1).astype(int)
    return xp.where(
        value == xp.round(value), xp.asarray(table)[place], xp.exp(_log_factorial(value, xp))
    )


def factorial_ratio(
    above: Sequence[np.ndarray | Array], below: Sequence[np.ndarray | Array], xp: ModuleType
) -> np.ndarray | Array:
    """The product of the factorials of `above`, over that of `below`."""
    tops, bottoms = (math.prod(factorial(each, xp) for each in side) for side in (above, below))
    length = max(len(above), len(below))
    padded = [_snapped(x, xp) for side in (above, below) for x in [*side, *[0.0] * length][:length]]
    stacked = xp.stack(xp.broadcast_arrays(*padded))
    # Like sizes are paired, so that no large logarithms have to cancel.
    pairs = xp.sort(stacked[:length], axis=0), xp.sort(stacked[length:], axis=0)
    by_logarithms = xp.exp(_log_ratio(*pairs, xp).sum(axis=0))
    return xp.where(xp.isfinite(tops) & xp.isfinite(bottoms), tops / bottoms, by_logarithms)


def _snapped(value: Numeric, xp: ModuleType) -> np.ndarray | Array:
    """A concentration times its volume can miss the whole number by rounding."""
    value = np.asarray(value, float) if xp is np else real(value)
    nearest = xp.round(value)
    slack = 3 * np.finfo(value.dtype).eps * xp.abs(nearest)
    return xp.where(xp.abs(value - nearest) <= slack, nearest, value)


def _log_factorial(value: np.ndarray | Array, xp: ModuleType) -> np.ndarray | Array:
    from scipy.special import gammaln

    result = (gammaln if xp is np else jax.lax.lgamma)(value + 1)
    return xp.where(value > -1, result, xp.where(value == xp.round(value), xp.inf, xp.nan))


def _log_ratio(
    first: np.ndarray | Array, second: np.ndarray | Array, xp: ModuleType
) -> np.ndarray | Array:
    """log(first!/second!), by the difference of Stirling's series where both are large."""
    a, b = xp.maximum(first, _LARGE), xp.maximum(second, _LARGE)
    tails = sum(c * (a ** -(2 * k + 1) - b ** -(2 * k + 1)) for k, c in enumerate(_SERIES))
    series = (b + 0.5) * xp.log1p((a - b) / b) + (a - b) * (xp.log(a) - 1) + tails
    plain = _log_factorial(first, xp) - _log_factorial(second, xp)
    return xp.where(xp.minimum(first, second) < _LARGE, plain, series)
