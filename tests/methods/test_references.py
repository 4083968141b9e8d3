"""GADE, DEED and Lewis against exact answers."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sampling import assert_covariance, assert_mean, assert_variance
from scipy.linalg import eigh_tridiagonal
from scipy.stats import norm

import jaxtaufe as jt
from jaxtaufe._jaxpr.checks import Checks
from jaxtaufe._jaxpr.precision import precision
from jaxtaufe._methods.registry import METHODS
from jaxtaufe._model.model import values_at

REFERENCES = ["gade", "deed", "deed-poisson", "lewis"]
every_reference = pytest.mark.parametrize("method", REFERENCES)
QUADRATIC = jt.load("quadratic-ou")
SLOW = QUADRATIC.with_params(lam=10, v=0.3, beta=20)
# The Euler step inflates a variance by half of λ·dt, which is 0.01 here.
EULER_BIAS = 0.005


def simulate(model, times, method, dt=None, replicas=4096):
    # One chunk size, so that each method compiles once.
    record = getattr(method, "name", method) in REFERENCES
    return jt.simulate(
        model, times, replicas, 0, method, dt, record_environment=record, chunk_size=1024
    )


def step_for(method, dt):
    """Lewis compiles anew for a step of the user's, and finds the same one by itself."""
    return None if method == "lewis" else dt


def quadratic_moments(model, t):
    """The mean and variance of N while it stays above zero, and the environment's share."""
    beta, delta, m, v, lam = (model.parameters[key] for key in ("beta", "delta", "m", "v", "lam"))

    def twice_integrated(rate):
        return 2 * (rate * t + np.expm1(-rate * t)) / rate**2

    exposure = (m**2 + v**2) * t
    spread = 4 * m**2 * v**2 * twice_integrated(lam) + 2 * v**4 * twice_integrated(2 * lam)
    extrinsic = (beta - delta) ** 2 * spread
    variance = (beta + delta) * exposure + extrinsic
    return model.initial["N"] + (beta - delta) * exposure, variance, extrinsic / variance


@every_reference
def test_the_environment_has_its_stationary_law_and_autocorrelation(method):
    lags = np.array([0.03, 0.1, 0.3])
    run = simulate(SLOW, [0, 0.5, *(0.5 + lags)], method, step_for(method, 1e-3), 16384)
    z = (run.environment["sigma"] - 1) / 0.3
    assert_mean(z, 0)
    assert_mean(z**2, 1, bias=EULER_BIAS)
    # These lie between the points of GADE's grid.
    levels = np.array([-2, -1, 0, 0.5, 2.5])
    assert_mean(z[:, 1, None] < levels, norm.cdf(levels), bias=EULER_BIAS / 4)
    assert_mean(z[:, 1, None] * z[:, 2:], np.exp(-10 * lags), bias=EULER_BIAS)


@pytest.mark.parametrize(
    ("method", "dt"),
    [
        ("taufe", 1.0),
        ("gade", None),
        pytest.param("deed", 1e-5, marks=pytest.mark.validation),
        ("deed-poisson", 1e-4),
        ("lewis", None),
        pytest.param("taufe2", 0.1, marks=pytest.mark.validation),
    ],
)
def test_methods_agree_where_the_environment_supplies_most_of_the_variance(method, dt):
    model = QUADRATIC.with_params(lam=100, v=0.2, beta=1000, delta=100)
    mean, variance, share = quadratic_moments(model, 1)
    assert share > 0.65
    final = simulate(model, [1], method, dt, 2048).counts[:, 0, 0]
    assert_mean(final, mean)
    # DEED loses 1% of the intrinsic part, and the asymptotic window adds 1% to the rest.
    assert_variance(final, variance, bias=0.01 * variance)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("method", "dt"),
    [
        ("taufe", 0.01),
        ("taufe2", None),
        (jt.GADE(spacing=0.01), None),
        ("deed", 1e-4),
        ("deed-poisson", 1e-4),
        ("lewis", 1e-4),
    ],
)
def test_the_papers_quadratic_model_at_t_10(method, dt):
    mean, variance, _ = quadratic_moments(QUADRATIC, 10)
    final = simulate(QUADRATIC, [10], method, dt).counts[:, 0, 0]
    assert_mean(final, mean)
    assert_variance(final, variance)


