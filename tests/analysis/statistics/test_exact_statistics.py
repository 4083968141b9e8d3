"""Estimates and their standard errors, against exact answers."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sampling import STANDARD_ERRORS
from scipy import linalg
from scipy.stats import poisson

import jaxtaufe as jt
from jaxtaufe import stats
from jaxtaufe._analysis.statistics.fold import Setting
from jaxtaufe._analysis.statistics.gathering import Gathering
from jaxtaufe._ensemble.host.layout import lay_out
from jaxtaufe._ensemble.job import make_job
from jaxtaufe._ensemble.loops.runner import Chunk, Identity

# Its stationary law is Poisson with mean 10, and its correlation is exp(−lag).
BIRTH_DEATH = jt.Model(
    {"X": 10}, [jt.Reaction("-> X", rate="b"), jt.Reaction("X ->", mass_action=1)], {"b": 10}
)
SPACING, BURN_IN, SEGMENT = 0.125, 6, 32
TIMES = SPACING * np.arange(128)
STATISTICS = {
    "course": stats.Moments(),
    "pooled": stats.Moments(pooled=True),
    "histogram": stats.Histogram("X", range(40)),
    "spectrum": stats.Spectrum(segment=SEGMENT, window="boxcar"),
    "lags": stats.Autocorrelation(max_lag=1),
    "visits": stats.Sojourn({"low": lambda n: n.X < 10, "not high": lambda n: n.X < 17}),
}


def run(names, replicas, seed):
    chosen = {name: STATISTICS[name] for name in names}
    return jt.summarize(
        BIRTH_DEATH, TIMES, chosen, replicas, seed, "gillespie", burn_in=BURN_IN, chunk_size=256
    )


def assert_near(result, name, exact):
    distance = np.abs(result[name] - exact) / result[f"{name}_stderr"]
    # Errors from 32 groups are Student's, whose tails are a little longer.
    assert (distance < 1.15 * STANDARD_ERRORS).all(), f"{result[name].values}, not {exact}"


@functools.cache
def exact_visits(below):
    """The mean length of a visit to X < `below`, and its survival function, look by look."""
    n = np.arange(60)
    generator = np.diag(np.full(59, 10.0), 1) + np.diag(n[1:], -1)
    step = linalg.expm(SPACING * (generator - np.diag(generator.sum(axis=1))))
    law = poisson.pmf(n, 10)
    entering = law[below:] @ step[below:, :below]
    stay = step[:below, :below]
    survival = [(entering @ np.linalg.matrix_power(stay, k)).sum() for k in range(1, 79)]
    return SPACING * law[:below].sum() / entering.sum(), np.array(survival) / entering.sum()


def coverage(cases, runs=200):
    """The share of 95% intervals that hold each exact value."""
    hits = np.zeros(len(cases))
    for seed in range(runs):
        summary = run({case[0] for case in cases}, 256, seed)
        for i, (name, estimate, where, exact) in enumerate(cases):
            lower, upper = (end.isel(where).item() for end in summary.interval(name, estimate))
            hits[i] += lower <= exact <= upper
    shares = {f"{case[0]} {case[1]}": float(n / runs) for case, n in zip(cases, hits, strict=True)}
    print(shares)
    # Errors that ignored the correlation in time would cover about 40%.
    allowed = STANDARD_ERRORS * np.sqrt(0.95 * 0.05 / runs)
    assert all(abs(share - 0.95) <= allowed for share in shares.values()), shares
    assert abs(hits.mean() / runs - 0.95) <= allowed / 2, shares


MOMENT_CASES = [
    ("course", "mean", {"time": -1}, 10),
    ("course", "variance", {"time": -1}, 10),
    ("course", "sd", {"time": -1}, np.sqrt(10)),
    ("pooled", "mean", {}, 10),
    ("pooled", "variance", {}, 10),
]


def test_the_intervals_of_moments_cover_95_percent():
    coverage(MOMENT_CASES, runs=100)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:.*outlast the longest")
def test_the_intervals_of_all_statistics_cover_95_percent():
    lags = np.arange(1 - SEGMENT, SEGMENT)
    terms = (1 - abs(lags) / SEGMENT) * np.cos(2 * np.pi * 2 * lags / SEGMENT)
    power = SPACING * terms @ (10 * np.exp(-abs(lags) * SPACING))
    mean, survival = exact_visits(10)
    coverage(
        [
            *MOMENT_CASES,
            ("histogram", "probability", {"X": 12}, poisson.pmf(12, 10)),
            ("spectrum", "power", {"omega": 2}, power),
            ("lags", "covariance", {"lag": 4}, 10 * np.exp(-0.5)),
            ("lags", "correlation", {"lag": 8}, np.exp(-1)),
            ("visits", "mean", {"region": 0}, mean),
            ("visits", "survival", {"region": 0, "duration": 7}, survival[7]),
            ("visits", "occupancy", {"region": 0}, poisson.cdf(9, 10)),
        ]
    )


@pytest.mark.validation
def test_the_errors_of_quantiles_match_their_scatter():
    statistic = stats.Histogram("X", np.arange(0, 41, 2) - 0.5, quantiles=[0.1, 0.5])
    found = [
        jt.summarize(
            BIRTH_DEATH, TIMES, statistic, 256, seed, "gillespie", burn_in=BURN_IN, chunk_size=256
        )["histogram"]
        for seed in range(60)
    ]
    scatter = np.std([each["quantiles"] for each in found], axis=0, ddof=1)
    claimed = np.mean([each["quantiles_stderr"] for each in found], axis=0)
    assert_allclose(claimed, scatter, rtol=STANDARD_ERRORS / np.sqrt(2 * 60))


def test_visits_that_the_ends_cut_off_cause_no_bias():
    with pytest.warns(jt.JaxtaufeWarning, match="visits to 'not high' outlast"):
        result = run(["visits"], 4096, 0)["visits"]
    for region, below in ("low", 10), ("not high", 17):
        mean, survival = exact_visits(below)
        assert_near(result.sel(region=region), "mean", mean)
        assert_near(
            result.sel(region=region).isel(duration=[0, 5, 30]), "survival", survival[[0, 5, 30]]
        )
    # Here most visits are cut off, and the mean of the whole ones is far too short.
    counts = result["counts"].sel(region="not high")
    assert (counts * result["duration"]).sum() / counts.sum() < mean / 2


def three_state_spectra(omega, lam, spacing):
    """S[ω, a, b] of the linear model, with the power that sampling folds back."""
    generator = lam * (np.roll(np.eye(3), 1, axis=1) - np.eye(3))
    rates = 20 * (np.eye(3)[1:] - 1 / 3)
    folded = omega[:, None] + 2 * np.pi / spacing * np.arange(-300, 301)
    resolvent = np.linalg.inv(1j * folded[..., None, None] * np.eye(3) - generator + 1)
    forward = rates @ resolvent @ rates.T / 3
    noise = forward + forward.conj().swapaxes(-1, -2) + 2 * 20 / 3 * np.eye(2)
    return (noise / (0.1**2 + folded**2)[..., None, None]).sum(axis=1)


@pytest.mark.parametrize(
    ("lam", "method", "replicas"),
    [
        (15, "gillespie", 256),
        pytest.param(15, "gillespie", 4096, marks=pytest.mark.validation),
        pytest.param(150, "taufe2", 4096, marks=pytest.mark.validation),
    ],
)
def test_the_spectra_of_the_three_state_model(lam, method, replicas):
    model = jt.load("three-state").with_params(lam=lam).with_initial(A=67, B=67)
    times = 50 + 0.5 * np.arange(2048)
    result = jt.summarize(model, times, stats.Spectrum(), replicas, 0, method, 0.25)["spectrum"]
    exact = three_state_spectra(result["omega"].values, lam, 0.5)
    for name, b, wanted in ("S_AA", 0, exact[:, 0, 0].real), ("S_AB", 1, exact[:, 0, 1].real):
        found, error = (result[key].values[:, 0, b] for key in ("cross", "cross_stderr"))
        # Every third frequency, since a Hann window correlates neighbours.
        distances = ((found - wanted) / error)[::3]
        ratio = np.mean(found / wanted)
        print(f"{name}, λ={lam}, {method}: ratio {ratio:.4f}, rms z {distances.std():.2f}")
        assert abs(distances.mean()) < STANDARD_ERRORS / np.sqrt(len(distances))
        assert abs(distances.std() - 1.03) < STANDARD_ERRORS / np.sqrt(2 * len(distances))
        # A cross spectrum of zero would be told apart.
        assert abs((wanted / error)[::3].mean()) > 2 * STANDARD_ERRORS / np.sqrt(len(distances))


def test_a_large_mean_does_not_swamp_a_small_variance():
    model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate=1)])
    offset = 2**30 + 1

    def shifted(by):
        statistics = [
            stats.Moments(),
            stats.Moments(pooled=True),
            stats.Histogram("X", range(by, by + 50)),
            stats.Spectrum(segment=8),
            stats.Autocorrelation(max_lag=2),
        ]
        return jt.summarize(model.with_initial(X=by), np.arange(16), statistics, 32, 0, "taufe", 1)

    low, high = shifted(0), shifted(offset)
    for name in "moments", "moments_2":
        assert_allclose(high[name]["mean"] - offset, low[name]["mean"], atol=1e-6)
        assert_allclose(high[name]["variance"], low[name]["variance"], rtol=1e-6)
    assert (high["histogram"]["counts"].values == low["histogram"]["counts"].values).all()
    assert_allclose(high["spectrum"]["power"], low["spectrum"]["power"], rtol=1e-6)
    assert_allclose(
        high["autocorrelation"]["covariance"], low["autocorrelation"]["covariance"], rtol=1e-6
    )
    with pytest.warns(jt.JaxtaufeWarning, match="see it rounded"):
        jt.summarize(
            model.with_initial(X=offset), [1], stats.Moments(lambda n: n.X), 32, 0, "taufe", 1
        )


def test_accumulators_lose_nothing_at_ten_billion_samples():
    """Full blocks go through the device in float32, and are then added again and again."""
    options = {"seed": 0, "method": "taufe", "dt": 1, "sweep": None, "record_environment": False}
    job = make_job(BIRTH_DEATH, np.arange(128), replicas=2048, dtype="float32", **options)
    setting, layout = Setting(job, 0), lay_out(job, 2048)
    requests = {"moments": stats.Moments(pooled=True), "bins": stats.Histogram("X", [0, 1e9, 2e9])}
    gathering = Gathering({name: each._bind(setting) for name, each in requests.items()}, setting)
    blocks = 10**9 + np.random.default_rng(0).poisson([[[30]], [[300]]], (2, 128, 2048))
    ended = []
    for block in blocks.astype(np.int32):
        chunk = Chunk(Identity((), {}), (), (), (block,))
        held = gathering.take(gathering.begin(layout), layout, chunk, slice(0, 2048), slice(0, 128))
        ended.append(gathering.end(held, slice(0, 2048)))
    rounds = 10**10 // blocks.size + 1
    for each in ended * rounds:
        gathering.add(each)
    results, _ = gathering.finish()
    assert results["moments"]["samples"] == results["bins"]["counts"][1] == rounds * blocks.size
    assert_allclose(results["moments"]["mean"] - 10**9, (blocks - 10**9).mean(), atol=1e-4)
    assert_allclose(results["moments"]["variance"], blocks.var(), rtol=1e-6)
