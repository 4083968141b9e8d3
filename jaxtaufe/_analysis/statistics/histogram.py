"""Histograms in one or two dimensions, and the quantiles that follow from them."""

import builtins
import math
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arguments import real_array
from ..._errors import JaxtaufeError
from ..._jaxpr.digest import digest
from .bins import BinAxis, edges_for, make_axis
from .fold import Fold, Request, Setting, Total, dataset, fold_class
from .jackknife import influence, standard_error
from .observables import Observables, labelled, observe
from .samples import GROUPS, Samples

if TYPE_CHECKING:
    import xarray as xr

_NOTICEABLE = 0.01
_MOST_CELLS = 2**24
_Z = 1.96
_TAKEN = {"time", "group", "observable", "level", "counts", "samples", "influence"}
_SHARES = ("probability", "outside", "below", "above")
_TAKEN |= {name + end for name in (*_SHARES, "quantiles") for end in ("", "_stderr")}


@dataclass(frozen=True, eq=False)
class Histogram(Request):
    """The `counts` and `probability` of each bin, what fell `outside`, and `quantiles`.

    Args:
        observables: One or two species or functions, as for `Moments`.
        bins: `range(0, 200)` for one bin for each of those whole numbers; or the edges; or the
            number of equal bins in `range`. For two observables, a pair of those.
        range: (low, high), if `bins` is a number. For two observables, a pair of those.
        pooled: Count all times after the burn-in together. If false, each time has its own.
        quantiles: The levels of the quantiles to report.
    """

    observables: Any
    bins: Any
    _: KW_ONLY
    range: Any = None
    pooled: bool = True
    quantiles: Any = (0.025, 0.25, 0.5, 0.75, 0.975)

    def _bind(self, setting: Setting) -> Fold:
        named = labelled(self.observables, setting.job.model)
        if len(named) > 2:
            raise JaxtaufeError(f"A histogram has one or two observables, not {len(named)}.")
        if clash := _TAKEN & set(named):
            raise JaxtaufeError(
                f"A histogram's result uses the name {min(clash)!r} itself. Give the observable "
                "another, as in {'x': …}."
            )
        levels = np.atleast_1d(real_array("quantiles", self.quantiles))
        if levels.ndim > 1 or ((levels <= 0) | (levels >= 1)).any():
            raise JaxtaufeError(f"quantiles must lie between 0 and 1, not {self.quantiles!r}.")
        bins, limits = self._for_each_axis(len(named))
        edges = tuple(map(edges_for, named, bins, limits))
        observed = tuple(observe({key: each}, setting.job.model) for key, each in named.items())
        axes = tuple(make_axis(each, one.dtype) for each, one in zip(edges, observed, strict=True))
        if (cells := math.prod(axis.cells for axis in axes)) > _MOST_CELLS:
            raise JaxtaufeError(f"A histogram of {cells} bins is too large. Use wider ones.")
        return _Histogram(observed, axes, edges, levels, bool(self.pooled))

    def _for_each_axis(self, count: int) -> tuple[Any, Any]:
        if count == 1:
            return [self.bins], [self.range]
        is_shared = isinstance(self.bins, builtins.range) or not hasattr(self.bins, "__len__")
        bins = [self.bins] * 2 if is_shared else self.bins
        limits = [None] * 2 if self.range is None else self.range
        if len(bins) != 2 or not hasattr(limits, "__len__") or len(limits) != 2:
            raise JaxtaufeError(
                "For two observables give a pair of bins, as in bins=(range(80), range(0, 3000, "
                "20)), or bins=(40, 60) with range=((0, 80), (0, 3000))."
            )
        return bins, limits


