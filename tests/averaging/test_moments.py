import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxtaufe as jt

validation = pytest.mark.validation


@functools.cache
def full_chain(size):
    return chain_model(size, itertools.permutations(range(size), 2))


def chain_model(size, pairs, reactions=3):
    """Any generator on these transitions, and any rates, set through parameters."""
    return jt.Model(
        {"X": 0},
        [jt.Reaction("-> X", rate=lambda s, r=r: s.R[r, s.e]) for r in range(reactions)],
        {"Q": np.ones((size, size)), "R": np.ones((reactions, size))},
        jt.DiscreteEnvironment("e", size, {pair: lambda s, p=pair: s.Q[p] for pair in pairs}),
    )


def reference(transitions, rates, dt, window):
    """The definitions, by matrix inverse and exponential in 80-digit arithmetic."""
    with mpmath.workdps(80):
        size = len(transitions)
        q = mpmath.matrix(np.asarray(transitions, float).tolist())
        for i in range(size):
            q[i, i] -= sum(q[i, :])
        law = mpmath.ones(1, size) * (q + mpmath.ones(size)) ** -1
        limit = mpmath.ones(size, 1) * law
        green = (limit - q) ** -1 - limit
        kernel = green / dt
        if window == "finite":
            kernel += green * green * (mpmath.expm(q * dt) - mpmath.eye(size)) / dt**2
        values = mpmath.matrix(np.asarray(rates, float).tolist())
        half = values * mpmath.diag(list(law)) * kernel * values.T
        mean, covariance = values * law.T, half + half.T
        return np.array(mean.tolist(), float)[:, 0], np.array(covariance.tolist(), float)


def assert_matches(model, transitions, rates, dt, window):
    transitions, rates = np.float32(transitions), np.float32(rates)
    mean, covariance = jt.rate_moments(model.with_params(Q=transitions, R=rates), {}, dt, window)
    exact_mean, exact = reference(transitions, rates, dt, window)
    assert mean.dtype == covariance.dtype == np.float32
    np.testing.assert_allclose(mean, exact_mean, rtol=1e-5)
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    assert (np.abs(covariance - exact) <= 1e-4 * scale + 1e-30).all()


@pytest.mark.parametrize("window", ["asymptotic", "finite"])
@pytest.mark.parametrize(
    "size",
    [2, 3, *(pytest.param(size, marks=validation) for size in range(4, 9))],
)
def test_random_generators(size, window):
    random = np.random.default_rng(size)
    model = full_chain(size)
    ring = np.roll(np.eye(size), 1, axis=1) > 0
    for decades, density in itertools.product((1, 6, 6), (0.0, 0.3, 1.0)):
        present = ring | (random.random((size, size)) < density)
        transitions = present * 10 ** random.uniform(0, decades, (size, size)) * (1 - np.eye(size))
        rates = random.uniform(0, 10, (3, size))
        rates[0, 0] = 0
        assert_matches(model, transitions, rates, 10 ** random.uniform(-5, 1), window)


@pytest.mark.parametrize(
    ("size", "ratio"), [(4, 1e6), (8, 1e3), (8, 1e6), pytest.param(24, 30.0, marks=validation)]
)
def test_long_ladders_where_the_first_or_last_state_is_very_rare(size, ratio):
    pairs = [pair for i in range(size - 1) for pair in ((i, i + 1), (i + 1, i))]
    model, rates = chain_model(size, pairs, reactions=1), [np.arange(size) ** 2 + 1.0]
    ladder = np.eye(size, k=1) * ratio + np.eye(size, k=-1)
    for transitions in (ladder, ladder.T):
        assert_matches(model, transitions, rates, 0.5, "asymptotic")


@pytest.mark.parametrize("window", ["asymptotic", "finite"])
def test_absorbing_states_singular_covariance_and_fast_pairs(window):
    model = full_chain(3)
    proportional = [[1, 2, 7], [2, 4, 14], [9, 8, 3]]
    cases = [
        ([[0, 1, 0], [0, 0, 1], [4, 0, 0]], proportional),  # Defective.
        ([[0, 1, 0], [0, 0, 2], [0, 3, 0]], proportional),  # State 0 is transient.
        ([[0, 0, 1], [0, 0, 2], [0, 0, 0]], proportional),  # State 2 absorbs.
        ([[0, 1e6, 0], [1e6, 0, 1], [0, 1, 0]], [[0, 2, 1], [1, 1, 5], [4, 4, 4]]),
    ]
    for transitions, rates in cases:
        mean, covariance = jt.rate_moments(model.with_params(Q=transitions, R=rates), {}, 2, window)
        exact_mean, exact = reference(transitions, rates, 2, window)
        np.testing.assert_allclose(mean, exact_mean, rtol=1e-5)
        np.testing.assert_allclose(np.diag(covariance), np.diag(exact), rtol=1e-4, atol=1e-11)
        np.testing.assert_allclose(covariance, exact, rtol=1e-4, atol=1e-7)


