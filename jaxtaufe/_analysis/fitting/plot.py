"""A fitted model against its data, and the optimiser's way there."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..common.figures import MOST_PANELS, panels

_MOST_LABELS = 10


def plot_fit(comparison: pd.DataFrame, history: pd.DataFrame, title: str) -> Figure:
    groups = list(comparison.groupby(["name", "statistic"], sort=False))[: MOST_PANELS - 2]
    figure, axes = panels(len(groups) + 2, title=title)
    for ((name, statistic), rows), panel in zip(groups, axes, strict=False):
        if statistic == "share":
            last = rows["time"].max()
            _draw_comparison(panel, rows[rows["time"] == last], "level")
            panel.set(xlabel=name, ylabel=f"share above, at t={last:g}")
        else:
            _draw_comparison(panel, rows, "time")
            panel.set(xlabel="time", ylabel=f"{statistic} of {name}")
    axes[0].legend(frameon=False)
    _draw_loss(axes[-2], history.iloc[:, 0])
    _draw_values(axes[-1], history.iloc[:, 1:])
    return figure


def _draw_comparison(ax: Axes, rows: pd.DataFrame, x: str) -> None:
    ax.plot(rows[x], rows["data"], "o", color="0.25", markersize=4, label="data", zorder=3)
    ax.plot(rows[x], rows["model"], "_-" if len(rows) == 1 else "-", linewidth=2, label="model")


def _draw_loss(ax: Axes, losses: pd.Series) -> None:
    ax.plot(losses, color="0.25", linewidth=1)
    # Near its minimum the estimate of the loss falls on both sides of zero.
    ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(losses.abs().median() or 1)))
    ax.set(xlabel="step", ylabel="loss")


def _draw_values(ax: Axes, values: pd.DataFrame) -> None:
    is_positive = bool((values > 0).all(axis=None))
    ax.plot(values, label=list(values) if values.shape[1] > 1 else values.columns[0])
    ax.set(xlabel="step", ylabel="value", yscale="log" if is_positive else "linear")
    if values.shape[1] <= _MOST_LABELS:
        ax.legend(frameon=False)
