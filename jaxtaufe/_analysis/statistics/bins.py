"""The bins of one axis of a histogram. A value falls where numpy.histogram would put it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arguments import real_array, whole_number
from ..._errors import JaxtaufeError
from ..._jaxpr.precision import real, real_dtype
from .fold import fold_class

_MOST_BINS = 2**24
# Up to here, arithmetic in float32 is sure to land next to the right bin.
_MOST_EVEN_BINS, _LARGEST_EVEN_EDGE = 2**20, 2**30
# Apart from its bins, an axis has a cell before them, and cells for "above" and for NaN after.
EXTRA_CELLS = 3


def edges_for(label: str, bins: Any, limits: Any) -> np.ndarray:
    what = f"The bins of {label!r}"
    are_given = isinstance(bins, range | list | tuple) or np.ndim(bins) > 0
    if limits is not None and are_given:
        raise JaxtaufeError(f"{what} are given in full, so leave out `range`.")
    if isinstance(bins, range):
        whole_number(f"The number of bins of {label!r}", len(bins), 1, _MOST_BINS)
        edges = bins.start + bins.step * np.arange(len(bins) + 1) - 0.5
    elif are_given:
        edges = real_array(what, bins)
    else:
        count = whole_number(f"The number of bins of {label!r}", bins, 1, _MOST_BINS)
        ends = None if limits is None else real_array(f"The range of {label!r}", limits)
        if ends is None or ends.shape != (2,):
            raise JaxtaufeError(
                f"{what} must be known before the run. Give range=(low, high) with their number, "
                "or their edges, or bins=range(low, high) for one bin for each whole number."
            )
        edges = np.linspace(ends[0], ends[1], count + 1)
    if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise JaxtaufeError(f"{what} need two or more edges that increase, not {edges}.")
    return edges


@fold_class("thresholds", "offset", "scale")
class BinAxis:
    thresholds: Any
    """The least value of the observable's own type in each cell after the first."""
    offset: Any
    scale: Any
    is_even: bool

    @property
    def cells(self) -> int:
        return len(self.thresholds) - 1 + EXTRA_CELLS

    def cell_of(self, values: Array) -> Array:
        thresholds, last = self.thresholds, len(self.thresholds) - 1
        if self.is_even:
            distance = real(jnp.clip(values, thresholds[0], thresholds[-1]) - thresholds[0])
            guess = jnp.clip(((distance + self.offset) * self.scale).astype(jnp.int32), 0, last - 1)
            low, high = (thresholds.at[i].get(mode="promise_in_bounds") for i in (guess, guess + 1))
            cell = guess + (values >= low) + (values >= high)
            cell = jnp.where(values < thresholds[0], 0, cell)
            cell = jnp.where(values >= thresholds[-1], last + 1, cell)
        else:
            cell = jnp.searchsorted(thresholds, values, side="right").astype(jnp.int32)
        return jnp.where(jnp.isnan(values), last + 2, cell)


def make_axis(edges: np.ndarray, dtype: np.dtype) -> BinAxis:
    """The last edge belongs to the last bin."""
    bounds = np.append(edges[:-1], np.nextafter(edges[-1], np.inf))
    if dtype.kind == "i":
        largest = min(np.iinfo(dtype).max, 2**62)
        thresholds = np.clip(np.ceil(bounds), -largest, largest).astype(dtype)
    else:
        with np.errstate(over="ignore"):
            thresholds = bounds.astype(dtype)
        thresholds = np.where(thresholds < bounds, np.nextafter(thresholds, np.inf), thresholds)
        # Devices take a subnormal number for zero.
        thresholds[bounds > 0] = np.maximum(thresholds[bounds > 0], np.finfo(dtype).tiny)
    count = len(edges) - 1
    width = (edges[-1] - edges[0]) / count
    is_even = (
        count <= _MOST_EVEN_BINS
        and width > 1 / _LARGEST_EVEN_EDGE
        and np.abs(edges).max() < _LARGEST_EVEN_EDGE
        and np.abs(edges - np.linspace(edges[0], edges[-1], count + 1)).max() < 0.1 * width
    )
    offset, scale = (thresholds[0] - edges[0], 1 / width) if is_even else (0, 0)
    real_type = real_dtype().type
    return BinAxis(thresholds, real_type(offset), real_type(scale), bool(is_even))
