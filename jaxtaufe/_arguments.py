"""The types of arguments, and checks of plain ones that are made before anything compiles."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from ._errors import JaxtaufeError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Times: TypeAlias = ArrayLike
# Parameters or initial counts by name, with one value for each replica.
Sweep: TypeAlias = Mapping[str, ArrayLike]
DevicesLike: TypeAlias = jax.Device | Sequence[jax.Device] | None
# One Axes for all panels, or one for each. It is quoted, so that Matplotlib is not imported.
AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
# A number or an array, on the host or on a device.
Numeric: TypeAlias = float | np.ndarray | jax.Array
# Arrays in containers that JAX can flatten, which no static type describes.
PyTree: TypeAlias = Any


def is_traced(value: object) -> bool:
    """Whether any part of `value` is being traced by JAX, and so cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def real_array(what: str, value: object) -> np.ndarray:
    """`value` as a new array of finite float64 numbers."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cSUmM" or value is None:
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise JaxtaufeError(f"{what} must be made of real numbers, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise JaxtaufeError(f"{what} must be finite, not {array[~np.isfinite(array)][0]}.")
    return array


def positive_number(what: str, value: object) -> float:
    array = real_array(what, value)
    if array.ndim or isinstance(value, bool) or array <= 0:
        raise JaxtaufeError(f"{what} must be one positive number, not {value!r}.")
    return float(array)


def whole_number(what: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value` as an int. A whole float such as 1e6 is accepted."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise JaxtaufeError(f"{what} must be a whole number such as 0, not a JAX key.")
    number = value.item() if getattr(value, "shape", None) == () else value
    is_whole = isinstance(number, numbers.Integral) or (
        isinstance(number, float) and number.is_integer()
    )
    if not is_whole or isinstance(number, bool) or not least <= number <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise JaxtaufeError(f"{what} must be a whole number {bounds}, not {value!r}.")
    return int(number)


def count_array(what: str, value: object) -> np.ndarray:
    """`value` as int64 counts. Rounding dust, as in 24.999999999999996, is forgiven."""
    array = real_array(what, value)
    nearest = np.rint(array)
    is_dust = np.abs(array - nearest) <= np.clip(1e-12 * nearest, 1e-9, 1e-3)
    wrong = ~is_dust | (nearest < 0) | (nearest > 2**53)
    if wrong.any():
        raise JaxtaufeError(
            f"{what} must be a whole number of molecules from 0 to 2**53, not "
            f"{array[wrong][0]:.12g}. Convert concentrations to counts, and round them."
        )
    return nearest.astype(np.int64)
