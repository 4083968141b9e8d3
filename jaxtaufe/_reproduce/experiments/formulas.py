"""The paper's closed forms for the moments of averaged rates, beside those that we compute."""

from typing import Any, SupportsFloat

import numpy as np
from scipy.special import spence

import jaxtaufe as jt

from ..claims import Claim, Estimate, Findings, number, within
from ..lab import Data, Lab

# Far above the rounding of float32, and far below any misprint.
TOLERANCE = 1e-3


def measure(lab: Lab) -> Data:
    rows = []
    for formulas in (_circuit, _three_state, _switch, _quadratic, _hill, _rectified, _absolute):
        with lab.run(formulas.__name__.strip("_")):
            rows += formulas()
    return {"formulas": rows}


def judge(data: Data) -> Findings:
    claims = []
    for row in data["formulas"]:
        printed, computed = row["printed"], row["computed"]
        verdict = within(Estimate(printed).error_from(Estimate(computed)), TOLERANCE)
        claims.append(Claim(f"{row['what']}: {number(printed, 5)}", number(computed, 5), verdict))
    return Findings(
        claims,
        [],
        "The formulas, as printed, and the parameters of its figures.",
        [
            f"Each formula is set beside `rate_moments`, and agrees if within {TOLERANCE:.1%}.",
            "The circuit is at X = 190 with Δt = 0.1, and the switch at P = 1500 with Δt = 0.02.",
            "The three-state model has k = (1, 2, 3), since equal rates hide its misprints.",
            "The continuous environments have λΔt = 10, and those of the last appendix λΔt = 1.",
        ],
    )


def _row(what: str, printed: SupportsFloat, computed: SupportsFloat) -> Data:
    return {"what": what, "printed": float(printed), "computed": float(computed)}


def _circuit() -> list[Data]:
    model, x, dt = jt.load("titration-circuit"), 190, 0.1
    p, (mean, covariance) = model.parameters, jt.rate_moments(model, {"X": x}, dt)
    on, off, omega = x * p["kappa_Y"] / p["Omega"], p["theta_Y"], p["Omega"]
    printed_mean = (off * p["beta_Y0"] + on * p["beta_Y1"]) / (on + off)
    variance = 2 * on * off / (p["lam"] * dt * (on + off)) * (p["beta_Y0"] - p["beta_Y1"]) ** 2
    return [
        _row("Circuit, mean of β_Y", printed_mean, mean[1] / omega),
        _row("Circuit, variance of β_Y", variance, covariance[1, 1] / omega**2),
        _row(
            "Two-state appendix, mean rate",
            (off * p["beta_Y0"] + on * p["beta_Y0"]) / (on + off),
            mean[1] / omega,
        ),
    ]


def _three_state() -> list[Data]:
    k, dt = np.array([1.0, 2.0, 3.0]), 0.1
    model = jt.load("three-state").with_params(k0=k[0], k1=k[1], k2=k[2])
    p, (mean, covariance) = model.parameters, jt.rate_moments(model, dt=dt)
    a, b = (np.array([p[f"{name}{i}"] for i in range(3)], float) for name in ("alpha", "beta"))
    pairs, window = k @ np.roll(k, 1), p["lam"] * dt

    def sigma(x: np.ndarray, y: np.ndarray) -> float:
        weights = 3 * k**2 - (k - np.roll(k, 1)) * (k - np.roll(k, -1))
        return k.prod() / pairs**3 / window * (x - np.roll(x, -1)) * (y - np.roll(y, -1)) @ weights

    aa, ab, bb = sigma(a, a), sigma(a, b), sigma(b, b)
    root = np.sqrt(3) * k.prod() / (window * pairs**2) * abs(a @ (np.roll(b, 1) - np.roll(b, -1)))
    factor = np.array([[aa + root, ab], [ab, bb + root]]) / np.sqrt(aa + bb + root)
    found = np.asarray(covariance) / p["Omega"] ** 2
    return [
        _row("Three states, mean of α", k @ a / k.sum(), mean[0] / p["Omega"]),
        _row("Three states, covariance of α and β", ab, found[0, 1]),
        _row(
            "Three-state appendix, variance of α from the factor C",
            factor[0] @ factor[0],
            found[0, 0],
        ),
    ]


