"""What all plots share: panels, bands, and saving."""

import math
from collections.abc import Sequence

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from ..._arguments import AxesLike
from ..._errors import JaxtaufeError, unknown_name, warn
from ..._storage.atomic import atomic_write, checked_suffix
from ..._storage.paths import PathLike
from ..._storage.suffixes import IMAGES

MOST_PANELS = 12
_PANEL_INCHES = (4.4, 3.0)


class _Figure(Figure):
    def _repr_html_(self) -> str | None:
        # A notebook would show the figure twice: as a cell's value, and as an open figure.
        if "inline" in matplotlib.get_backend():
            plt.close(self)
        return super()._repr_html_()


def panels(
    count: int, ax: AxesLike = None, *, title: str | None = None, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    """A new figure with `count` panels, or the user's own `ax`: one Axes, or one for each panel."""
    if ax is not None:
        given = list(np.ravel(np.asarray(ax)))
        if len(given) not in (1, count) or not all(isinstance(each, Axes) for each in given):
            raise JaxtaufeError(f"ax must be one Matplotlib Axes, or {count}: one for each panel.")
        return given[0].figure, given * (count // len(given))
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    size = (max(_PANEL_INCHES[0] * columns, 6), _PANEL_INCHES[1] * rows + 0.3)
    figure = plt.figure(figsize=size, layout="constrained", FigureClass=_Figure)
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    if title:
        figure.suptitle(title, fontsize="medium", parse_math=False, wrap=True)
    return figure, axes


def chosen_names(wanted: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    """The species to draw. By default all, up to as many as stay readable."""
    if wanted is None:
        if len(known) > MOST_PANELS:
            warn(
                f"The plot shows the first {MOST_PANELS} of {len(known)} species. Name the ones "
                "that you want to see."
            )
        return list(known[:MOST_PANELS])
    names = list(wanted) if isinstance(wanted, list | tuple | np.ndarray) else [wanted]
    for name in names or [wanted]:
        if name not in known:
            raise unknown_name("species", name, known)
    return [str(name) for name in names]


def draw_band(
    ax: Axes,
    x: ArrayLike,
    middle: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    color: ColorType,
    label: str | None = None,
) -> None:
    """A line in a shaded band, or a point with an error bar if there is only one."""
    if np.size(x) == 1:
        ax.vlines(x, lower, upper, color=color, alpha=0.4, linewidth=6)
        ax.plot(x, middle, "o", color=color, label=label)
        return
    ax.fill_between(x, lower, upper, color=color, alpha=0.22, linewidth=0)
    ax.plot(x, middle, color=color, linewidth=2, label=label, zorder=3)
    ax.margins(x=0)


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write the figure atomically, in the format that the extension names."""
    suffix = checked_suffix(path, IMAGES, "a picture")
    with atomic_write(path) as draft:
        figure.savefig(draft, format=suffix[1:], dpi=150)
