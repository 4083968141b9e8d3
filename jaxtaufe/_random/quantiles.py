"""Turn one 32-bit word into one draw, through the inverse distribution function.

A small word gives a large draw, since floats are densest near zero and the upper tail is where
rare events are. No draw needs a loop, and nearby parameters give nearby draws from one word.
`scripts/fit_sampler.py` derives the coefficients.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from .._jaxpr.fusion import once
from .._jaxpr.precision import nearest_whole, real

# fmt: off
_LOG = (
    -0.101330136, 0.162336805, -0.172471042, 0.198986229, -0.249700704, 0.333351125, -0.500003631,
    0.999999943,
)
_NORMAL = (
    -0.000361300471, 0.00244849786, -0.00446288932, -0.00497045189, 0.0259631457, -0.0188484991,
    -0.044006631, 0.10752622, -0.0841817004, -0.0678214853, 1.81337334, 2.94130481,
)
_REMAINDER = (
    1.81270393e-13, -5.69532304e-13, 1.73520758e-11, 1.47933003e-10, 2.1002529e-09, 2.50475371e-08,
    2.75573457e-07,
)
_LEADING = (
    -2.86555561e-05, 9.28385553e-05, -0.000384944485, 0.00024483912, -0.0139061828, 0.166666667,
)
_CONSTANT = (-0.00087620708, 2.86020537e-06, 0.00166084021, -0.0278800317, 0.333333333)
_INVERSE = (0.00736767971, -0.0200124339)
# fmt: on

# The expansion serves from this mean on, and at any mean for counts beyond the largest summed.
_SMALLEST_EXPANDED_MEAN, _LARGEST_SUMMED_COUNT = 6.0, 10
_BASE_BITS = 9
_ROOT_HALF_BITS, _MANTISSA_BITS = 0x3F3504F3, 23


def uniform(word: Array) -> Array:
    """A draw from (0, 1], with all 32 bits of resolution near zero."""
    return _uniform(_nearer_tail(word))


def exponential(word: Array) -> Array:
    return -_log(uniform(word))


def normal(word: Array) -> Array:
    return _normal(once(_nearer_tail(word)))


def poisson(word: Array, mean: Array) -> Array:
    """A Poisson draw. The caller checks that `mean` is in range."""
    # Copies of the mean in different kernels could round differently, and so disagree on the draw.
    mean, tail = once(real(mean)), once(_nearer_tail(word))
    # Splitting off a round number near the mean keeps every integer reachable beyond 2**24.
    base = nearest_whole(mean * 2.0**-_BASE_BITS) << _BASE_BITS
    is_small = mean < _SMALLEST_EXPANDED_MEAN
    summed, expanded = _summed(_uniform(tail), mean), _expanded(_normal(tail), mean, real(base))
    least = jnp.where(is_small, summed, -real(base))
    is_least = (is_small & (summed < _LARGEST_SUMMED_COUNT)) | (expanded < least)
    return base + nearest_whole(once(jnp.where(is_least, least, expanded)))


def _nearer_tail(word: Array) -> Array:
    """The probability of the nearer tail, at most 1/2, and negated for the lower tail."""
    return (real(lax.bitcast_convert_type(word, jnp.int32)) + 0.5) * 2.0**-32


def _uniform(tail: Array) -> Array:
    return jnp.where(tail > 0, tail, 1 + tail)


def _normal(tail: Array) -> Array:
    """The quantile, by a polynomial in the manner of Giles (2011)."""
    size = jnp.abs(tail)
    depth = jnp.sqrt(4 - _log(4 * size * (1 - size))) - 3
    return _polynomial(_NORMAL, depth) * (jnp.where(tail > 0, 1, -1) - 2 * tail)


def _polynomial(coefficients: Sequence[float | Array], x: Array) -> Array:
    """By the scheme of Estrin (1960), whose products do not wait for one another."""
    terms = list(reversed(coefficients))
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.asarray(terms[0])


def _log(x: Array) -> Array:
    """Of a positive normal float, to float32 accuracy, at half the cost of XLA's general one."""
    bits = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    excess = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float32) - 1
    return real(exponent) * math.log(2) + real(excess * _polynomial(_LOG, excess))


def _summed(upper_tail: Array, mean: Array) -> Array:
    """Count the k up to the largest summed one that have Pr(K ≥ k) > `upper_tail`.

    `left` is (`upper_tail` − Pr(K ≥ k)) · e^mean / mean^k. Going down from the far end, each k
    takes one multiply-add, and nothing cancels.
    """
    remainder = _polynomial(_REMAINDER, mean)
    terms = [1 / math.factorial(k) for k in reversed(range(_LARGEST_SUMMED_COUNT))]
    over_square = upper_tail * _polynomial([remainder, *terms], mean)
    inverse_square = 1 / (mean * mean)
    over_square *= inverse_square
    left = over_square * inverse_square ** (_LARGEST_SUMMED_COUNT // 2 - 1) - remainder
    count = real(left < 0)
    for k, term in zip(reversed(range(1, _LARGEST_SUMMED_COUNT)), terms, strict=False):
        left = left * mean
        if k == 2:
            # For a tiny mean `left` has overflowed, and the larger counts cannot occur.
            left = jnp.where(left < over_square, left, over_square)
        left -= term
        count = jnp.where(left < 0, count + 1, count)
    return count


def _expanded(z: Array, mean: Array, base: Array) -> Array:
    """The draw less `base`, from a normal expansion (Giles 2016) refitted for small means."""
    root = jnp.sqrt(mean)
    inverse = 1 / (root + z / 4)
    # Further down the draw is zero, and the polynomials would turn back up.
    t = z * inverse
    t = jnp.where(t > -1.8, t, -1.8)
    offset = z * (root + z * _polynomial(_LEADING, t)) + _polynomial(_CONSTANT, t)
    offset += _polynomial(_INVERSE, t) * (inverse * inverse)
    return jnp.floor(offset + (mean - base))
