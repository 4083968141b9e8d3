"""The built-in models, against values that were computed apart from this solver."""

import numpy as np
import pytest
from scipy import stats

import jaxtaufe as jt

slow = pytest.mark.validation
SWITCH_BOUNDS = {"M": 105, "P": 4200}


def four_digits(value):
    """Within half a unit of the fourth digit."""
    return pytest.approx(value, abs=5e-4 * 10 ** np.floor(np.log10(abs(value))))


def check_moments(law, expected):
    found = np.column_stack([law.mean, law.variance]).ravel().tolist()
    assert found == list(map(four_digits, expected))


@pytest.mark.parametrize(
    ("lam", "variance", "covariance"), [(15, 96.230, -14.782), (150, 69.629, -1.481)]
)
def test_three_state(lam, variance, covariance):
    model = jt.load("three-state").with_params(lam=lam)
    law = jt.MasterEquation(model, {"A": 135, "B": 135}).stationary()
    check_moments(law, [66.667, variance] * 2)
    assert law.covariance.sel(species="A", other="B").item() == four_digits(covariance)


@slow
@pytest.mark.parametrize(
    ("lam", "bounds", "expected"),
    [
        (1000, {"X": (90, 350), "Y": (380, 1620)}, [191.312, 433.00, 952.315, 10436.4]),
        (10000, {"X": (115, 280), "Y": (715, 1195)}, [190.756, 212.63, 949.090, 1902.1]),
    ],
)
def test_titration_circuit(lam, bounds, expected):
    model = jt.load("titration-circuit").with_params(lam=lam)
    check_moments(jt.MasterEquation(model, bounds).stationary(), expected)


@slow
@pytest.mark.parametrize(
    ("lam", "expected", "high"),
    [
        (1250, [31.070, 169.05, 1553.51, 328171], 0.7592),
        (5000, [32.614, 140.08, 1630.71, 272445], 0.8212),
        (20000, [33.067, 131.36, 1653.36, 255022], 0.8391),
        (None, [33.224, 128.31, 1661.21, 248853], 0.8452),
    ],
)
def test_bimodal_switch(lam, expected, high):
    model = jt.load("bimodal-switch").with_params(lam=lam or 1)
    law = jt.MasterEquation(model, SWITCH_BOUNDS, adiabatic=lam is None).stationary()
    check_moments(law, expected)
    assert law.probability(lambda n: n[1] >= 1100).item() == four_digits(high)


@slow
@pytest.mark.parametrize(
    ("lam", "upper", "resolution", "expected"),
    [
        (1000, 5500, 24, 82899),
        (100, 6000, 48, 3269.0),
        (10, 6500, 48, 27.563),
        (1, 7300, 48, 14.838),
        (0.1, 7600, 96, 26.585),
    ],
)
def test_hill_switching_time(lam, upper, resolution, expected):
    model = jt.load("hill-switch").with_params(lam=lam)
    equation = jt.MasterEquation(model, {"P": (51, upper)}, resolution=resolution)
    passage = equation.first_passage(lambda n: n[0] <= 50)
    assert passage.mean == four_digits(expected)
    assert passage.grid_error < 1e-4


@slow
def test_the_quadratic_model_is_a_mixture_of_skellam_laws():
    law = jt.MasterEquation(jt.load("quadratic-ou"), {"N": (65, 140)}, resolution=24).distribution(
        10
    )
    # Given the integral of σ², births and deaths are Poisson. That integral is all but Gaussian.
    v2, x = 5e-4, 1000 * 10
    mean = 10 * (1 + v2)
    variance = 100 * (4 * v2 * 2 * (x - 1) / x**2 + 2 * v2**2 * 2 * (2 * x - 1) / (2 * x) ** 2)
    assert law.mean.item() == pytest.approx(100 + 0.1 * mean, rel=1e-8)
    assert law.variance.item() == pytest.approx(2.1 * mean + 0.01 * variance, rel=1e-7)
    clocks = mean + np.sqrt(variance) * np.array([[-1], [1]])
    exact = stats.skellam(1.1 * clocks, clocks).pmf(np.arange(-35, 41)).mean(axis=0)
    np.testing.assert_allclose(law.marginal("N")[0], exact, atol=1e-9)
