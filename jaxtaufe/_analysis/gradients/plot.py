"""Derivatives by rank, with their errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..._arguments import AxesLike, whole_number
from ..._errors import JaxtaufeError
from ..common.figures import panels

_ROW_INCHES = 0.26


def plot_ranking(
    rows: list[dict[str, Any]],
    shape: tuple[int, ...],
    statistic: str,
    title: str,
    entry: int | Sequence[int] | None,
    log: bool,
    top: int,
    ax: AxesLike,
) -> Figure:
    """`rows` are those of the result's table, for an observable of this `shape`."""
    entry = _checked_entry(entry, shape)
    slope, error = ("log_gradient", "log_stderr") if log else ("gradient", "stderr")
    rows = [row for row in rows if row["entry"] == entry]
    if not np.isfinite([row[slope] for row in rows]).all():
        raise JaxtaufeError(
            f"These derivatives of the {statistic} are not defined, since they divide by "
            "zero. For a mean or a variance of zero, use log=False."
        )
    shown = sorted(rows, key=lambda row: -abs(row[slope]))[: whole_number("top", top, 1)]
    slopes, errors = (np.array([row[key] for row in shown]) for key in (slope, error))

    figure, (panel,) = panels(1, ax, title=title)
    if ax is None:
        figure.set_figheight(max(2.4, 1.3 + _ROW_INCHES * len(shown)))
    # A derivative that cannot be told from zero is grey.
    colors = np.where(np.abs(slopes) <= 2 * errors, "0.75", np.where(slopes > 0, "C0", "C1"))
    places = np.arange(len(shown))
    panel.barh(places, slopes, xerr=2 * errors, color=colors, error_kw={"lw": 1, "capsize": 2})
    panel.axvline(0, color="0.2", linewidth=0.8)
    panel.set_yticks(places, [row["parameter"] for row in shown], parse_math=False)
    panel.set_ylim(len(shown) - 0.4, -0.6)
    what = statistic + (f" of entry {list(entry)}" if entry else "")
    label = f"d log({what}) / d log(parameter)" if log else f"d({what}) / d(parameter)"
    panel.set_xlabel(f"{label}, ± 2 standard errors")
    if len(shown) < len(rows):
        panel.set_ylabel(f"the largest {len(shown)} of {len(rows)}")
    return figure


def _checked_entry(entry: int | Sequence[int] | None, shape: tuple[int, ...]) -> tuple[int, ...]:
    index = (-1,) * len(shape) if entry is None else tuple(np.atleast_1d(entry))
    if len(index) != len(shape):
        raise JaxtaufeError(f"entry must pick one number of an observable of shape {shape}.")
    return tuple(
        whole_number("entry", i, -size, size - 1) % size
        for i, size in zip(index, shape, strict=True)
    )