@every_reference
def test_counts_stop_at_zero(method):
    model = SLOW.with_params(beta=0, delta=10).with_initial(N=3)
    counts = simulate(model, np.linspace(0, 5, 11), method, step_for(method, 1e-3), 1024).counts
    assert counts.min() == 0
    assert not counts[:, -1].any()


@pytest.mark.validation
def test_deed_chooses_a_step_for_the_faster_of_environment_and_reactions():
    def chosen(method, **values):
        return simulate(SLOW.with_params(**values), [2], method, replicas=1024).dt

    assert chosen("deed", beta=1) == chosen("deed-poisson") == 1e-3
    assert chosen("deed") == 1e-4  # The rate reaches 51 two standard deviations up.


@pytest.mark.parametrize(
    ("method", "dt", "values", "message"),
    [
        ("deed", 1e-3, {"beta": 400, "v": 0.01}, r"lost 40% of the reactions' own noise"),
        ("deed-poisson", 0.05, {}, "more than 0.1 of a continuous environment's correlation time"),
        pytest.param(
            "lewis",
            0.05,
            {},
            "more than 0.1 of a continuous environment's correlation time",
            marks=pytest.mark.validation,
        ),
    ],
)
def test_a_step_that_distorts_the_noise_warns(method, dt, values, message):
    with pytest.warns(jt.JaxtaufeWarning, match=message):
        simulate(SLOW.with_params(**values), [1], method, dt, 1024)


def test_a_cutoff_that_is_often_hit_warns():
    method = jt.GADE(spacing=0.02, cutoff={"sigma": 0.6})
    with pytest.warns(jt.JaxtaufeWarning, match=r"variance of 'sigma' by roughly 2\d%.*cutoff"):
        sigma = simulate(SLOW, [1], method).environment["sigma"]
    np.testing.assert_allclose(np.unique(sigma), 0.02 * np.arange(20, 81), rtol=1e-6)
    assert not simulate(SLOW.with_params(v=0.12), [1], method).warnings


@pytest.mark.parametrize(
    ("method", "dt", "values", "message"),
    [
        ("gillespie", None, {}, "'sigma' is continuous. Use 'gade'"),
        (jt.GADE(spacing=0.2, cutoff=1.8), None, {}, r"negative at .* spacing of at most 0\.1,"),
        (jt.GADE(spacing={"sgima": 0.1}), None, {}, "Did you mean 'sigma'"),
        ("gade", None, {"v": 1e-6}, "lost in rounding .* dtype='float64'"),
        ("deed", 0.1, {}, r"probability of reaction '0 -> N' .* above one.* smaller dt"),
        ("deed-poisson", 0.25, {}, "'sigma' is unstable"),
        (jt.Lewis(dt=0.1), 0.2, {}, "Give one"),
        *((method, None, {"v": -1}, "`v` .* is -1") for method in ("gade", "lewis")),
        ("deed", 1e-3, {"lam": -1}, "`lam` .* is -1"),
        ("gade", None, {"beta": -1}, "'0 -> N' with sigma at its mean 1 is -1"),
    ],
)
def test_bad_input_says_what_to_change(method, dt, values, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        simulate(SLOW.with_params(**values), [1], method, dt, 1024)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jt.GADE(spacing=0),
        lambda: jt.GADE(cutoff={"sigma": -1}),
        lambda: jt.Lewis(dt=np.nan),
        lambda: jt.Lewis(max_events=0),
        lambda: jt.DEED(poisson="yes"),
    ],
)
def test_bad_options_are_refused(make):
    with pytest.raises(jt.JaxtaufeError, match="must be"):
        make()


@given(st.floats(-50, 50), st.floats(0.01, 10), st.floats(0.1, 100), st.integers(-150, 150))
def test_gades_hops_have_the_drift_and_the_noise(m, v, lam, index):
    model, sigma = QUADRATIC.with_params(m=m, v=v, lam=lam), m + (index + 0.5) * v / 10
    with precision("float64"):
        values = values_at(model, [1], 0) | {"sigma": jnp.asarray(sigma)}
        hops = jt.GADE().jumps(model, model._network.environments[0], values, Checks())
    rates, targets = np.array(hops).T
    assert rates @ (targets - sigma) == pytest.approx(lam * (m - sigma))
    assert rates @ (targets - sigma) ** 2 == pytest.approx(2 * lam * v**2)


