"""Each estimator against derivatives that are known without sampling."""

import jax.numpy as jnp
import numpy as np
import pytest
from estimates import assert_estimate
from scipy import linalg, stats

import jaxtaufe as jt

ESTIMATORS = ["score", "pathwise", "coupled"]
THREE_STATE = jt.load("three-state").with_params(Omega=200, lam=60)
NAMES = ["alpha1", "k1", "d_A", "lam"]


def slope(function, values, name, step=1e-4):
    up, down = ({**values, name: values[name] * (1 + s)} for s in (step, -step))
    return (np.asarray(function(up)) - function(down)) / (2 * step * values[name])


def last(counts):
    return counts[-1, 0]


def cycle(p):
    speeds = p["lam"] * np.array([p["k1"], p["k2"], p["k0"]])
    generator = np.roll(np.diag(speeds), 1, axis=1) - np.diag(speeds)
    births = p["Omega"] * np.array([p["alpha0"], p["alpha1"], p["alpha2"]])
    return generator, 1 / speeds / np.sum(1 / speeds), births


def three_state_moments(p, t):
    """The mean and variance of A, from the closed equations of its factorial moments."""
    generator, law, births = cycle(p)
    system = np.kron(np.eye(3), generator.T) - p["d_A"] * np.kron(np.diag([0, 1, 2]), np.eye(3))
    system += np.kron(np.diag([1, 2], -1), np.diag(births))
    _, mean, pairs = (linalg.expm(system * t)[:, :3] @ law).reshape(3, 3).sum(axis=1)
    return mean, pairs + mean - mean**2


def three_state_leaps(p, t, dt):
    """The same for the published step, which at these settings never clips."""
    generator, law, births = cycle(p)
    potential = np.linalg.solve(law - generator, births - law @ births)
    noise, loss = 2 * law @ (births * potential) * dt, p["d_A"] * dt
    mean = variance = 0
    for _ in range(round(t / dt)):
        variance = (1 - loss) ** 2 * variance + loss * mean + law @ births * dt + noise
        mean = (1 - loss) * mean + law @ births * dt
    return mean, variance


def assert_three_state(found, exact, bias=0.0):
    for name in NAMES:
        of_mean, of_variance = slope(exact, THREE_STATE.parameters, name)
        assert_estimate(found.gradient[name], found.stderr[name], of_mean, bias * abs(of_mean))
        spread = found.variance
        assert_estimate(
            spread.gradient[name], spread.stderr[name], of_variance, bias * abs(of_variance)
        )
        # Otherwise a zero would pass too.
        sharp = spread if name == "lam" else found
        assert sharp.stderr[name] < 0.15 * abs(sharp.gradient[name])


@pytest.mark.parametrize(
    "estimator", ["score", pytest.param("pathwise", marks=pytest.mark.validation), "coupled"]
)
def test_three_state_matches_the_derivatives_of_the_published_step(estimator):
    found = jt.sensitivity(THREE_STATE, last, [10], NAMES, estimator, 32768, 0, "taufe", 1.0)
    assert set(found.estimators.values()) == {estimator}
    # A central difference over 2% is off by about its square.
    assert_three_state(found, lambda p: three_state_leaps(p, 10, 1.0), 5e-4)

    def fano(p):
        mean, variance = three_state_leaps(p, 10, 1.0)
        return variance / mean

    exact = slope(fano, THREE_STATE.parameters, "lam")
    assert_estimate(found.fano.gradient["lam"], found.fano.stderr["lam"], exact)
    logarithmic = exact * 60 / fano(THREE_STATE.parameters)
    assert_estimate(found.fano.log_gradient["lam"], found.fano.log_stderr["lam"], logarithmic)
    paths = jt.simulate(THREE_STATE, [10], 32768, 0, "taufe", 1.0)
    assert found.value == pytest.approx(paths.counts[:, 0, 0].mean(), abs=1e-3)


@pytest.mark.validation
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_three_state_matches_the_analytic_derivatives(estimator):
    found = jt.sensitivity(THREE_STATE, last, [10], NAMES, estimator, 131072, 0, "taufe2", 0.5)
    assert_three_state(found, lambda p: three_state_moments(p, 10), 0.005)


