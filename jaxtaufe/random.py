"""The engine's loop-free samplers, for use with ordinary JAX keys."""

import math as _math
from typing import Any as _Any

import jax as _jax
import jax.numpy as _jnp
import numpy as _np

from . import _arguments, _errors
from ._jaxpr import precision as _precision
from ._random import quantiles as _quantiles
from ._random import threefry as _threefry

__all__ = ["normal", "poisson"]


def poisson(key: _jax.Array, means: _Any) -> _jax.Array:
    """One Poisson draw for each entry of `means`.

    A mean that is negative, NaN or too large for the integer type is an error. Under `jit`, where
    nothing can be raised, its draw is -1.
    """
    largest = _precision.largest_count()
    if not _arguments.is_traced(means):
        checked = _arguments.real_array("Poisson means", means)
        wrong = (checked < 0) | (checked > largest)
        if wrong.any():
            raise _errors.JaxtaufeError(
                f"Poisson means must be from 0 to {largest:.3g}, not {checked[wrong][0]:g}."
            )
    return _poisson(_key_words(key), _precision.real(means))


def normal(key: _jax.Array, shape: tuple[int, ...] = ()) -> _jax.Array:
    """Standard normal draws. None lies beyond 6.34, the quantile of 2**-33."""
    return _normal(_key_words(key), tuple(_np.atleast_1d(shape).tolist()))


def _key_words(key: _jax.Array) -> _jax.Array:
    try:
        words = _jax.random.key_data(key)
    except (TypeError, ValueError):
        words = None
    if words is None or words.shape != (2,):
        raise _errors.JaxtaufeError(
            f"key must be one Threefry key, such as jax.random.key(0), not {key!r}."
        )
    return words


def _words(key: _jax.Array, shape: tuple[int, ...]) -> _jax.Array:
    # A constant of our own keeps these bits apart from what jax.random makes of the same key.
    zero = _jnp.zeros((), _jnp.uint32)
    own_key = _threefry.threefry((key[0], key[1]), (~zero, ~zero), _threefry.FULL_ROUNDS)
    entry = _jnp.arange(_math.prod(shape), dtype=_jnp.uint32).reshape(shape)
    return _threefry.threefry(own_key, (entry, zero), _threefry.FAST_ROUNDS)[1]


@_jax.jit
def _poisson(key: _jax.Array, means: _jax.Array) -> _jax.Array:
    in_range = (means >= 0) & (means <= _precision.largest_count())
    return _jnp.where(in_range, _quantiles.poisson(_words(key, means.shape), means), -1)


_normal = _jax.jit(lambda key, shape: _quantiles.normal(_words(key, shape)), static_argnums=1)