@fold_class("axes", "edges", "levels")
class _Histogram(Fold):
    """A total has `counts`, which are [group, cell…] if pooled and [time, cell…] if not."""

    kind = "histogram"
    each: tuple[Observables, ...]
    axes: tuple[BinAxis, ...]
    edges: tuple[np.ndarray, ...]
    levels: np.ndarray
    pooled: bool

    @property
    def observed(self) -> tuple[Observables, ...]:
        return self.each

    def settings(self) -> dict[str, Any]:
        bins = [[each[0], each[-1], len(each) - 1, digest(each)] for each in self.edges]
        return {"pooled": self.pooled, "bins": bins}

    def total_size(self, setting: Setting) -> int:
        copies = GROUPS if self.pooled else len(setting.job.schedule.times)
        return copies * math.prod(axis.cells for axis in self.axes)

    def update(self, memory: Any, samples: Samples) -> tuple[Any, Any]:
        shape = (
            samples.groups if self.pooled else len(samples.rows.times),
            *(axis.cells for axis in self.axes),
        )
        if math.prod(shape) >= 2**31:
            raise JaxtaufeError("The histograms of all times are too large. Use wider bins.")

        def add(row: Array, counts: Array) -> Array:
            cell = samples.group_of_lane if self.pooled else row
            for axis, observable in zip(self.axes, self.each, strict=True):
                cell = cell * axis.cells + axis.cell_of(observable.at(samples, row)[0])
            return counts.at[cell].add(samples.is_real.astype(jnp.int32), mode="promise_in_bounds")

        return memory, samples.each_row(add, jnp.zeros(math.prod(shape), jnp.int32)).reshape(shape)

    def read(self, sums: Any) -> Total:
        return {"counts": sums}

    def finish(self, total: Total, setting: Setting) -> "xr.Dataset":
        labels = [each.labels[0] for each in self.each]
        counts, lead = total["counts"], () if self.pooled else ("time",)
        if self.pooled:
            # The cases of the jackknife take the place of the times.
            groups = counts[: setting.groups]
            everything = groups.sum(axis=0, keepdims=True)
            counts = np.concatenate([everything, *[everything - groups] * (len(groups) > 1)])
        inside = counts[:, 1:-2] if len(labels) == 1 else counts[:, 1:-2, 1:-2]
        samples = counts.reshape(len(counts), -1).sum(axis=1)
        marginals = [counts] if len(labels) == 1 else [counts.sum(axis=2), counts.sum(axis=1)]
        amounts: tuple[tuple[list[str], np.ndarray], ...] = (
            (labels, inside),
            ([], samples - inside.reshape(len(counts), -1).sum(axis=1)),
            (["observable"], np.stack([each[:, 0] for each in marginals], axis=1)),
            (["observable"], np.stack([each[:, -2] for each in marginals], axis=1)),
        )
        variables: dict[str, Any] = {
            "counts": ((*lead, *labels), inside[0] if self.pooled else inside),
            "samples": ((), samples[0]),
        }
        for name, (dimensions, amount) in zip(_SHARES, amounts, strict=True):
            shares = (amount.T / samples).T
            value, error = self._with_error(shares, setting)
            variables[name] = ((*lead, *dimensions), value)
            variables[f"{name}_stderr"] = ((*lead, *dimensions), error)
            if name == "probability" and self.pooled:
                variables["influence"] = (("group", *labels), influence(shares))

        coordinates: dict[str, Any] = {"observable": labels}
        if self.levels.size:
            found = [self._quantiles(axis, each, setting) for axis, each in enumerate(marginals)]
            for part, name in enumerate(("quantiles", "quantiles_stderr")):
                values = np.stack([each[part] for each in found], axis=-2)
                variables[name] = ((*lead, "observable", "level"), values)
            coordinates["level"] = self.levels
        for label, edges in zip(labels, self.edges, strict=True):
            coordinates[label] = (edges[:-1] + edges[1:]) / 2
            coordinates[f"{label}_lower"] = (label, edges[:-1])
            coordinates[f"{label}_upper"] = (label, edges[1:])
        if not self.pooled:
            coordinates["time"] = setting.job.schedule.times
        independent = setting.groups if self.pooled else setting.job.replicas
        return dataset(variables, coordinates, independent - 1)

    def _with_error(self, shares: np.ndarray, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
        if self.pooled:
            return shares[0], standard_error(shares)
        return shares, np.sqrt(shares * (1 - shares) / (setting.job.replicas - 1 or np.nan))

    def _quantiles(
        self, axis: int, marginal: np.ndarray, setting: Setting
    ) -> tuple[np.ndarray, np.ndarray]:
        """With Woodruff's errors: the error of the distribution function, mapped back."""
        edges = self.edges[axis]
        if self.each[axis].are_counts:
            # Interpolate over the whole numbers that a bin holds, wherever its edges are.
            edges = self.axes[axis].thresholds - 0.5
        cumulative = marginal[:, :-2].cumsum(axis=1) / marginal.sum(axis=1, keepdims=True)
        shown = cumulative[:1] if self.pooled else cumulative
        levels = np.broadcast_to(self.levels, (len(shown), len(self.levels)))
        found = _inverse(shown, edges, levels)
        if self.pooled:
            levels_found = np.stack([np.interp(found[0], edges, each) for each in cumulative])
        else:
            levels_found = levels
        _, error = self._with_error(levels_found, setting)
        # An interval that runs off the bins is judged by the part of it that is on them.
        least = np.nextafter(shown[:, :1], 1)
        low, high = (np.clip(levels + z * error, least, shown[:, -1:]) for z in (-_Z, _Z))
        slope = (_inverse(shown, edges, high) - _inverse(shown, edges, low)) / (high - low)
        spread = np.where(error == 0, 0, error * slope) + 0 * found
        whole = np.ceil(found - 0.5) + 0.0
        is_own_bin = np.isin(whole - 0.5, edges) & np.isin(whole + 0.5, edges)
        found = np.where(is_own_bin & (edges % 1 == 0.5).all(), whole, found)
        return (found[0], spread[0]) if self.pooled else (found, spread)

    def concerns(self, result: "xr.Dataset") -> list[str]:
        share = float(result["outside"].mean())
        if share <= _NOTICEABLE:
            return []
        sides = [
            f"{float(part.mean()):.1%} with {label} {side} {edge:g}"
            for label, edges in zip(result["observable"].values, self.edges, strict=True)
            for side, edge in (("below", edges[0]), ("above", edges[-1]))
            if (part := result[side].sel(observable=label)).any()
        ]
        where = ", ".join(sides) or "they are not numbers"
        return [f"{share:.1%} of the samples fell outside the bins: {where}. Widen the bins."]


def _inverse(cumulative: np.ndarray, edges: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Where [case, edge] first reaches [case, level], or NaN if that is off the bins."""
    reached = np.stack([(cumulative < level[:, None]).sum(axis=1) for level in levels.T], axis=1)
    upper = np.clip(reached, 1, len(edges) - 1)
    before, after = (np.take_along_axis(cumulative, i, axis=1) for i in (upper - 1, upper))
    found = edges[upper] - (after - levels) / (after - before) * np.diff(edges)[upper - 1]
    return np.where(reached == upper, found, np.nan)