RECTIFIED = jt.Model(
    {"X": 0},
    [jt.Reaction("-> X", rate=lambda s: 20 * s.z)],
    {"m": 1},
    jt.OrnsteinUhlenbeck("z", m="m", v=1, lam=100),
)


@pytest.mark.validation
@pytest.mark.parametrize("method", [name for name in METHODS if name != "gillespie"])
def test_every_method_takes_the_positive_part_of_a_rate(method):
    dt = step_for(method, 1e-4) if method in REFERENCES else 0.5
    with pytest.warns(jt.JaxtaufeWarning, match=r"negative 1[56]\.\d+% of the time"):
        run = simulate(RECTIFIED, [1], method, dt, 2048)
    # The Euler step's wider law adds 0.01. Without the positive part, the mean would be 20.
    assert_mean(run.counts, 20 * (norm.cdf(1) + norm.pdf(1)), bias=0.02)
    assert not simulate(RECTIFIED.with_params(m=4), [1], method, dt, 1024).warnings
    with pytest.raises(jt.SimulationError, match="with z at its mean -1 is -20"):
        simulate(RECTIFIED.with_params(m=-1), [1], method, dt, 1024)


def mixed_model():
    """A gamma law that piles up at zero, a uniform one between mirrors, a switch and a cut rate."""
    environments = [
        jt.CoxIngersollRoss("c", m=1, v=1.25, lam=5),
        jt.Diffusion("u", drift=0, noise=1, support=(0, 1), start=0),
        jt.DiscreteEnvironment("gene", 2, {(0, 1): 2, (1, 0): 6}),
        jt.OrnsteinUhlenbeck("z", m=1, v=1, lam=5),
    ]
    reactions = [
        jt.Reaction("-> A", rate=lambda s: 5 * s.c),
        jt.Reaction("-> B", rate=lambda s: 20 * s.gene),
        jt.Reaction("-> C", rate=lambda s: 5 * s.z),
    ]
    return jt.Model({"A": 0, "B": 0, "C": 0}, reactions, {}, environments)


@pytest.mark.validation
@every_reference
def test_several_environments_of_every_kind(method):
    with pytest.warns(jt.JaxtaufeWarning, match=r"negative 1[56]\.\d+% of the time") as caught:
        run = simulate(mixed_model(), [0.2, 1.8, 2], method, step_for(method, 1e-3), 32768)
    assert len(caught) == 1
    c, u = run.environment["c"], run.environment["u"]
    assert c.min() >= 0
    assert 0 <= u.min() <= u.max() <= 1
    assert_mean(c, 1)
    assert_variance(c[:, -1], 1.25**2, bias=0.02)
    assert_covariance(c[:, 1], c[:, 2], 1.25**2 / np.e, bias=0.01)
    assert_mean(np.cos(np.pi * u), np.exp(-(np.pi**2) / 2 * run.times))
    assert_variance(u[:, -1], 1 / 12, bias=1e-4)
    final = run.counts[:, -1]
    assert_mean(final, [10, 10, 10 * (norm.cdf(1) + norm.pdf(1))], bias=0.01)
    assert_variance(final[:, 0], 10 + 2 * 1.25**2 * (9 + np.exp(-10)), bias=0.3)
    assert_variance(final[:, 1], 10 + 2 * 75 * 15 / 64, bias=0.4)
    assert_covariance(final[:, 0], final[:, 1], 0)


@pytest.mark.validation
def test_with_a_discrete_environment_they_are_gillespies_method():
    model = jt.load("three-state").with_params(lam=15)
    exact = jt.simulate(model, [5], 4096, 0, "gillespie").counts
    for method in ("gade", "lewis"):
        np.testing.assert_array_equal(jt.simulate(model, [5], 4096, 0, method).counts, exact)
    final = jt.simulate(model, [80], 4096, 0, "deed-poisson").counts[:, 0]
    assert_mean(final, 66.667, bias=0.03)
    assert_variance(final[:, 0], 96.230, bias=0.5)
    assert_covariance(final[:, 0], final[:, 1], -14.782)
    with pytest.warns(jt.JaxtaufeWarning, match="30% of a discrete environment's noise"):
        jt.simulate(model, [1], 4096, 0, "deed-poisson", 0.02)
    with pytest.raises(jt.JaxtaufeError, match=r"a switch of 'sigma' .* is 1.5, above one"):
        jt.simulate(model, [1], 4096, 0, "deed-poisson", 0.1)