def test_circuit_closed_form():
    on, off = 300 / 1000, 0.5
    mean, covariance = jt.rate_moments(jt.load("titration-circuit"), {"X": 300, "Y": 700}, 0.1)
    np.testing.assert_allclose(mean, [2000, 1e4 * on / (on + off), 300, 700, 2100], rtol=1e-5)
    exact = np.zeros((5, 5))
    exact[1, 1] = 1e8 * 2 * on * off / (1e4 * 0.1 * (on + off) ** 3)
    np.testing.assert_allclose(covariance, exact, rtol=1e-4)


@pytest.mark.parametrize("k", [(1, 1, 1), (1, 1, 4), (0.3, 2, 5)])
def test_three_state_closed_form(k):
    k0, k1, k2 = k
    alpha, beta = np.array([0.2, 1, 0]), np.array([0, 0.4, 3])
    names = [f"{stem}{i}" for stem in ("k", "alpha", "beta") for i in range(3)]
    model = jt.load("three-state").with_params(**dict(zip(names, [*k, *alpha, *beta], strict=True)))
    mean, covariance = jt.rate_moments(model, {"A": 5, "B": 5}, dt=0.1, window="asymptotic")

    weights = np.array([k2 * k0, k0 * k1, k1 * k2])
    links = {
        (0, 1): 3 * k0**2 - (k0 - k1) * (k0 - k2),
        (1, 2): 3 * k1**2 - (k1 - k0) * (k1 - k2),
        (0, 2): 3 * k2**2 - (k2 - k0) * (k2 - k1),
    }
    rates = 20 * np.array([alpha, beta])
    exact = sum(w * np.outer(*[rates[:, i] - rates[:, j]] * 2) for (i, j), w in links.items())
    exact *= k0 * k1 * k2 / weights.sum() ** 3 / (150 * 0.1)
    np.testing.assert_allclose(mean[:2], rates @ weights / weights.sum(), rtol=1e-5)
    np.testing.assert_allclose(covariance[:2, :2], exact, rtol=1e-4)


@pytest.mark.parametrize("proteins", [0, 1, 500, 1800, 10**6])
def test_switch_closed_form(proteins):
    b0, b1, b2, k = 1, 3, 20, 0.025 * proteins / 50
    model = jt.load("bimodal-switch").with_params(b1=b1)
    mean, covariance = jt.rate_moments(model, {"M": 10, "P": proteins}, dt=0.02)
    bracket = (b0 - b1) ** 2 * (1 + k - k * k) + (b0 - b2) ** 2 * 2 * k * (1 + k)
    bracket += (b1 - b2) ** 2 * k * (k * k + k - 1)
    assert mean[0] == pytest.approx(50 * (b0 + k * b1 + k * k * b2) / (1 + k + k * k), rel=1e-5)
    exact = 50**2 * 2 * k * bracket / (1 + k + k * k) ** 3 / (5000 * 0.02)
    assert covariance[0, 0] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("size", [3, pytest.param(9, marks=validation)])
def test_two_closed_classes_are_a_named_error(size):
    model = full_chain(size)
    transitions = np.ones((size, size))
    transitions[[0, -1]] = 0
    with pytest.raises(jt.StationaryLawError, match=r"'e' has no unique stationary law.* 2 groups"):
        jt.rate_moments(model.with_params(Q=transitions), {}, 1.0)


def test_jax_transformations_go_through_the_model():
    model = jt.load("bimodal-switch")

    def variance(lam, proteins):
        return jt.rate_moments(model.with_params(lam=lam), {"P": proteins}, 0.02)[1][0, 0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(variance), (None, 0)))(
        5000.0, jnp.array([0, 500])
    )
    np.testing.assert_allclose(slopes, -values / 5000, rtol=1e-4)
    assert values[1] > 0
    assert np.isnan(jax.jit(variance)(-1.0, 500))


def test_bad_arguments_are_named():
    model = jt.load("bimodal-switch")
    with pytest.raises(jt.JaxtaufeError, match="Did you mean 'finite'"):
        jt.rate_moments(model, {}, 0.1, "finit")
    with pytest.raises(jt.JaxtaufeError, match="dt must be"):
        jt.rate_moments(model, {}, 0)
    with pytest.raises(jt.JaxtaufeError, match="Give dt"):
        jt.rate_moments(model, {})
    with pytest.raises(jt.JaxtaufeError, match="must map species"):
        jt.rate_moments(model, {0: 1}, 0.1)
    with pytest.raises(jt.JaxtaufeError, match="one time"):
        jt.rate_moments(model, {}, 0.1, t=[1, 2])
    with pytest.raises(jt.JaxtaufeError, match=r"'0 -> M' with sigma=2 is -50 at M=10"):
        jt.rate_moments(model.with_params(b2=-1), {}, 0.1)
