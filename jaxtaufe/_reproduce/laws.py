"""Stationary laws from several methods, each compared with Gillespie's and with the exact one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxtaufe as jt

from .lab import Data, Lab

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Sampling:
    """How one method is run. It looks at each replica every `spacing`, after the burn-in."""

    method: str
    dt: float | None
    replicas: int
    burn_in: float
    duration: float
    spacing: float
    starts: Mapping[str, np.ndarray] | None = None

    def summarize(self, model: jt.Model, statistics: Any, seed: int) -> jt.Summary:
        times = self.burn_in + self.spacing * np.arange(round(self.duration / self.spacing) + 1)
        return jt.summarize(
            model, times, statistics, self.replicas, seed, self.method, self.dt, sweep=self.starts
        )

    def described(self) -> Data:
        names = "method", "dt", "replicas", "burn_in", "duration"
        return {name: getattr(self, name) for name in names}


def stationary_laws(
    lab: Lab,
    model: jt.Model,
    bounds: Mapping[str, object],
    samplings: list[Sampling],
    observables: Mapping[str, Callable[[Any], Any]],
    histograms: Mapping[str, Mapping[str, range]],
) -> list[Data]:
    """A row for the master equation within `bounds`, and one for each sampling.

    Gillespie's comes first. `histograms` gives, by name, the bins of one or two observables.
    """
    lam = float(model.parameters["lam"])
    with lab.run(f"master equation, λ={lam:g}"):
        law = jt.MasterEquation(model, bounds).stationary()
    exact = _exact_row(law, observables, histograms)

    statistics: dict[str, Any] = {"moments": jt.stats.Moments(observables, pooled=True)}
    for name, axes in histograms.items():
        bins = tuple(axes.values()) if len(axes) > 1 else next(iter(axes.values()))
        statistics[name] = jt.stats.Histogram({key: observables[key] for key in axes}, bins)
    rows, summaries = [{"lam": lam, "method": "exact", **exact}], {}
    for sampling in samplings:
        with lab.run(f"{sampling.method}, λ={lam:g}") as seed:
            summaries[sampling.method] = found = sampling.summarize(model, statistics, seed)
        row = {"lam": lam, **sampling.described()}
        for moment in ("mean", "variance"):
            row[moment] = {
                key: with_error(found["moments"].sel(observable=key), moment) for key in observables
            }
        row["law"] = {name: found[name]["probability"].values for name in histograms}
        row["to_exact"] = {name: divergence(found[name], exact["law"][name]) for name in histograms}
        if sampling.method != "gillespie":
            reference = summaries["gillespie"]
            row["to_gillespie"] = {
                name: divergence(found[name], reference[name]) for name in histograms
            }
        rows.append(row)
    return rows


def typical_counts(
    lab: Lab, model: jt.Model, replicas: int, dt: float, time: float
) -> dict[str, np.ndarray]:
    """Starts for a costly method: `taufe2`'s counts at `time`."""
    with lab.run(f"taufe2 for the starts of {model.name}, λ={model.parameters['lam']:g}") as seed:
        run = jt.simulate(model, [time], replicas, seed, "taufe2", dt)
    return {name: run[name][:, 0] for name in run.species}


def with_error(result: "xr.Dataset", estimate: str) -> list[Any]:
    return [result[estimate].values, result[f"{estimate}_stderr"].values]


def divergence(first: "xr.Dataset", second: "xr.Dataset") -> Data:
    found = jt.stats.jensen_shannon(first, second)
    return {name: getattr(found, name) for name in ("value", "stderr", "floor", "threshold")}


def edges(bins: range) -> np.ndarray:
    return bins.start - 0.5 + bins.step * np.arange(len(bins) + 1)


def _exact_row(
    law: jt.Distribution,
    observables: Mapping[str, Callable[[Any], Any]],
    histograms: Mapping[str, Any],
) -> Data:
    counts = SimpleNamespace(**dict(zip(law.species, law.counts.T, strict=True)))
    values, weights = {key: each(counts) for key, each in observables.items()}, law.probabilities
    means = {key: weights @ each for key, each in values.items()}
    laws = {
        name: np.histogramdd(
            [values[key] for key in axes], list(map(edges, axes.values())), weights=weights
        )[0]
        for name, axes in histograms.items()
    }
    return {
        "mean": {key: [mean, 0] for key, mean in means.items()},
        "variance": {key: [weights @ (values[key] - means[key]) ** 2, 0] for key in values},
        "law": laws,
        "edges": {key: edges(bins) for axes in histograms.values() for key, bins in axes.items()},
    }
