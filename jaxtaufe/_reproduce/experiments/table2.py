"""Table II: the computing time of GADE, DEED, Lewis and τFE on the quadratic model."""

from typing import Any

from matplotlib.figure import Figure

import jaxtaufe as jt

from .. import costs, style
from ..claims import Findings, number
from ..lab import Data, Lab
from ..timing import path_time

LAMBDAS, SECOND_ORDER_STEP = (100, 200, 1000, 2000, 10000), 0.05
PRINTED: dict[str, dict[float, float]] = {
    "gade": dict(zip(LAMBDAS, (28.47, 53.20, 288.30, 576.69, 3022.47), strict=True)),
    "deed": dict(zip(LAMBDAS, (3.84, 7.88, 40.91, 82.78, 397.63), strict=True)),
    "deed-coarse": {1000: 0.4},
    "lewis": {1000: 13},
    "taufe": dict(zip(LAMBDAS, (0.0079, 0.016, 0.08, 0.15, 0.79), strict=True)),
}


def measure(lab: Lab) -> Data:
    rows = []
    for lam in LAMBDAS:
        model = jt.load("quadratic-ou").with_params(lam=lam)
        methods: dict[str, tuple[Any, float | None]] = {
            # A whole path at the largest λ takes 10¹⁰ hops.
            "gade": (jt.GADE(spacing=1e-3, max_events=1e11), None),
            "deed": ("deed", 0.01 / lam),
            "deed-coarse": ("deed", 1 / lam),
            "lewis": ("lewis", 1 / lam),
            "taufe": ("taufe", 10 / lam),
            "taufe2": ("taufe2", SECOND_ORDER_STEP),
        }
        rows += [path_time(lab, label, model, *each) for label, each in methods.items()]
    return {"times": rows}


def judge(data: Data) -> Findings:
    rows, claims = data["times"], []
    for method in ("gade", "deed", "deed-coarse", "lewis"):
        printed = [seconds / PRINTED["taufe"][lam] for lam, seconds in PRINTED[method].items()]
        found = [costs.speedup(rows, method, lam=lam) for lam in PRINTED[method]]
        ratio = number(sum(printed) / len(printed), 2)
        subject = "τFE" if len(printed) > 1 else "At λ=1000, τFE"
        paper = f"{subject} is about {ratio} times as fast as {style.title(method)}."
        claims.append(costs.faster(paper, printed, found))
    claims.append(
        costs.proportional(rows, ["gade", "deed", "taufe"], "All times are proportional to λ.")
    )
    return Findings(
        claims,
        [costs.time_table(rows, PRINTED)],
        "The five values of λ; Δσ = 0.001 for GADE; and λΔt = 0.01 for DEED, 1 for Lewis and 10 "
        "for τFE. Its times are means of ten paths, and that of DEED with Δt = 1/λ is an estimate.",
        [*costs.timing_settings(rows), f"`taufe2` has Δt = {SECOND_ORDER_STEP} at every λ."],
    )


def draw(data: Data) -> Figure:
    return style.time_panels(data["times"], PRINTED)