@pytest.mark.validation
def test_three_state_matches_them_under_gillespie():
    model = jt.load("three-state").with_params(lam=1, k1=2)
    found = jt.sensitivity(model, last, [2], NAMES, "score", 131072, 0, "gillespie")
    for name in NAMES:
        exact = slope(lambda p: three_state_moments(p, 2), model.parameters, name)
        assert_estimate(found.gradient[name], found.stderr[name], exact[0])
        assert_estimate(found.variance.gradient[name], found.variance.stderr[name], exact[1])


@pytest.mark.validation
def test_adiabatic_limit_sees_the_rates_but_not_lam():
    found = jt.sensitivity(THREE_STATE, last, [10], ["k1", "lam"], "score", 8192, 0, "adiabatic", 1)
    exact = slope(lambda p: three_state_leaps(p, 10, 1.0)[0], THREE_STATE.parameters, "k1")
    assert_estimate(found.gradient["k1"], found.stderr["k1"], exact)
    assert abs(found.variance.log_gradient["lam"]) < 1e-5


@pytest.mark.validation
@pytest.mark.parametrize("method", ["taufe", "taufe2"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_ornstein_uhlenbeck_settings(estimator, method):
    model = jt.Model(
        {"N": 0},
        [jt.Reaction("-> N", rate=lambda s: 500 * s.sigma**2)],
        {"m": 1, "v": 0.3, "lam": 100},
        jt.OrnsteinUhlenbeck("sigma", m="m", v="v", lam="lam"),
    )

    def moments(p):
        """Over a time of 2, with the two Hermite terms of σ²."""
        m, v, x = p["m"], p["v"], 2 * p["lam"] * np.array([1, 2])
        terms = np.array([4 * m**2 * v**2, 2 * v**4]) * 2 * (x - 1 + np.exp(-x)) / x**2
        return 1000 * (m**2 + v**2), 1000 * (m**2 + v**2) + 1000**2 * terms.sum()

    # The finite window of the published step loses 1/(λ·dt) of the noise.
    dt, bias = (1.0, 0.015) if method == "taufe" else (0.5, 0.01)
    found = jt.sensitivity(model, last, [2], None, estimator, 2**18, 0, method, dt)
    for name in model.parameters:
        of_mean, of_variance = slope(moments, model.parameters, name)
        assert_estimate(found.gradient[name], found.stderr[name], of_mean, 1e-3 * abs(of_mean))
        spread = found.variance
        assert_estimate(
            spread.gradient[name], spread.stderr[name], of_variance, bias * abs(of_variance)
        )
        assert spread.stderr[name] < 0.1 * abs(of_variance)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("estimator", "method", "bias"),
    [("score", "gillespie", 0), ("score", "taufe2", 0.03), ("coupled", "taufe2", 0.03)],
)
def test_probability_of_a_mode_matches_the_master_equation(estimator, method, bias):
    model = jt.Model(
        {"P": 12},
        [
            jt.Reaction("-> P", rate=lambda s: s.high if s.gene else s.low),
            jt.Reaction("P ->", mass_action=1),
        ],
        {"low": 3, "high": 50, "K": 24, "lam": 400},
        jt.DiscreteEnvironment(
            "gene", 2, {(0, 1): lambda s: s.lam * (s.P / s.K) ** 4, (1, 0): "lam"}
        ),
    ).with_initial(P=20)

    def law(p):
        return jt.MasterEquation(model.with_params(**p), {"P": 130}).distribution([4])

    shape = law(model.parameters).marginal("P").to_numpy().ravel()
    assert shape[20] < shape[3] / 5 and shape[20] < shape[46] / 2  # noqa: PT018

    def is_on(counts):
        return counts[-1, 0] > 20

    names, replicas = ["low", "high", "K"], 16384 if method == "gillespie" else 65536
    found = jt.sensitivity(model, is_on, [4], names, estimator, replicas, 0, method, 0.04)
    for name in names:
        exact = slope(
            lambda p: law(p).probability(lambda n: n[0] > 20).item(), model.parameters, name
        )
        assert_estimate(found.gradient[name], found.stderr[name], exact, bias * abs(exact))
        assert found.stderr[name] < 0.15 * abs(exact)


TELEGRAPH = jt.Model(
    {"X": 0},
    [jt.Reaction("-> X", rate=lambda s: s.b * s.gene)],
    {"b": 10, "on": 1, "off": 4},
    jt.DiscreteEnvironment("gene", 2, {(0, 1): "on", (1, 0): "off"}),
)


def test_score_is_unbiased_where_rates_are_clipped():
    def clipped_mean(p):
        speed = p["on"] + p["off"]
        mean, sd = p["b"] * p["on"] / speed, p["b"] * np.sqrt(2 * p["on"] * p["off"] / speed**3)
        return mean * stats.norm.cdf(mean / sd) + sd * stats.norm.pdf(mean / sd)

    with pytest.warns(jt.JaxtaufeWarning, match="clipped|too small"):
        found = jt.sensitivity(TELEGRAPH, last, [1], None, "score", 65536, 0, "taufe", 1)
    for name in TELEGRAPH.parameters:
        exact = slope(clipped_mean, TELEGRAPH.parameters, name)
        assert_estimate(found.gradient[name], found.stderr[name], exact)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::jaxtaufe.JaxtaufeWarning")
def test_score_follows_the_deficits_of_taufe2():
    # Most draws are negative or in debt here, so the scheme is far from the model it stands for.
    arguments = TELEGRAPH, lambda counts: counts[:, 0], [0.5, 2], None
    scored = jt.sensitivity(*arguments, "score", 2**19, 0, "taufe2", 0.25)
    coupled = jt.sensitivity(*arguments, "coupled", 2**19, 1, "taufe2", 0.25)
    for first, second in (scored, coupled), (scored.variance, coupled.variance):
        for name in TELEGRAPH.parameters:
            error = np.hypot(first.stderr[name], second.stderr[name])
            assert_estimate(first.gradient[name], error, second.gradient[name])


def test_gillespie_scores_the_first_state_and_the_last_wait():
    # So early that the gene has rarely switched, and that most replicas saw no event at all.
    times = np.array([0.05, 1.0])
    found = jt.sensitivity(
        TELEGRAPH, lambda c: c[:, 0], times, None, "score", 32768, 0, "gillespie"
    )
    for name in TELEGRAPH.parameters:
        exact = slope(
            lambda p: times * p["b"] * p["on"] / (p["on"] + p["off"]), TELEGRAPH.parameters, name
        )
        assert_estimate(found.gradient[name], found.stderr[name], exact)
        assert np.all(found.stderr[name] < 0.1 * np.abs(exact))


@pytest.mark.validation
def test_score_counts_the_events_that_a_limited_step_drew():
    model = jt.Model({"X": 3}, [jt.Reaction("X ->", mass_action="d")], {"d": 0.9})
    left = np.arange(4)
    exact = slope(lambda p: left @ stats.poisson.pmf(3 - left, 3 * p["d"]), model.parameters, "d")
    with pytest.warns(jt.JaxtaufeWarning, match="limited"):
        found = jt.sensitivity(model, last, [1], "d", "score", 16384, 0, "adiabatic", 1)
    assert_estimate(found.gradient["d"], found.stderr["d"], exact)


def test_gillespie_with_a_rate_that_depends_on_time():
    model = jt.Model(
        {"X": 0},
        [jt.Reaction("-> X", rate=lambda s: s.a * jnp.exp(-s.r * s.t) * (s.t < 1.5))],
        {"a": 3, "r": 1.2},
    )
    times = np.array([0.3, 2.0])
    found = jt.sensitivity(model, lambda c: c[:, 0], times, None, "score", 2**17, 0, "gillespie")
    for name in "ar":
        exact = slope(
            lambda p: -p["a"] / p["r"] * np.expm1(-p["r"] * np.minimum(times, 1.5)),
            model.parameters,
            name,
        )
        assert_estimate(found.gradient[name], found.stderr[name], exact)


@pytest.mark.validation
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_standard_errors_match_the_spread_between_seeds(estimator):
    found = [
        jt.sensitivity(THREE_STATE, last, [10], NAMES, estimator, 1024, seed, "taufe", 1.0)
        for seed in range(100)
    ]
    for results in found, [each.variance for each in found], [each.fano for each in found]:
        for name in "alpha1", "lam":
            for value, error in ("gradient", "stderr"), ("log_gradient", "log_stderr"):
                spread = np.std([getattr(each, value)[name] for each in results], ddof=1)
                stated = np.sqrt(np.mean([getattr(each, error)[name] ** 2 for each in results]))
                assert_estimate(spread / stated, 1 / np.sqrt(2 * 99), 1)
