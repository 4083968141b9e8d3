"""Plots of the master equation's results."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._arguments import AxesLike
from ..common.figures import panels

_MOST_CURVES = 6
# Counts that are this much less likely than the mode are left out of view.
_UNSEEN = 1e-4


def plot_distribution(
    model: str, marginals: Mapping[str, xr.DataArray], times: np.ndarray | None, ax: AxesLike
) -> Figure:
    kind = "stationary distribution" if times is None else "distribution"
    figure, axes = panels(len(marginals), ax, title=f"{model}: exact {kind}")
    is_shared = len(set(axes)) < len(axes)
    for (name, marginal), panel in zip(marginals.items(), axes, strict=True):
        table = np.atleast_2d(marginal.values)
        seen = np.flatnonzero((table > _UNSEEN * table.max(axis=1, keepdims=True)).any(axis=0))
        shown = slice(seen[0], seen[-1] + 1)
        counts, table = marginal[marginal.dims[-1]].values[shown], table[:, shown]
        if times is not None and len(times) > _MOST_CURVES:
            mean = marginal.values @ marginal[marginal.dims[-1]].values
            if not is_shared:
                _draw_map(panel, times, counts, table)
            panel.plot(times, mean, color=None if is_shared else "C1", label=f"mean of {name}")
            panel.set(xlabel="time", ylabel="count" if is_shared else name)
        else:
            moments = [""] if times is None else [f"t = {time:g}" for time in times]
            for moment, row in zip(moments, table, strict=True):
                label = ", ".join(filter(None, [name * is_shared, moment])) or "exact"
                edges = np.append(counts, counts[-1] + 1) - 0.5
                panel.stairs(row, edges, label=label, linewidth=1.6)
            panel.set(xlabel="count" if is_shared else name, ylabel="probability")
            panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if times is not None or is_shared:
        axes[0].legend(frameon=False)
    return figure


def plot_survival(name: str, survival: xr.DataArray, mean: float, ax: AxesLike) -> Figure:
    figure, (panel,) = panels(1, ax, title=f"{name}: exact first passage")
    times = survival["time"].values
    panel.plot(times, survival.values, marker="o" if len(times) < 10 else None, label="exact")
    if mean < math.inf and times[0] <= mean <= times[-1]:
        panel.axvline(mean, color="0.4", linestyle=":", label=f"mean, {mean:.4g}")
        panel.legend(frameon=False)
    panel.set(xlabel="time", ylabel="probability of no passage yet", ylim=(0, 1.02))
    return figure


def _draw_map(panel: Axes, times: np.ndarray, counts: np.ndarray, table: np.ndarray) -> None:
    # The first laws are spikes, which would take the whole range of colour.
    norm = PowerNorm(0.7, 0, 1.5 * np.median(table.max(axis=1)))
    mesh = panel.pcolormesh(times, counts, table.T, cmap="Blues", norm=norm, rasterized=True)
    panel.set_xlim(times[0], times[-1])
    panel.figure.colorbar(mesh, ax=panel, label="probability", extend="max")
