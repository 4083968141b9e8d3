"""First-passage times as a density and a survival curve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import beta

from ..._arguments import AxesLike
from ..common.figures import panels

_POINTS, _MOST_BINS = 1000, 60


class Passages(NamedTuple):
    times: np.ndarray
    """Infinite for a replica that did not arrive by `t_max`."""
    t_max: float
    dt: float | None
    survival: Callable[[np.ndarray], np.ndarray]

    @property
    def missing(self) -> int:
        return int(np.isinf(self.times).sum())


def plot_passage(passage: Passages, title: str, ax: AxesLike) -> Figure:
    figure, (left, right) = panels(2, ax, title=title)
    end = passage.t_max if passage.missing else float(passage.times.max()) or 1.0
    if left is not right:
        _draw_density(left, passage, end)
    _draw_survival(right, passage, end)
    return figure


def _draw_density(ax: Axes, passage: Passages, end: float) -> None:
    times = passage.times[np.isfinite(passage.times)]
    width = end / np.clip(int(np.sqrt(len(times))), 5, _MOST_BINS)
    if passage.dt is not None:
        # Times lie on the steps, so every bin must hold the same number of them.
        width = passage.dt * np.ceil(width / passage.dt)
    edges = width * np.arange(np.ceil(end / width) + 1)
    bins = np.clip(np.ceil(times / width - 1e-6).astype(int) - 1, 0, len(edges) - 2)
    # Of all replicas, so that the area is the share that arrived.
    density = np.bincount(bins, minlength=len(edges) - 1) / (len(passage.times) * width)
    ax.stairs(density, edges, fill=True, alpha=0.6)
    if passage.missing:
        note = f"{passage.missing} of {len(passage.times)} did not arrive"
        ax.set_title(note, loc="right", fontsize="small")
    else:
        ax.axvline(times.mean(), color="0.2", linestyle="--", label=f"mean {times.mean():.4g}")
        ax.legend(frameon=False)
    ax.set(xlabel="first-passage time", ylabel="density", xlim=(0, edges[-1]), ylim=(0, None))


def _draw_survival(ax: Axes, passage: Passages, end: float) -> None:
    t, total = np.linspace(0, end, _POINTS), len(passage.times)
    share = passage.survival(t)
    left = np.maximum(share * total, 0)
    # Jeffreys's interval, which stays sound where few replicas are left.
    lower, upper = beta.interval(0.95, left + 0.5, total - left + 0.5)
    (line,) = ax.step(t, share, where="post", linewidth=2)
    ax.fill_between(t, lower, upper, step="post", color=line.get_color(), alpha=0.22, linewidth=0)
    bottom = max(share.min(), 1 / total) / 2
    ax.set(xlabel="time", ylabel="share not yet arrived", xlim=(0, end), ylim=(bottom, 1.1))
    ax.set_yscale("log")
