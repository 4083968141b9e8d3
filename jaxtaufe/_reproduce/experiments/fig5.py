"""Figure 5: births and deaths at rates that follow the square of an Ornstein–Uhlenbeck process."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr

import jaxtaufe as jt

from .. import style, wording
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
    number,
    within,
)
from ..lab import Data, Lab, pick
from ..laws import divergence, edges, with_error
from ..spectra import band_mean, bands, expected_spectrum

TIMES, SPACING, SEGMENT, REPLICAS = np.linspace(0, 10, 201), 0.05, 200, 1000
# The two lowest frequencies depend on which constant is taken off the path.
FIRST_FREQUENCY = 2
# The mean of the window's fourth power, over the square of the mean of its square.
HANN_KURTOSIS = 35 / 18
COUNTS = range(79, 125, 2)
# No edge falls on a point of GADE's grid.
SIGMA_EDGES = 1 + 0.005 * (np.arange(-28, 28) + 0.5)


def measure(lab: Lab) -> Data:
    model = jt.load("quadratic-ou")
    lam, m, v = (float(model.parameters[name]) for name in ("lam", "m", "v"))
    spacing = lab.choose(quick=0.005, full=0.001)
    methods: dict[str, tuple[Any, float | None]] = {
        "gade": (jt.GADE(spacing=spacing), None),
        "deed": ("deed", 0.01 / lam),
        "deed-coarse": ("deed", 1 / lam),
        "taufe": ("taufe", 10 / lam),
        "taufe2": ("taufe2", SPACING),
    }
    with lab.run("master equation"):
        course = jt.MasterEquation(model, {"N": (65, 140)}, resolution=24).distribution(TIMES[::40])
    exact = {
        "times": course.times,
        "mean": course.mean.values[:, 0],
        "variance": course.variance.values[-1, 0],
        "law": np.histogram(course.counts[:, 0], edges(COUNTS), weights=course.probabilities[-1])[
            0
        ],
        "sigma_law": np.diff(ndtr((SIGMA_EDGES - m) / v)),
        "sigma_variance": v**2,
        **_exact_spectrum(model),
    }

    rows = []
    for label, (method, dt) in methods.items():
        statistics = {
            "moments": jt.stats.Moments(),
            "law": jt.stats.Histogram("N", COUNTS, pooled=False),
            "spectrum": jt.stats.Spectrum(segment=SEGMENT),
        }
        if follows := not label.startswith("taufe"):
            statistics["sigma"] = jt.stats.Histogram("sigma", SIGMA_EDGES)
            statistics["sigma_moments"] = jt.stats.Moments("sigma", pooled=True)
        with lab.run(label) as seed:
            found = jt.summarize(model, TIMES, statistics, REPLICAS, seed, method, dt)
        moments, last = found["moments"].sel(observable="N"), found["law"].isel(time=-1)
        row = {
            "method": label,
            "dt": dt,
            "mean": with_error(moments, "mean"),
            "variance": with_error(moments.isel(time=-1), "variance"),
            "law": last["probability"].values,
            "to_exact": divergence(last, exact["law"]),
            "spectrum": with_error(found["spectrum"].sel(observable="N"), "power"),
        }
        if follows:
            row["sigma_law"] = found["sigma"]["probability"].values
            row["sigma_to_exact"] = divergence(found["sigma"], exact["sigma_law"])
            row["sigma_variance"] = with_error(
                found["sigma_moments"].isel(observable=0), "variance"
            )
        rows.append(row)
    return {
        "spacing": spacing,
        "times": TIMES,
        "edges": edges(COUNTS),
        "sigma_edges": SIGMA_EDGES,
        "omega": found["spectrum"]["omega"].values,
        "exact": exact,
        "methods": rows,
    }


def _exact_spectrum(model: jt.Model) -> Data:
    """On the scale of the outputs N is a random walk, with noise from events and from σ²."""
    beta, delta, m, v, lam = (model.parameters[x] for x in ("beta", "delta", "m", "v", "lam"))
    from_events = (beta + delta) * (m**2 + v**2)
    from_sigma = (beta - delta) ** 2 * (8 * m**2 * v**2 + 2 * v**4) / lam
    times = TIMES[:SEGMENT]
    covariance = (from_events + from_sigma) * np.minimum.outer(times, times)
    return {
        "spectrum": expected_spectrum(covariance, SPACING, (beta - delta) * (m**2 + v**2) * times),
        "environment_share": from_sigma / (from_events + from_sigma),
    }


def judge(data: Data) -> Findings:
    exact, rows = data["exact"], data["methods"]
    papers = [pick(rows, method=method) for method in ("gade", "deed", "taufe")]
    start, end = exact["mean"][0], exact["mean"][-1]

    def gain(row: Data) -> Estimate:
        return Estimate(*np.array(row["mean"])[:, -1]).minus(Estimate(start))

    def spectrum_error(row: Data) -> Estimate:
        ratios = np.array(row["spectrum"]) / exact["spectrum"]
        value, stderr = band_mean(ratios[0] - 1, ratios[1], slice(FIRST_FREQUENCY, -1))
        # The number of events moves all frequencies together. Its mean is the variance of N.
        shared = HANN_KURTOSIS / (exact["variance"] * REPLICAS)
        return Estimate(value, np.sqrt(stderr**2 + shared))

    def sigma_error(row: Data) -> Estimate:
        return Estimate(*row["sigma_variance"]).error_from(Estimate(exact["sigma_variance"]))

    def named(texts: Iterable[object]) -> str:
        return listed(
            f"{x} ({style.title(row['method'])})" for x, row in zip(texts, papers, strict=False)
        ).replace(" as published", "")

    gains, spectra = list(map(gain, papers)), list(map(spectrum_error, papers))
    sigmas, coarse = (
        list(map(sigma_error, papers[:2])),
        sigma_error(pick(rows, method="deed-coarse")),
    )
    sigma_gaps = [above_floor(row["sigma_to_exact"]) for row in papers[:2]]
    gaps = [above_floor(row["to_exact"]) for row in papers]
    claims = [
        Claim(
            "The mean grows, with all three methods.",
            f"By t=10 it gains {named(gains)}. The exact gain is {end - start:.2f}",
            every(map(exceeds, gains)),
        ),
        Claim(
            "GADE and DEED give σ its stationary law.",
            f"Its variance is off by {named(each.percent() for each in sigmas)}",
            every(
                [*(within(x, CLOSE) for x in sigmas), *(within(x, CLOSE_LAWS) for x in sigma_gaps)]
            ),
        ),
        Claim(
            "All three give very similar laws at t=10.",
            f"JSD to the exact law {named(gaps)}",
            every(within(each, CLOSE_LAWS) for each in gaps),
        ),
        Claim(
            "All three give very similar spectra.",
            f"Off the exact one by {named(each.percent() for each in spectra)}",
            every(within(each, CLOSE) for each in spectra),
        ),
        Claim(
            "DEED with Δt = 1/λ deviates noticeably.",
            f"The variance of σ is off by {coarse.percent()}",
            exceeds(coarse.size(), CLOSE),
        ),
    ]
    body = [["exact", number(end, 5), number(exact["variance"], 4)]]
    for row in rows:
        body.append(
            [
                style.title(row["method"]),
                str(gain(row).minus(Estimate(-start))),
                str(Estimate(*row["variance"])),
                wording.jsd_text(row["to_exact"]),
                spectrum_error(row).percent(),
            ]
        )
    caption = (
        f"The counts at t=10, and the spectrum. The environment causes only "
        f"{number(exact['environment_share'], 1)} of their variance, so this model does not test "
        "τFE's environmental noise"
    )
    ours = [
        "The start, N = 100, and the spectrum's window: one Hann window over t from 0 to 10. The "
        "exact spectrum is analytic, and is seen through the same window.",
        f"`taufe2` has Δt = {SPACING}.",
    ]
    if data["spacing"] != 0.001:
        ours.append(f"To save time, GADE has Δσ = {data['spacing']}.")
    return Findings(
        claims,
        [
            Table(
                caption,
                ["Method", "Mean", "Variance", "JSD to exact (floor)", "Spectrum's error"],
                body,
            )
        ],
        "The parameters, 1000 runs, Δσ = 0.001 for GADE, and λΔt = 0.01 for DEED and 10 for τFE.",
        ours,
    )


def draw(data: Data) -> Figure:
    figure, axes = style.panels(["ab", "cd"], 9, 6.6)
    exact, times, omega = data["exact"], np.array(data["times"]), np.array(data["omega"])
    counts, sigmas = style.centres(data["edges"]), style.centres(data["sigma_edges"])
    width, groups = sigmas[1] - sigmas[0], bands(FIRST_FREQUENCY, len(omega) - 1, 12)
    frequencies = np.array([omega[band].mean() for band in groups])
    style.line(axes["a"], "exact", exact["times"], exact["mean"])
    style.line(axes["b"], "exact", sigmas, np.array(exact["sigma_law"]) / width)
    style.line(axes["c"], "exact", counts, np.array(exact["law"]) / COUNTS.step)
    style.line(axes["d"], "exact", omega[FIRST_FREQUENCY:], exact["spectrum"][FIRST_FREQUENCY:])
    for shift, row in enumerate(data["methods"]):
        method, marked = row["method"], slice(5 * shift + 5, None, 25)
        if "sigma_law" in row:
            half = slice(shift % 2, None, 2)
            style.points(axes["b"], method, sigmas[half], np.array(row["sigma_law"])[half] / width)
        if method == "deed-coarse":
            continue
        style.points(axes["a"], method, times[marked], *np.array(row["mean"])[:, marked])
        law = np.array(row["law"])
        spread = np.sqrt(law * (1 - law) / REPLICAS)
        style.points(
            axes["c"], method, counts + 0.15 * (shift - 2), law / COUNTS.step, spread / COUNTS.step
        )
        powers, errors = row["spectrum"]
        powers, errors = np.transpose([band_mean(powers, errors, band) for band in groups])
        style.points(axes["d"], method, frequencies, powers, errors)
    for letter, text, x, y in (
        ("a", "The mean", "time", "mean of N"),
        ("b", "The environment", "σ", "density"),
        ("c", "The law at t = 10", "N", "probability"),
        ("d", "The spectrum", "ω", "S"),
    ):
        style.heading(axes[letter], text)
        axes[letter].set(xlabel=x, ylabel=y)
    axes["b"].set(xlim=(0.89, 1.11), xticks=np.linspace(0.9, 1.1, 5))
    axes["d"].set(xscale="log", yscale="log")
    style.plain_ticks(axes["d"].xaxis)
    style.legend(figure)
    return figure
