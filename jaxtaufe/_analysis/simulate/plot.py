"""Sample paths, with the ensemble's mean and a band of one standard deviation."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..._arguments import AxesLike
from ..common.figures import draw_band, panels
from ..common.time_course import TimeCourse

_KEY_COLOR = "0.35"


def plot_ensemble(
    course: TimeCourse,
    names: Sequence[str],
    samples: Mapping[str, np.ndarray],
    *,
    environment: Mapping[str, np.ndarray] | None = None,
    title: str | None = None,
    ax: AxesLike = None,
) -> Figure:
    """A panel for each name, with its `samples` [path, time], and one for each environment path."""
    environment = environment or {}
    figure, axes = panels(len(names) + len(environment), ax, title=title)
    is_shared = len(set(axes)) < len(axes)
    for index, (name, panel) in enumerate(zip(names, axes, strict=False)):
        _draw_species(panel, course, name, samples.get(name, ()), f"C{index}")
        panel.set(xlabel="time", ylabel="count" if is_shared else name)
    for (name, path), panel in zip(environment.items(), axes[len(names) :], strict=True):
        _draw_environment(panel, course.times, path)
        panel.set(xlabel="time", ylabel=f"{name}, in replica 0")
    if is_shared:
        axes[0].legend(frameon=False)
    elif ax is None:
        _add_key(figure, course, len(samples.get(names[0], ())))
    return figure


def _draw_species(
    ax: Axes, course: TimeCourse, name: str, samples: Iterable[np.ndarray], color: str
) -> None:
    marker = "." if len(course.times) == 1 else None
    for path in samples:
        ax.plot(course.times, path, color=color, linewidth=0.6, alpha=0.55, marker=marker)
    mean, sd = course.means[name], np.nan_to_num(course.sds[name])
    # Counts are never negative, though a derived output may be.
    is_count = np.asarray(samples).dtype.kind == "i"
    lower = np.maximum(mean - sd, 0) if is_count else mean - sd
    draw_band(ax, course.times, mean, lower, mean + sd, color=color, label=name)


def _draw_environment(ax: Axes, times: np.ndarray, path: np.ndarray) -> None:
    style = "default" if path.dtype.kind == "f" else "steps-post"
    values = path.astype(str) if path.dtype == object else path
    ax.plot(times, values, color=_KEY_COLOR, linewidth=0.8, drawstyle=style)
    ax.margins(x=0)
    if path.dtype.kind == "i":
        ax.locator_params(axis="y", integer=True)


def _add_key(figure: Figure, course: TimeCourse, paths: int) -> None:
    handles: list[Artist] = [Line2D([], [], color=_KEY_COLOR, linewidth=2, label="mean")]
    if course.replicas > 1:
        handles.append(Patch(color=_KEY_COLOR, alpha=0.22, linewidth=0, label="mean ± sd"))
    if paths:
        handles.append(Line2D([], [], color=_KEY_COLOR, linewidth=0.6, label="sample paths"))
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
