"""What the master equation gives: distributions, and passage times."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._arguments import AxesLike
from ..._errors import JaxtaufeError, unknown_name
from ..._jaxpr.scopes import Scope
from .conditions import row_test

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGEST_MARGINAL = 3e8
_MOST_ROWS_SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """The law of the counts and the discrete environments, stationary or at given times.

    Every array has a leading `time` axis, unless the law is stationary.
    """

    _name: str
    species: tuple[str, ...]
    times: np.ndarray | None
    """None if the law is stationary."""
    counts: np.ndarray
    """[state, species]"""
    probabilities: np.ndarray
    """[time, state], or [state] if the law is stationary."""
    grid_error: float
    """An estimate of the error from the grid of a continuous environment, or else zero.

    It is the largest of the total variation and the relative errors of the means and variances.
    """
    warnings: tuple[str, ...]
    _edge: np.ndarray
    _environments: Mapping[str, tuple[Sequence[Hashable], np.ndarray]]
    """The labels of each discrete environment, and the number of its label in each state."""
    _parameters: Mapping[str, Any] | None = None

    @property
    def mean(self) -> xr.DataArray:
        return self._labelled("mean", self.probabilities @ self.counts, species=self.species)

    @property
    def variance(self) -> xr.DataArray:
        variances = moments(self.counts, self.probabilities)[1]
        return self._labelled("variance", variances, species=self.species)

    @property
    def covariance(self) -> xr.DataArray:
        matrices = []
        for law in np.atleast_2d(self.probabilities):
            centred = self.counts - law @ self.counts
            matrices.append((centred.T * law) @ centred)
        values = matrices[0] if self.times is None else matrices
        return self._labelled("covariance", values, species=self.species, other=self.species)

    @property
    def edge_probability(self) -> xr.DataArray:
        """The most probability, so far, in states that have a jump across a bound."""
        return self._labelled("edge_probability", self._edge)

    def marginal(self, *names: str) -> xr.DataArray:
        """The joint law of these species and discrete environments, with one axis for each."""
        known = [*self.species, *self._environments]
        if not all(isinstance(name, str) for name in names) or not 0 < len(set(names)) == len(
            names
        ):
            raise JaxtaufeError(
                f"Give one or more different names, as in marginal({known[0]!r}), not {names!r}."
            )
        axes: dict[str, Any] = {}
        positions = []
        for name in names:
            if name in self.species:
                count = self.counts[:, self.species.index(name)]
                axes[name], position = range(count.min(), count.max() + 1), count - count.min()
            elif name in known:
                axes[name], position = self._environments[name]
            else:
                raise unknown_name("species or discrete environment", name, known)
            positions.append(position)
        shape, laws = tuple(map(len, axes.values())), np.atleast_2d(self.probabilities)
        if (size := math.prod(shape) * len(laws)) > _LARGEST_MARGINAL:
            raise JaxtaufeError(
                f"This marginal would have {size:,} entries. Name fewer species, or read "
                "`counts` and `probabilities`, which hold only the states that occur."
            )
        cells = np.ravel_multi_index(tuple(positions), shape)
        table = np.stack([np.bincount(cells, law, math.prod(shape)) for law in laws])
        if "time" in axes and self.times is not None:
            axes = {"time_" if name == "time" else name: axis for name, axis in axes.items()}
        values = table.reshape(*self.probabilities.shape[:-1], *shape)
        return self._labelled("probability", values, **axes)

    def probability(self, condition: Callable[[Scope], ArrayLike]) -> xr.DataArray:
        """That `condition` holds, which is a function of the counts as for `first_passage`."""
        holds = row_test(condition, self.species, self._parameters or {})(self.counts)
        return self._labelled("probability", self.probabilities @ holds)

    def to_xarray(self) -> xr.Dataset:
        """The moments, and the whole law as a list of states."""
        variables = {
            "probability": (("time", "state")[self.times is None :], self.probabilities),
            "counts": (("state", "species"), self.counts),
            **{
                f"environment_{name}": ("state", np.array(labels)[numbers])
                for name, (labels, numbers) in self._environments.items()
            },
        }
        summaries = self.mean, self.variance, self.covariance, self.edge_probability
        return xr.Dataset(
            {**{each.name: each for each in summaries}, **variables}, attrs=_attributes(self)
        )

    def plot(self, species: str | Sequence[str] | None = None, *, ax: AxesLike = None) -> "Figure":
        """Each species' marginal: as a curve, or as a map over time if there are many times."""
        from ..common.figures import chosen_names
        from .plot import plot_distribution

        marginals = {name: self.marginal(name) for name in chosen_names(species, self.species)}
        return plot_distribution(self._name, marginals, self.times, ax)

    def __repr__(self) -> str:
        if self.times is None:
            when = "Stationary distribution"
        elif len(self.times) == 1:
            when = f"Distribution at t={self.times[0]:g}"
        else:
            when = f"Distribution at {len(self.times)} times up to t={self.times[-1]:g}"
        means, variances = moments(self.counts, np.atleast_2d(self.probabilities)[-1])
        corner = "" if self.times is None or len(self.times) == 1 else "at the end"
        width = max(map(len, [corner, *self.species]))
        lines = [
            f"{when} of {self._name}, on {len(self.counts):,} states",
            f"  {corner:{width}}  {'mean':>12}  {'variance':>12}",
        ]
        for row in list(zip(self.species, means, variances, strict=True))[:_MOST_ROWS_SHOWN]:
            lines.append(f"  {row[0]:{width}}  {row[1]:12.6g}  {row[2]:12.6g}")
        if len(self.species) > _MOST_ROWS_SHOWN:
            lines.append(f"  and {len(self.species) - _MOST_ROWS_SHOWN} more")
        return "\n".join([*lines, *_footer(self, float(self._edge.max()))])

    def _labelled(self, name: str, values: ArrayLike, /, **axes: ArrayLike) -> xr.DataArray:
        axes = axes if self.times is None else {"time": self.times, **axes}
        coords = {key: np.array(axis) for key, axis in axes.items()}
        return xr.DataArray(values, coords=coords, dims=list(axes), name=name)


