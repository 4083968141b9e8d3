"""A panel for each part of a summary. Bands are 95% confidence intervals, unless named."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._arguments import AxesLike
from ..._errors import JaxtaufeError, warn
from ..common.figures import MOST_PANELS, draw_band, panels

Drawing = Callable[[Axes], None]


class Plottable(Protocol):
    """What a plot reads of a summary."""

    @property
    def method(self) -> str: ...

    def __getitem__(self, name: str) -> xr.Dataset: ...

    def interval(self, statistic: str, estimate: str) -> tuple[xr.DataArray, xr.DataArray]: ...


def plot_statistics(summary: Plottable, names: Sequence[str], title: str, ax: AxesLike) -> Figure:
    drawings = [each for name in names for each in _drawings(summary, name)]
    if not drawings:
        raise JaxtaufeError(f"There is nothing to draw in {names}. Plot their datasets yourself.")
    if len(drawings) > MOST_PANELS:
        warn(f"The plot shows the first {MOST_PANELS} of {len(drawings)} panels.")
    figure, axes = panels(min(len(drawings), MOST_PANELS), ax, title=title)
    for draw, panel in zip(drawings, axes, strict=False):
        draw(panel)
    for panel in dict.fromkeys(axes):
        if len(panel.get_legend_handles_labels()[0]) > 1:
            panel.legend(frameon=False, fontsize="small")
    return figure


def _drawings(summary: Plottable, name: str) -> Iterator[Drawing]:
    result = summary[name]
    kind = result.attrs["statistic"]

    def curves(estimate: str, across: str, **style: Any) -> Drawing:
        return functools.partial(_draw_curves, summary, name, estimate, across, style)

    if kind == "moments" and "time" in result.dims:
        for label in result["observable"].values:
            yield functools.partial(_draw_course, result.sel(observable=label), str(label))
    elif kind == "moments":
        yield functools.partial(_draw_points, result["mean"], result["sd"], "mean ± sd")
    elif kind == "histogram":
        shown = result["probability"]
        if shown.ndim == 3 or shown.sizes.get("time") == 1:
            shown = shown.isel(time=-1)
        if shown.ndim == 2:
            yield functools.partial(_draw_map, result, shown)
        else:
            band = [end.values.ravel() for end in summary.interval(name, "probability")]
            yield functools.partial(_draw_steps, result, shown, band, summary.method)
    elif kind == "spectrum":
        yield curves("power", "omega", xlabel="ω", ylabel="S(ω)", xscale="log", yscale="log")
        if "cross" in result and result.sizes["observable"] > 1:
            yield curves("cross", "omega", xlabel="ω", ylabel="cross spectrum, real", xscale="log")
    elif kind == "autocorrelation":
        yield curves("correlation", "lag", xlabel="lag", ylabel="autocorrelation")
    elif kind == "sojourn":
        label = "share of visits that last longer"
        yield curves("survival", "duration", xlabel="duration", ylabel=label, yscale="log")
    else:
        for key, value in result.data_vars.items():
            if f"{key}_stderr" in result and value.ndim < 2:
                error = summary.interval(name, str(key))[1] - value
                yield functools.partial(_draw_points, value, error, f"{name}: {key}")


def _next_color(ax: Axes) -> str:
    return f"C{len(ax.get_legend_handles_labels()[0])}"


def _draw_course(moments: "xr.Dataset", label: str, ax: Axes) -> None:
    mean, sd = moments["mean"].values, np.nan_to_num(moments["sd"].values)
    times = moments["time"].values
    draw_band(ax, times, mean, mean - sd, mean + sd, color=_next_color(ax), label=label)
    is_shared = len(ax.get_legend_handles_labels()[0]) > 1
    ax.set(xlabel="time", ylabel="mean ± sd" if is_shared else f"{label}, mean ± sd")


def _draw_points(value: "xr.DataArray", error: "xr.DataArray", label: str, ax: Axes) -> None:
    axis = value.dims[0] if value.ndim else ""
    places = value[axis].values if value.ndim else [""]
    ax.errorbar(places, np.ravel(value), np.nan_to_num(np.ravel(error)), fmt="o", capsize=3)
    ax.set(xlabel="" if axis == "observable" else axis, ylabel=label)
    ax.margins(x=0.5 / len(places))


def _edges(result: "xr.Dataset", axis: Hashable) -> np.ndarray:
    return np.append(result[f"{axis}_lower"], result[f"{axis}_upper"][-1])


def _draw_steps(
    result: "xr.Dataset",
    shown: "xr.DataArray",
    band: Sequence[np.ndarray],
    label: str,
    ax: Axes,
) -> None:
    edges, color = _edges(result, shown.dims[0]), _next_color(ax)
    value, lower, upper = (np.nan_to_num(x) / np.diff(edges) for x in (shown.values, *band))
    ax.stairs(upper, edges, baseline=np.maximum(lower, 0), fill=True, color=color, alpha=0.25, lw=0)
    ax.stairs(value, edges, color=color, linewidth=1.5, label=label)
    ax.set(xlabel=shown.dims[0], ylabel="probability density")
    ax.margins(x=0)


def _draw_map(result: "xr.Dataset", shown: "xr.DataArray", ax: Axes) -> None:
    (across, up), y = shown.dims, _edges(result, shown.dims[1])
    density = shown.values / np.diff(y)
    if across == "time":
        times = result["time"].values
        x = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
        # A sharp start would leave no colours for the rest.
        top = np.quantile(density.max(axis=1), 0.9)
    else:
        x = _edges(result, across)
        density = density / np.diff(x)[:, None]
        top = density.max()
    mesh = ax.pcolormesh(x, y, density.T, cmap="Blues", vmin=0, vmax=top or 1, rasterized=True)
    when = f" at t={float(shown['time']):g}" if across != "time" and "time" in shown.coords else ""
    ax.figure.colorbar(mesh, ax=ax, label=f"probability density{when}")
    ax.set(xlabel=across, ylabel=up)


def _draw_curves(
    summary: Plottable, name: str, estimate: str, across: str, style: dict[str, Any], ax: Axes
) -> None:
    value = summary[name][estimate].transpose(..., across)
    lower, upper = (end.transpose(..., across).values for end in summary.interval(name, estimate))
    x, labels = value[across].values, value[value.dims[0]].values
    for index in list(np.ndindex(value.shape[:-1])):
        if (len(index) == 2 and index[0] >= index[1]) or len(ax.lines) >= MOST_PANELS:
            continue
        y = value.values[index]
        keep = (x > 0) | (style.get("xscale") != "log")
        low = lower[index]
        if style.get("yscale") == "log":
            keep &= y > 0
            low = np.maximum(low, y / 10)
        label = ", ".join(str(labels[i]) for i in index)
        band = (each[keep] for each in (x, y, low, upper[index]))
        draw_band(ax, *band, color=_next_color(ax), label=label)
        if value[..., 0].size == 1 or value.shape[:-1] == (2, 2):
            style = {**style, "ylabel": f"{style['ylabel']} ({label})"}
    ax.set(**style)
    ax.tick_params(which="minor", labelbottom=False)  # On a short log axis they overlap.
