"""The computing times that the text gives for the titration circuit and the Hill switch."""

from typing import Any

import jaxtaufe as jt

from .. import costs
from ..claims import Findings, Table, number
from ..lab import Data, Lab
from ..timing import path_time

CIRCUIT, HILL, SECOND_ORDER_STEP = "titration-circuit", "hill-switch", 0.02
PRINTED = {
    CIRCUIT: {"gillespie": 2.94, "taufe": 0.03},
    HILL: {"gade": 0.674, "deed": 4.2, "deed-poisson": 0.004, "taufe": 0.002},
}


def measure(lab: Lab) -> Data:
    circuit, hill = jt.load(CIRCUIT).with_params(lam=1e4), jt.load(HILL).with_params(lam=10)
    runs: list[tuple[str, jt.Model, Any, float | None]] = [
        ("gillespie", circuit, "gillespie", None),
        ("taufe", circuit, "taufe", 0.1),
        ("taufe2", circuit, "taufe2", SECOND_ORDER_STEP),
        ("gade", hill, jt.GADE(spacing=0.01), None),
        ("deed", hill, "deed", 1e-4),
        ("deed-poisson", hill, "deed-poisson", 0.1),
        ("taufe", hill, "taufe", 1),
        ("taufe2", hill, "taufe2", SECOND_ORDER_STEP),
    ]
    # No stretch is typical of the Hill switch, whose events grow rare once it has switched.
    return {"times": [path_time(lab, *each, whole=True) for each in runs]}


def judge(data: Data) -> Findings:
    rows, claims, body = data["times"], [], []
    for row in rows:
        model, method = row["model"], row["method"]
        printed = PRINTED[model].get(method)
        time = number(row["seconds"][0], 2) + (f" ({printed:g})" if printed else "")
        body.append([f"`{model}`", f"{row['lam']:g}", f"`{method}`", time])
        if printed and method != "taufe":
            ratio = printed / PRINTED[model]["taufe"]
            paper = f"On `{model}`, τFE is {number(ratio, 2)} times as fast as `{method}`."
            claims.append(costs.faster(paper, [ratio], [costs.speedup(rows, method, model=model)]))
    return Findings(
        claims,
        [Table(costs.caption(rows), ["Model", "λ", "Method", "Time"], body)],
        "λ and the steps, which are those of Figures 1 and 6. `deed-poisson` has Δt = 1/λ, and the "
        "paper only estimates its time.",
        [*costs.timing_settings(rows), f"`taufe2` has Δt = {SECOND_ORDER_STEP}."],
    )
