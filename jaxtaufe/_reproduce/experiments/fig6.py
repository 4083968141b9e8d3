"""Figure 6: the mean time for the Hill switch to fall from its high state to its low one."""

from typing import Any

import numpy as np
from jax import Array
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

import jaxtaufe as jt

from .. import style
from ..claims import CLOSE, Claim, Estimate, Findings, Table, every, exceeds, listed, number, within
from ..lab import Data, Lab, distinct, pick, where

LOW, T_MAX = 50, 1e7
# By λ: the master equation's upper bound on P, and its cells for σ. Slow noise needs more of both.
GRIDS = {
    0.1: (7600, 48),
    0.3: (7500, 36),
    1: (7300, 24),
    3: (7000, 24),
    10: (6500, 24),
    30: (6200, 24),
    100: (6000, 24),
    300: (5700, 24),
    1000: (5500, 24),
}
# The verdicts on GADE and DEED rest on λ=10, and a run at λ=300 takes a million steps.
QUICK_REPLICAS: dict[float, int] = {10: 1024, 300: 64}


def is_low(n: Any) -> Array:
    return n[0] <= LOW


def measure(lab: Lab) -> Data:
    # The time to switch grows steeply with λ, so each method stops where it gets too costly.
    fastest = lab.choose(
        quick={"gade": 10, "deed": 10, "taufe": 300, "taufe2": 100},
        full={"gade": 100, "deed": 30, "taufe": 1000, "taufe2": 1000},
    )
    rows = []
    for lam, (upper, cells) in GRIDS.items():
        model = jt.load("hill-switch").with_params(lam=lam)
        with lab.run(f"master equation, λ={lam:g}"):
            equation = jt.MasterEquation(model, {"P": (LOW + 1, upper)}, resolution=cells)
            exact = equation.first_passage(is_low)
        mean = [exact.mean, exact.mean * exact.grid_error]
        rows.append({"lam": lam, "method": "exact", "mean": mean})

        replicas = lab.choose(quick=QUICK_REPLICAS.get(lam, 256), full=1024)
        methods: dict[str, tuple[Any, float | None]] = {
            "gade": (jt.GADE(spacing=0.01), None),
            "deed": ("deed", 1e-4),
            "taufe": ("taufe", 10 / lam),
            "taufe2": ("taufe2", 0.02),
        }
        for label, (method, dt) in methods.items():
            if lam <= fastest[label]:
                with lab.run(f"{label}, λ={lam:g}") as seed:
                    hit = jt.first_passage(model, is_low, T_MAX, replicas, seed, method, dt)
                row = {"lam": lam, "method": label, "dt": dt, "replicas": replicas}
                rows.append({**row, "mean": [hit.mean, hit.stderr]})
    return {"passages": rows}


def judge(data: Data) -> Findings:
    rows = data["passages"]
    methods = distinct(rows, "method")

    def error(row: Data) -> Estimate:
        exact = pick(rows, lam=row["lam"], method="exact")
        return Estimate(*row["mean"]).error_from(Estimate(*exact["mean"]))

    def time(row: Data) -> str:
        is_exact = row["method"] == "exact"
        return number(row["mean"][0]) if is_exact else str(Estimate(*row["mean"]))

    def at(row: Data) -> str:
        return f"{time(row)} at λ={row['lam']:g}"

    def close(paper: str, chosen: list[Data]) -> Claim:
        parts = (f"{error(row).percent()} at λ={row['lam']:g}" for row in chosen)
        verdict = every(within(error(row), CLOSE) for row in chosen)
        return Claim(paper, f"Off the exact time by {listed(parts)}", verdict)

    def has_minimum(paper: str, method: str) -> Claim:
        own = where(rows, method=method)
        least = min(own, key=lambda row: row["mean"][0])
        lowest, *ends = (Estimate(*row["mean"]) for row in (least, own[0], own[-1]))
        measured = f"The least is {at(least)}, against {at(own[0])} and {at(own[-1])}"
        if dt := own[0].get("dt"):
            steps = number(ends[0].value / dt, 2)
            measured += f". At the slow end that is {steps} steps of Δt = {dt:g}"
        return Claim(paper, measured, every(exceeds(each.minus(lowest)) for each in ends))

    claims = [
        has_minimum("The switching time is not monotonic in 1/λ.", "exact"),
        has_minimum("τFE reproduces that shape.", "taufe"),
        close(
            "In a fast environment τFE agrees well, over several decades of λ.",
            [row for row in where(rows, method="taufe") if row["lam"] >= 10],
        ),
    ]
    for method in ("gade", "deed"):
        paper = f"In a fast environment {style.title(method)} agrees well."
        claims.append(close(paper, where(rows, method=method)[-1:]))

    body = []
    for lam in reversed(distinct(rows, "lam")):
        found = {row["method"]: row for row in where(rows, lam=lam)}
        runs = str(found["taufe"]["replicas"]) if "taufe" in found else ""
        body.append([f"{lam:g}", runs, *(time(found[x]) if x in found else "" for x in methods)])
    header = ["λ", "Runs", "Exact", *(f"`{x}`" for x in methods[1:])]
    return Findings(
        claims,
        [Table("Mean switching times", header, body)],
        "The parameters, the start in the high state, Δσ = 0.01 for GADE, Δt = 0.0001 for DEED, "
        "and Δt = 10/λ for τFE.",
        [
            f"The values of λ, the numbers of runs, and P ≤ {LOW} as the low state. A method is "
            "left out where it would take too long.",
            "The master equation stands in for the theory curves, which come from another paper.",
            "From λ=10 down, Δt = 10/λ is a protein's lifetime or more, and a leap can remove more "
            "molecules than there are. The paper does not cover that case. We limit the leap.",
            "`taufe2` has Δt = 0.02. Like τFE, it is meant only for a fast environment.",
        ],
    )


def draw(data: Data) -> Figure:
    figure, axes = style.panels(["ab"], 10, 4.2)
    rows = data["passages"]
    exact = {row["lam"]: row["mean"][0] for row in where(rows, method="exact")}
    known = 1 / np.array(list(exact))[::-1], np.array(list(exact.values()))[::-1]
    x = np.geomspace(known[0][0], known[0][-1], 200)
    style.line(axes["a"], "exact", x, np.exp(PchipInterpolator(*np.log(known))(np.log(x))))
    style.line(axes["b"], "exact", x, np.ones_like(x))
    for method in distinct(rows, "method")[1:]:
        own = where(rows, method=method)
        x, found = 1 / np.array(distinct(own, "lam")), np.transpose([row["mean"] for row in own])
        style.points(axes["a"], method, x, *found)
        style.points(axes["b"], method, x, *found / [exact[row["lam"]] for row in own], ls=":")
    for letter, text, label in (
        ("a", "From the high state to the low one", "mean switching time"),
        ("b", "Against the master equation", "time / exact time"),
    ):
        style.heading(ax := axes[letter], text)
        ax.set_ylabel(label)
        ax.set(xscale="log", yscale="log", xlabel="correlation time of the environment, 1/λ")
    style.plain_ticks(axes["b"].yaxis)
    style.legend(figure)
    return figure
