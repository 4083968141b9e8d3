"""The runs of a check, side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ..common.figures import chosen_names, draw_band, panels
from .comparison import histograms

if TYPE_CHECKING:
    from .trials import Trial

_MOST_ROWS = 4


def plot_trials(
    trials: Mapping[str, "Trial"],
    species: Sequence[str],
    wanted: str | Sequence[str] | None,
    title: str,
) -> Figure:
    """Bands are two standard errors wide on each side."""
    names = chosen_names(list(species[:_MOST_ROWS]) if wanted is None else wanted, species)
    figure, axes = panels(3 * len(names), title=title, columns=3)
    times = min((trial.times for trial in trials.values()), key=len)
    for row, name in enumerate(names):
        of_means, of_variances, of_laws = axes[3 * row : 3 * row + 3]
        samples = [trial.counts[..., species.index(name)] for trial in trials.values()]
        finals = [each[:, len(times) - 1] for each in samples]
        edges, _ = histograms(np.concatenate(finals), finals[0])
        for k, (label, trial) in enumerate(trials.items()):
            counts, color = samples[k].astype(np.float64), f"C{k}"
            squares = (counts - counts.mean(axis=0)) ** 2
            for ax, values in ((of_means, counts), (of_variances, squares)):
                middle, reach = values.mean(axis=0), 2 * values.std(axis=0) / np.sqrt(len(values))
                draw_band(ax, trial.times, middle, middle - reach, middle + reach, color=color)
            density = np.histogram(finals[k], edges, density=True)[0]
            of_laws.stairs(density, edges, color=color, linewidth=1.5, label=label)
        of_means.set(xlabel="time", ylabel=f"mean of {name}")
        of_variances.set(xlabel="time", ylabel=f"variance of {name}")
        of_laws.set(xlabel=f"{name} at t={times[-1]:.3g}", ylabel="probability")
    figure.legend(
        *axes[2].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure
