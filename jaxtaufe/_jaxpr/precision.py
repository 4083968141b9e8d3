"""The floating-point and integer types in force."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import JaxtaufeError


def real_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def count_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)


def real(value: Any) -> Array:
    return jnp.asarray(value, real_dtype())


def nearest_whole(value: Array) -> Array:
    """For |value| < 2**22. Adding a large number rounds it, in fewer instructions than a cast."""
    shift = np.array(1.5 * 2 ** np.finfo(value.dtype).nmant, value.dtype)
    return lax.bitcast_convert_type(value + shift, count_dtype()) - shift.view(count_dtype())


def largest_count() -> int:
    """The most that a count may reach. The margin lets float arithmetic see an overflow coming."""
    return 2_140_000_000 if count_dtype() == np.int32 else 2**53


def dtype_name(dtype: Any) -> str:
    """ "float32" or "float64", from any way of naming them."""
    try:
        name = "float32" if dtype is None else np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise JaxtaufeError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
    return name


def precision(dtype: str) -> AbstractContextManager[Any]:
    """Compute in `dtype` on this thread, whatever the global setting is."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # It moved in JAX 0.8.
    return home.enable_x64(dtype == "float64")