def _switch() -> list[Data]:
    model, proteins, dt = jt.load("bimodal-switch"), 1500, 0.02
    p, (mean, covariance) = model.parameters, jt.rate_moments(model, {"P": proteins}, dt)
    up, down, b0, b1, b2 = (
        p["k_plus"] * proteins / p["Omega"],
        p["k_minus"],
        p["b0"],
        p["b1"],
        p["b2"],
    )
    total = down**2 + down * up + up**2
    terms = (
        (b0 - b1) ** 2 * down * (down**2 + up * down - up**2)
        + (b0 - b2) ** 2 * 2 * down * up * (down + up)
        + (b1 - b2) ** 2 * up * (up**2 + up * down - down**2)
    )
    printed_mean = (down**2 * b0 + down * up * b1 + up**2 * b2) / total
    variance = 2 * down * up / total**3 / (p["lam"] * dt) * terms
    return [
        _row("Switch, mean of b", printed_mean, mean[0] / p["Omega"]),
        _row("Switch, variance of b", variance, covariance[0, 0] / p["Omega"] ** 2),
    ]


def _quadratic() -> list[Data]:
    model, x = jt.load("quadratic-ou"), 10
    beta, delta, m, v, lam = (model.parameters[k] for k in ("beta", "delta", "m", "v", "lam"))
    mean, covariance = jt.rate_moments(model, dt=x / lam)
    terms = 8 * m**2 * np.exp(x) + np.exp(2 * x) * (8 * m**2 * (x - 1) + v**2 * (2 * x - 1)) + v**2
    printed = beta * delta * v**2 * np.exp(-2 * x) / x**2 * terms
    return [
        _row("Quadratic model, mean birth rate", beta * (m**2 + v**2), mean[0]),
        _row("Quadratic model, covariance of the rates", printed, covariance[0, 1]),
    ]


def _hill() -> list[Data]:
    model, x = jt.load("hill-switch"), 10
    p = model.parameters
    mean, covariance = jt.rate_moments(model, dt=x / p["lam"])
    variance = 2 * p["v"] ** 2 / x**2 * (x + np.exp(-x) - 1)
    return [
        _row("Hill switch, mean production rate in the high state", 1, mean[0]),
        _row("Hill switch, its variance", variance, covariance[0, 0]),
    ]


def _at_unit_scale(name: str) -> tuple[Any, Any]:
    """With α, v, λ and Δt all 1, which leaves the appendix's formulas with numbers alone."""
    mean, covariance = jt.rate_moments(jt.load(name).with_params(beta=1, v=1, lam=1), dt=1)
    return mean[0], covariance[0, 0]


_E, _PI, _LOG2 = np.e, np.pi, np.log(2)
_ROOT, _SINE = np.sqrt(_E**2 - 1), np.sqrt(1 - _E**-2)
_DILOGARITHM = spence(1 - (1 - _SINE) / 2)


def _rectified() -> list[Data]:
    mean, variance = _at_unit_scale("rectified-ou")
    log = np.log(_SINE + 1)
    second = 3 * (6 * _ROOT + _PI) - 4 * _E * np.log(_ROOT + _E) + 6 * np.arctan(1 / _ROOT)
    bracket = log**2 + 4 * log - 4 * _LOG2 - 2 * _LOG2 * log - 4 * np.arctanh(_SINE)
    bracket += -2 * _DILOGARITHM + _LOG2**2 + 2
    # Re(i arcsin e) is ± arcosh e, by the side of the branch cut. The nearer value is taken.
    rest = -(_PI**2) + 12 * _LOG2**2 + 4 / _E * second - 6 * bracket - 24
    both = [(rest + sign * 32 * np.arccosh(_E)) / (24 * _PI) for sign in (1, -1)]
    return [
        _row("Last appendix, mean of max(σ, 0)", 1 / np.sqrt(_PI), mean),
        _row("Last appendix, its variance", min(both, key=lambda x: abs(x - variance)), variance),
    ]


def _absolute() -> list[Data]:
    mean, variance = _at_unit_scale("absolute-ou")
    first = 12 * (-2 * np.log(_SINE + 1) + 2 * np.arctanh(_SINE) + _PI + 2 * _LOG2)
    second = 72 * _SINE - 6 * np.log((_SINE + 1) / 2) ** 2 + 24 / _E * np.arctan(1 / _ROOT)
    second += -48 * np.arctanh(_SINE) + 12 * _DILOGARITHM - _PI**2 - 12 * _PI + 12 * _LOG2**2
    return [
        _row("Last appendix, mean of |σ|", 2 / np.sqrt(_PI), mean),
        _row("Last appendix, its variance", (first + second - 36) / (6 * _PI), variance),
    ]
