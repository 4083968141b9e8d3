"""Figure 4: how long the switch stays near each of its two modes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

import jaxtaufe as jt

from .. import style, switch, wording
from ..claims import (
    CLOSE,
    CLOSE_LAWS,
    Claim,
    Estimate,
    Findings,
    Table,
    above_floor,
    every,
    exceeds,
    listed,
    within,
)
from ..lab import Data, Lab, distinct, pick, where
from ..laws import divergence, with_error

if TYPE_CHECKING:
    import xarray as xr

RESOLUTION, LONGEST, SHOWN_LAMBDA = 0.05, 40, 2000
REGIONS = {
    "low": lambda n: (n.M <= 20) & (n.P <= 1100),
    "high": lambda n: (n.M >= 20) & (n.M <= 80) & (n.P >= 1100) & (n.P <= 2700),
}
# In looks. Long visits are rare, so their bins are wide.
EDGES = np.unique(np.geomspace(1, LONGEST / RESOLUTION + 1, 25).round().astype(int))


def measure(lab: Lab) -> Data:
    # At each of these the paper's step, 100/λ, divides the resolution.
    lambdas = [SHOWN_LAMBDA, 4000, 10000, 20000]
    lambdas = lab.choose(quick=lambdas, full=sorted([*lambdas, 6000, 40000]))
    exact, leaping = lab.choose(quick=(5e4, 3e5), full=(1e6, 1e6))
    sojourn, rows = jt.stats.Sojourn(REGIONS), []
    for lam in lambdas:
        model, laws = jt.load("bimodal-switch").with_params(lam=lam), {}
        for each in switch.samplings(
            lab, model, RESOLUTION, exact_time=exact, leaping_time=leaping
        ):
            with lab.run(f"{each.method}, λ={lam}") as seed:
                found = each.summarize(model, sojourn, seed)["sojourn"]
            regions = {name: found.sel(region=name) for name in REGIONS}
            row = {"lam": lam, **each.described()}
            row["mean"] = {name: with_error(one, "mean") for name, one in regions.items()}
            if lam == SHOWN_LAMBDA:
                laws[each.method] = own = {name: _binned(one) for name, one in regions.items()}
                row["law"] = {name: one["probability"].values for name, one in own.items()}
                if each.method != "gillespie":
                    row["to_gillespie"] = {
                        name: divergence(own[name], laws["gillespie"][name]) for name in REGIONS
                    }
            rows.append(row)
    return {"edges": (EDGES - 0.5) * RESOLUTION, "sojourns": rows}


def _binned(sojourn: "xr.Dataset") -> Any:
    bins = sojourn[["probability", "influence"]].groupby_bins(
        "duration", (EDGES - 0.5) * RESOLUTION, labels=EDGES[:-1]
    )
    return bins.sum(skipna=False)


def judge(data: Data) -> Findings:
    rows = data["sojourns"]
    lambdas, methods = distinct(rows, "lam"), distinct(rows, "method")
    slowest, fastest, fast = lambdas[0], lambdas[-1], [lam for lam in lambdas if lam >= 1e4]

    def mean(method: str, region: str, lam: float) -> Estimate:
        return Estimate(*pick(rows, lam=lam, method=method)["mean"][region])

    def change(method: str, region: str, lam: float = slowest) -> Estimate:
        return mean(method, region, lam).error_from(mean(method, region, fastest))

    shown = pick(rows, lam=SHOWN_LAMBDA, method="taufe")
    gaps = [above_floor(shown["to_gillespie"][region]) for region in REGIONS]
    claims = [
        Claim(
            f"At λ={SHOWN_LAMBDA}, τFE captures the laws of both sojourn times.",
            f"JSD to Gillespie {gaps[0]} (low) and {gaps[1]} (high)",
            every(within(each, CLOSE_LAWS) for each in gaps),
        )
    ]
    for region in REGIONS:
        errors = [mean("taufe", region, x).error_from(mean("gillespie", region, x)) for x in fast]
        parts = (f"{each.percent()} at λ={lam}" for each, lam in zip(errors, fast, strict=True))
        paper = f"From λ=10000 on, the mean near the {region} mode is within 10% of Gillespie's."
        claims.append(Claim(paper, listed(parts), every(within(each, CLOSE) for each in errors)))
    drops = [change(method, "high") for method in ("gillespie", "taufe")]
    low, between = change("gillespie", "low"), lambdas[1]
    rise, missed = change("gillespie", "low", between), change("taufe", "low", between)
    ratio = mean("gillespie", "high", fastest).over(mean("gillespie", "low", fastest))
    claims += [
        Claim(
            "Visits to the low mode are the shorter ones.",
            f"With Gillespie at λ={fastest}, the high ones are {ratio} times as long",
            exceeds(ratio, 1),
        ),
        Claim(
            "The mean near the high mode drops in a slower environment, and τFE follows it.",
            f"From λ={fastest} to {slowest}: Gillespie {drops[0].percent()}, "
            f"τFE {drops[1].percent()}",
            every(exceeds(Estimate(0).minus(each)) for each in drops),
        ),
        Claim(
            "The mean near the low mode changes much less.",
            f"Over the same range: Gillespie {low.percent()}",
            exceeds(drops[0].size().minus(low.size())),
        ),
        Claim(
            "It rises a little at intermediate λ, which τFE misses.",
            f"From λ={fastest} to {between}: Gillespie {rise.percent()}, τFE {missed.percent()}",
            every([exceeds(rise), exceeds(rise.minus(missed))]),
        ),
    ]
    table = Table(
        "Mean sojourn times",
        ["λ", *(f"{region.capitalize()}, `{method}`" for region in REGIONS for method in methods)],
        [
            [
                str(lam),
                *(str(mean(method, region, lam)) for region in REGIONS for method in methods),
            ]
            for lam in lambdas
        ],
    )
    return Findings(
        claims,
        [table],
        f"The parameters, both regions, the resolution of {RESOLUTION}, Δt = 100/λ, λ = "
        f"{SHOWN_LAMBDA} for the laws, and one path of 10⁶ time units.",
        [
            *wording.switch_samples(rows),
            "Gillespie is the exact reference, since `MasterEquation` gives no sojourn times.",
        ],
    )


def draw(data: Data) -> Figure:
    figure, axes = style.panels(["ab", "cd"], 9, 6.4)
    rows, edges = data["sojourns"], np.array(data["edges"])
    for top, bottom, region in zip("ab", "cd", REGIONS, strict=True):
        divergences = {}
        for row in where(rows, lam=SHOWN_LAMBDA):
            method, density = row["method"], row["law"][region] / np.diff(edges)
            look = {"ls": "-"} if method == "gillespie" else {}
            shown = np.where(density > 0, density, np.nan)
            style.points(axes[top], method, style.centres(edges), shown, **look)
            if method != "gillespie":
                divergences[method] = row["to_gillespie"][region]
            own = where(rows, method=method)
            means, errors = np.transpose([each["mean"][region] for each in own])
            style.points(axes[bottom], method, distinct(own, "lam"), means, errors, ls="-")
        style.note_divergences(axes[top], "Gillespie", divergences)
        style.heading(axes[top], f"Near the {region} mode, λ = {SHOWN_LAMBDA}")
        axes[top].set(xscale="log", yscale="log", xlabel="sojourn time", ylabel="density")
        style.heading(axes[bottom], f"Near the {region} mode")
        style.lambda_axis(axes[bottom], distinct(rows, "lam"))
        axes[bottom].set(xlabel="λ", ylabel="mean sojourn time")
    style.legend(figure)
    return figure