@dataclass(frozen=True, eq=False, repr=False)
class PassageTime:
    """The time from the initial counts until a condition first holds."""

    _name: str
    mean: float
    """Infinite unless the condition is certain to be met."""
    probability: float
    """That the condition is ever met."""
    edge_probability: float
    """The share of the time, or of the arrivals, in states that have a jump across a bound."""
    grid_error: float
    """An estimate of the relative error from the grid of a continuous environment, or else zero."""
    warnings: tuple[str, ...]
    survival: xr.DataArray | None
    """The probability that the condition has not yet held, at the `times` that were asked for."""

    def to_xarray(self) -> xr.Dataset:
        names = "mean", "probability", "edge_probability", "survival"
        found = {name: value for name in names if (value := getattr(self, name)) is not None}
        return xr.Dataset(found, attrs=_attributes(self))

    def plot(self, *, ax: AxesLike = None) -> "Figure":
        """The survival curve."""
        from .plot import plot_survival

        if self.survival is None:
            raise JaxtaufeError(
                "There is no survival curve to plot. Give `times` to first_passage."
            )
        return plot_survival(self._name, self.survival, self.mean, ax)

    def __repr__(self) -> str:
        lines = [f"First passage of {self._name}: mean time {self.mean:.6g}"]
        if self.mean == math.inf:
            lines.append(f"  probability that the condition is ever met: {self.probability:.6g}")
        return "\n".join([*lines, *_footer(self, self.edge_probability)])


def moments(counts: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the variances [..., species] under `probabilities[..., state]`."""
    means = probabilities @ counts
    pairs = zip(np.atleast_2d(probabilities), np.atleast_2d(means), strict=True)
    return means, np.reshape([law @ (counts - mean) ** 2 for law, mean in pairs], means.shape)


def _footer(result: Distribution | PassageTime, edge: float) -> list[str]:
    lines = [f"  probability at the edge: {edge:.2g}"]
    if result.grid_error:
        lines.append(f"  error from the environment's grid: about {result.grid_error:.1g}")
    return [*lines, *(f"  warning: {message}" for message in result.warnings)]


def _attributes(result: Distribution | PassageTime) -> dict[str, Any]:
    return {
        "model": result._name,
        "method": "master equation",
        "grid_error": result.grid_error,
        "warnings": "\n".join(result.warnings),
    }
