"""taufe2 against exact answers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sampling import assert_covariance, assert_mean, assert_stationary, per_replica

import jaxtaufe as jt
from jaxtaufe._methods.taufe2 import extrapolated_factor

# The errors that docs/accuracy.md states for the automatic step.
MEAN_BIAS, VARIANCE_BIAS = 0.001, 0.004
# Each model compiles once, at this size.
CHUNK = 1024
BIRTH_DEATH = jt.Model(
    {"X": 1000},
    [jt.Reaction("-> X", rate="b"), jt.Reaction("X ->", mass_action=lambda s: 2 * s.gate)],
    {"b": 1000, "lam": 20, "feedback": 0},
    jt.DiscreteEnvironment(
        "gate", 2, {(0, 1): lambda s: s.lam * (s.X / 200) ** s.feedback, (1, 0): "lam"}
    ),
)
CIRCUIT_MOMENTS = {
    1000: [(191.312, 433.00), (952.315, 10436.4)],
    10000: [(190.756, 212.63), (949.090, 1902.1)],
}
GENE = jt.Model(
    {"M": 1, "P": 0},
    [
        jt.Reaction("-> M", rate="b"),
        jt.Reaction("M ->", mass_action=1),
        jt.Reaction("M -> M + P", mass_action=10),
        jt.Reaction("P ->", mass_action=0.2),
    ],
    {"b": 0.2},
)


def paths(model, times, replicas, dt, method="taufe2", chunk_size=CHUNK):
    return jt.simulate(model, times, replicas, 0, method, dt, chunk_size=chunk_size).counts


@pytest.mark.parametrize(
    ("lam", "dt", "variance_bias"),
    [
        (1000, 0.05, 0.04),
        (1000, 0.02, 0.015),
        (1000, None, 0.015),
        (10000, 0.05, 0.04),
        (10000, 0.02, VARIANCE_BIAS),
        (10000, None, VARIANCE_BIAS),
    ],
)
def test_the_circuit(lam, dt, variance_bias):
    model = jt.load("titration-circuit").with_params(lam=lam)
    counts = paths(model, np.arange(5, 55, 0.5), 2048, dt, chunk_size=256)  # As `check` compiles.
    for species, (mean, variance) in enumerate(CIRCUIT_MOMENTS[lam]):
        assert_stationary(counts[..., species], mean, variance, MEAN_BIAS, variance_bias)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("lam", "dt", "biases", "exact"),
    [
        (1250, 0.04, (0.015, 0.015), [(31.070, 169.05), (1553.51, 328171)]),
        (5000, 0.04, (0.015, 0.015), [(32.614, 140.08), (1630.71, 272445)]),
        (5000, None, (MEAN_BIAS, VARIANCE_BIAS), [(32.614, 140.08), (1630.71, 272445)]),
    ],
)
def test_the_switch(lam, dt, biases, exact):
    model = jt.load("bimodal-switch").with_params(lam=lam)
    counts = paths(model, np.arange(400, 2400, 4), 4096, dt)
    for species, (mean, variance) in enumerate(exact):
        assert_stationary(counts[..., species], mean, variance, *biases)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("lam", "variance", "covariance"), [(15, 96.230, -14.782), (150, 69.629, -1.481)]
)
def test_correlated_reactions_at_the_automatic_step(lam, variance, covariance):
    model = jt.load("three-state").with_params(lam=lam)
    counts = paths(model, np.arange(100, 2100, 20), 2048, None)
    assert_stationary(counts[..., 0], 200 / 3, variance, 0.0, VARIANCE_BIAS)
    assert_covariance(counts[..., 0], counts[..., 1], covariance, VARIANCE_BIAS * abs(covariance))


@pytest.mark.filterwarnings("ignore:A Gaussian rate was negative")
def test_the_drift_that_the_published_step_misses():
    times = np.arange(10, 210, 2)
    counts = paths(BIRTH_DEATH, times, 2048, 0.1)
    # What is left is of order 1/λ²: a 40th of the drift, and of the variance.
    assert_stationary(counts, 1025, 27900, 1 / 1600, 1 / 40)
    # The Gaussian death rate is 3.2 deviations above zero, so clipping moves it by under 1e-4.
    assert_mean(per_replica(paths(BIRTH_DEATH, times, 2048, 0.5, "taufe")), 1000, 1e-4 * 1000)


def test_the_drift_when_switching_depends_on_the_counts():
    model = BIRTH_DEATH.with_params(b=200, lam=20, feedback=1).with_initial(X=200)
    exact, adiabatic = (
        float(jt.MasterEquation(model, {"X": 900}, adiabatic=limit).stationary().mean[0])
        for limit in (False, True)
    )
    counts = paths(model, np.arange(10, 210, 2), 4096, 0.1)
    # The next order in 1/λ is well under a tenth of the first.
    assert_mean(per_replica(counts), exact, 0.1 * abs(exact - adiabatic))
    assert abs(exact - adiabatic) > 20 * per_replica(counts).std() / 64


@pytest.mark.validation
def test_the_drift_of_a_per_capita_rate_with_ou_noise():
    model = jt.Model(
        {"X": 1000},
        [jt.Reaction("-> X", rate=1000), jt.Reaction("X ->", mass_action="k")],
        environment=jt.OrnsteinUhlenbeck("k", m=1, v=0.25, lam=30),
    )
    # Each molecule born a time s ago survives with probability E exp(−∫k), a Gaussian average.
    s = np.linspace(0, 40, 40001)
    exact = 1000 * np.trapezoid(np.exp(-s + 0.25**2 * (30 * s - 1 + np.exp(-30 * s)) / 900), s)
    assert exact > 1002
    # White noise overstates the shift by the factor 1 + 1/λ.
    counts = paths(model, np.arange(10, 210, 2), 2048, 0.1)
    assert_mean(per_replica(counts), exact, (exact - 1000) / 30)


def test_a_small_step_adds_no_events():
    """At this step the Gaussian death rate is negative in a third of the draws."""
    assert_mean(per_replica(paths(BIRTH_DEATH, np.arange(8, 28), 1024, 0.01)), 1025, 1025 / 1600)


@pytest.mark.validation
def test_a_catalyst_with_single_molecules():
    """Clipping the extrapolated rate of M -> M + P would put the mean of P 8% too high."""
    counts = paths(GENE, np.arange(40, 840, 8), 2048, None)
    assert_stationary(counts[..., 0], 0.2, 0.2, 0.02, 0.02)
    assert_stationary(counts[..., 1], 10, 10 * (1 + 10 / 1.2), 0.02, 0.02)


@pytest.mark.validation
@pytest.mark.parametrize(("method", "order"), [("taufe", 1), ("taufe2", 2)])
@pytest.mark.filterwarnings("ignore:λ·dt is too small")
def test_the_weak_order(method, order):
    """For the mean and the variance of a decay whose per-capita rate switches."""
    model = BIRTH_DEATH.with_params(b=0, lam=1e4, feedback=0).with_initial(X=10**7)
    generator = np.array([[-1e4, 1e4], [1e4, -1e4]])

    def survival(power):
        rates, modes = np.linalg.eigh(generator - power * np.diag([0, 2]))
        return np.sum(np.exp(rates) * modes.sum(axis=0) ** 2) / 2

    mean = 1e7 * survival(1)
    variance = 1e14 * (survival(2) - survival(1) ** 2) + 1e7 * (survival(1) - survival(2))
    steps = 1 / np.array([2, 4, 8])
    finals = [paths(model, [1], 2**19, dt, method).astype(float) for dt in steps]
    mean_errors = [abs(final.mean() - mean) for final in finals]
    assert np.polyfit(np.log(steps), np.log(mean_errors), 1)[0] == pytest.approx(order, abs=0.25)
    # Its sampling error, 0.2%, would hide the second-order error at a smaller step.
    variance_errors = [abs(final.var() - variance) for final in finals]
    if order == 2:
        assert variance_errors[1] < variance_errors[0] / 3


entries = st.lists(st.floats(-10, 10, width=32).map(lambda x: round(x, 2)), min_size=6, max_size=6)


@given(entries, entries)
def test_an_extrapolated_factor_has_the_extrapolated_variances(early, late):
    early, late = (np.reshape(each, (2, 3)).astype(np.float32) for each in (early, late))
    columns = extrapolated_factor(*([dict(enumerate(c)) for c in each] for each in (early, late)))
    factor = np.array([[column[r] for r in range(3)] for column in columns])
    wanted = np.maximum(2 * (late**2).sum(axis=0) - (early**2).sum(axis=0), 0)
    np.testing.assert_allclose((factor**2).sum(axis=0), wanted, rtol=1e-4, atol=1e-3)


def test_an_extrapolated_covariance_is_right_to_first_order():
    rng = np.random.default_rng(0)
    early = rng.normal(size=(3, 3))
    late = early + 0.01 * rng.normal(size=(3, 3))
    columns = extrapolated_factor(*([dict(enumerate(c)) for c in each] for each in (early, late)))
    factor = np.array([[column[r] for r in range(3)] for column in columns])
    np.testing.assert_allclose(factor.T @ factor, 2 * late.T @ late - early.T @ early, atol=2e-3)


def test_warnings_for_a_slow_environment_and_a_long_step():
    with pytest.warns(jt.JaxtaufeWarning, match="too slow for τFE.*'gillespie'"):
        paths(BIRTH_DEATH.with_params(lam=2), [5], CHUNK, 0.1)
    # This environment is fast for the population, but not for so short a run.
    with pytest.warns(jt.JaxtaufeWarning, match="too slow for τFE"):
        paths(BIRTH_DEATH, [0.1], CHUNK, 0.1)
    with pytest.warns(jt.JaxtaufeWarning, match="dt is too large"):
        paths(BIRTH_DEATH.with_params(lam=1000), [12], CHUNK, 1.2)