@pytest.mark.validation
@pytest.mark.parametrize("method", ["gade", "deed", "lewis"])
def test_an_environment_without_noise_relaxes_and_rests(method):
    sigma = jt.OrnsteinUhlenbeck("sigma", m=1, v=0, lam=2, start="first")
    model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate="sigma")], {"first": 1}, sigma)
    for first in (1, 3):
        run = simulate(model.with_params(first=first), [1], method, replicas=1024)
        assert_mean(run.environment["sigma"], 1 + (first - 1) * np.exp(-2), bias=3e-3)


@pytest.mark.validation
@pytest.mark.parametrize("method", ["gade", "deed-poisson", "lewis"])
def test_the_defaults_resolve_each_well_of_a_double_well(method):
    wells = jt.Diffusion("e", drift=lambda s: 12 * (s.e - s.e**3), noise=2**0.5)
    model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate=lambda s: s.e**2)], {}, wells)
    e = simulate(model, [0, 2], method, replicas=32768).environment["e"]
    # The exact law and autocorrelation, from a fine chain in detailed balance.
    x = np.linspace(-2, 2, 401)
    root = np.exp(6 * (x**2 / 2 - x**4 / 4))
    exits = np.append(root[1:] / root[:-1], 0) + np.append(0, root[:-1] / root[1:])
    decays, modes = eigh_tridiagonal(1e4 * exits, np.full(400, -1e4))
    root /= np.linalg.norm(root)
    assert_mean((e[:, 1] ** 2 - 1) ** 2, (x**2 - 1) ** 2 @ root**2, bias=1e-3)
    assert_mean(e[:, 0] * e[:, 1], (x * root @ modes) ** 2 @ np.exp(-2 * decays), bias=3e-3)


def test_a_change_below_the_last_digit_still_adds_up():
    # Each step moves σ by a twelfth of its last digit.
    sigma = jt.OrnsteinUhlenbeck("sigma", m=1000, v=0, lam=5e-3, start=1001)
    model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate=1)], {}, sigma)
    final = simulate(model, [100], "deed", 1e-3, 1).environment["sigma"]
    np.testing.assert_allclose(final - 1000, np.exp(-0.5), atol=1e-4)


def test_a_step_that_the_grid_moves_warns():
    births = [jt.Reaction("-> X", rate=lambda s: 50 * (s.e > s.at))]
    model = jt.Model({"X": 0}, births, {"at": 1}, jt.OrnsteinUhlenbeck("e", v=1, lam=10))
    assert_mean(simulate(model, [1], "gade").counts, 50 * norm.sf(1))
    # The grid has the same cells above 1.04 as above 1, which are 6.4% too many.
    with pytest.warns(jt.JaxtaufeWarning, match=r"step in the rate of .* mean by \+[67]%"):
        simulate(model.with_params(at=1.04), [1], "gade")


HILL_TIMES = {10: 27.563, 1: 14.838, 0.1: 26.585}


def switching_times(lam, method, dt, replicas):
    model = jt.load("hill-switch").with_params(lam=lam)
    hit = jt.first_passage(model, lambda n: n[0] <= 50, 1e6, replicas, 0, method, dt)
    print(hit)
    return hit.times


@pytest.mark.validation
@pytest.mark.parametrize("lam", HILL_TIMES)
@pytest.mark.parametrize(
    ("method", "dt", "replicas"),
    [
        ("gade", None, 2048),
        ("lewis", None, 2048),
        ("deed-poisson", 5e-4, 2048),
        ("deed", 5e-6, 256),
    ],
)
def test_hill_switching_times(lam, method, dt, replicas):
    assert_mean(switching_times(lam, method, step_for(method, dt), replicas), HILL_TIMES[lam])


@pytest.mark.validation
def test_the_published_step_doubles_the_switching_time_in_a_fast_environment():
    # The exact time is 3269. The value here is a sample too, with an error of about 1%.
    assert_mean(switching_times(100, "taufe", 0.1, 4096), 6380, bias=64)
