"""The discrete built-ins against their master equations."""

import numpy as np
import pytest
from sampling import assert_covariance, assert_mean, assert_stationary, assert_variance, per_replica

import jaxtaufe as jt

validation = pytest.mark.validation


def paths(name, lam, times, replicas, method, dt=None):
    model = jt.load(name).with_params(lam=lam)
    run = jt.simulate(model, times, replicas=replicas, seed=0, method=method, dt=dt)
    return run.counts[..., 0], run.counts[..., 1]


@validation
@pytest.mark.parametrize(
    ("lam", "x", "y"),
    [
        (1000, (191.312, 433.00), (952.315, 10436.4)),
        (10000, (190.756, 212.63), (949.090, 1902.1)),
    ],
)
def test_gillespie_on_the_circuit(lam, x, y):
    first, second = paths("titration-circuit", lam, np.linspace(4, 16, 49), 1024, "gillespie")
    assert_stationary(first, *x)
    assert_stationary(second, *y)


@pytest.mark.parametrize(
    ("lam", "variance", "covariance"),
    [(15, 96.230, -14.782), pytest.param(150, 69.629, -1.481, marks=validation)],
)
def test_gillespie_on_three_states(lam, variance, covariance):
    a, b = paths("three-state", lam, np.linspace(120, 800, 69), 1024, "gillespie")
    assert_stationary(a, 66.667, variance)
    assert_stationary(b, 66.667, variance)
    assert_covariance(a, b, covariance)


@validation
@pytest.mark.parametrize(
    ("lam", "m", "p", "high"),
    [
        (1250, (31.070, 169.05), (1553.51, 328171), 0.7592),
        (5000, (32.614, 140.08), (1630.71, 272445), 0.8212),
    ],
)
def test_gillespie_on_the_switch(lam, m, p, high):
    first, second = paths("bimodal-switch", lam, np.linspace(250, 500, 126), 1024, "gillespie")
    assert_stationary(first, *m)
    assert_stationary(second, *p)
    assert_mean(per_replica(second >= 1100), high)


def test_taufe_keeps_the_noise_that_adiabatic_loses():
    # Leaping is a linear recursion here, so the scheme's own moments are known exactly: with
    # d·dt = 0.1, each second moment is the process's times 1/(1 − d·dt/2).
    times, euler = np.arange(120.0, 1000, 10), 1 / 0.95
    excess, covariance = 20**2 * 2 / 9 / 15 / 0.2, -(20**2) / 9 / 15 / 0.2
    a, b = paths("three-state", 15, times, 1024, "taufe", dt=1)
    assert_stationary(a, 200 / 3, (200 / 3 + excess) * euler)
    assert_covariance(a, b, covariance * euler)
    a, b = paths("three-state", 15, times, 1024, "adiabatic", dt=1)
    assert_stationary(a, 200 / 3, 200 / 3 * euler)
    assert_covariance(a, b, 0)


@validation
def test_the_finite_window_has_less_noise():
    # On the cycle, C(t) = Var·Re e^{−μt} with μ = λ(3/2 + i√3/2).
    x = 15 * (1.5 + 0.75**0.5 * 1j)
    excess = 20**2 * 2 / 9 * (2 * (x - 1 + np.exp(-x)) / x**2).real / 0.2
    a, _ = paths("three-state", 15, np.arange(120.0, 3000, 10), 1024, jt.TauFE("finite"), dt=1)
    assert_variance(a, (200 / 3 + excess) / 0.95)


@pytest.mark.parametrize(("lam", "exact", "excess"), [(1000, 433.00, 0.94), (1e4, 212.63, 1.26)])
def test_taufe_has_the_published_steps_bias_on_the_circuit(lam, exact, excess):
    x, _ = paths("titration-circuit", lam, np.arange(5.0, 50), 1024, "taufe", dt=0.1)
    # The excess is known to a hundredth.
    assert_variance(x, exact * (1 + excess), bias=0.01 * exact)
