"""The look of the figures: one colour and one marker for each method."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from .claims import number
from .lab import Data, pick, where

# The colours are Okabe and Ito's, which stay distinct under colour blindness.
_STYLES = {
    "exact": ("exact", "#222222", ""),
    "gillespie": ("Gillespie", "#0072B2", "s"),
    "gade": ("GADE", "#0072B2", "s"),
    "deed": ("DEED", "#CC79A7", "v"),
    "deed-coarse": ("DEED with Δt = 1/λ", "#E69F00", "x"),
    "lewis": ("Lewis", "#56B4E9", "D"),
    "adiabatic": ("adiabatic limit", "#8A8A8A", "*"),
    "taufe": ("τFE as published", "#D55E00", "o"),
    "taufe2": ("taufe2", "#009E73", "^"),
}


def title(method: str) -> str:
    return _STYLES[method][0]


def colour(method: str) -> str:
    return _STYLES[method][1]


def panels(layout: Sequence[str], width: float, height: float) -> tuple[Figure, dict[Any, Any]]:
    """Panels by letter, from one string of letters for each row."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplot_mosaic("\n".join(layout))
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def heading(ax: Axes, text: str) -> None:
    ax.set_title(f"({ax.get_label()}) {text}", loc="left", size=10)


def line(ax: Axes, method: str, x: ArrayLike, y: ArrayLike, **changes: Any) -> None:
    ax.plot(x, y, **{"color": colour(method), "label": title(method), "lw": 1.2, **changes})


def points(
    ax: Axes,
    method: str,
    x: ArrayLike,
    y: ArrayLike,
    errors: ArrayLike | None = None,
    **changes: Any,
) -> None:
    look: Data = {
        "marker": _STYLES[method][2],
        "ms": 4.5,
        "mfc": "none",
        "mew": 1,
        "ls": "",
        "lw": 1,
    }
    ax.errorbar(x, y, errors, color=colour(method), label=title(method), **look | changes)


def legend(figure: Figure) -> None:
    """One legend above all panels."""
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    order = [each[0] for each in _STYLES.values()]
    labels = sorted(entries, key=lambda x: order.index(x) if x in order else len(order))
    handles = [entries[label] for label in labels]
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)


def centres(edges: ArrayLike) -> np.ndarray:
    return (np.asarray(edges)[:-1] + np.asarray(edges)[1:]) / 2


def note_divergences(ax: Axes, against: str, divergences: Mapping[str, Data]) -> None:
    texts = [(f"JSD to {against}", colour("exact"))]
    texts += [(number(each["value"], 2), colour(method)) for method, each in divergences.items()]
    for row, (text, shade) in enumerate(texts):
        place: Data = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(text, (1, 1), (0, -10 - 11 * row), ha="right", color=shade, size=8.5, **place)


def law_panel(ax: Axes, rows: list[Data], lam: float, name: str) -> None:
    """The densities of one observable, from the rows of `stationary_laws`."""
    exact = pick(rows, lam=lam, method="exact")
    edges = exact["edges"][name]
    x, widths, divergences = centres(edges), np.diff(edges), {}
    line(ax, "exact", x, exact["law"][name] / widths, zorder=3)
    sampled = [row for row in where(rows, lam=lam) if row is not exact]
    for shift, row in enumerate(sampled):
        # The markers alternate, so that none hides another.
        marked = slice(shift, None, len(sampled))
        points(ax, row["method"], x[marked], (row["law"][name] / widths)[marked])
        if "to_gillespie" in row:
            divergences[row["method"]] = row["to_gillespie"][name]
    note_divergences(ax, "Gillespie", divergences)
    heading(ax, f"λ = {lam:g}")
    ax.set(xlabel=name, ylabel="probability", xlim=(edges[0], edges[-1]))
    ax.set_ylim(0, 1.12 * ax.get_ylim()[1])
    ax.locator_params(nbins=5)


def time_panels(rows: list[Data], printed: Mapping[str, Mapping[float, float]]) -> Figure:
    figure, axes = panels(["ab"], 9, 3.6)
    for method in dict.fromkeys(row["method"] for row in rows):
        own = where(rows, method=method)
        lambdas = [row["lam"] for row in own]
        points(axes["b"], method, lambdas, [row["seconds"][0] for row in own], ls="-")
        if theirs := printed.get(method):
            points(axes["a"], method, list(theirs), list(theirs.values()), ls="-")
    axes["b"].sharey(axes["a"])
    for ax, text in zip(axes.values(), ("The paper", "Measured"), strict=True):
        heading(ax, text)
        ax.set(xlabel="λ", ylabel="seconds for one path to t = 1000", yscale="log")
        lambda_axis(ax, lambdas)
        ax.grid(axis="y", alpha=0.25)
    axes["a"].autoscale(axis="y")
    legend(figure)
    return figure


def plain_ticks(axis: Axis) -> None:
    """For a logarithmic axis that spans few decades."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def lambda_axis(ax: Axes, lambdas: Sequence[float]) -> None:
    ax.set_xscale("log")
    ax.set_xticks(lambdas, [f"{lam:g}" for lam in lambdas])
    ax.set_xticks([], minor=True)
