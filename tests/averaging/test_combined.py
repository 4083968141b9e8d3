"""Several environments, and the drift of order 1/λ, against one chain for all of them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fine_grid import (
    assert_moments,
    centred,
    chain_moments,
    drift,
    generator,
    law_and_green,
    ou_generator,
    together,
    window_share,
)

import jaxtaufe as jt
from jaxtaufe._averaging.moments import average_rates, rate_drifts
from jaxtaufe._jaxpr.checks import Checks
from jaxtaufe._jaxpr.precision import precision
from jaxtaufe._model.model import values_at

WINDOWS = ["asymptotic", pytest.param("finite", marks=pytest.mark.validation)]
# The edges of the cells include every multiple of 0.04, so a step there is resolved.
Z = np.arange(-6, 6, 0.04) + 0.02


@jax.jit
def drifts(model, t=0.0):
    network, values = model._network, values_at(model, model._initial, t)
    means = average_rates(network, values, jnp.ones(()), "asymptotic", Checks()).means
    found = rate_drifts(network, values, means)
    return jnp.stack([found.get(r, 0.0) for r in range(len(means))])


@functools.partial(jax.jit, static_argnums=1)
def from_the_factor(model, window):
    """The moments that τFE draws from, for a step of 0.7."""
    values = values_at(model, model._initial, 0.0)
    moments = average_rates(model._network, values, jnp.asarray(0.7), window, Checks())
    rows = range(len(moments.means))
    factor = jnp.array([[column.get(r, 0.0) for column in moments.columns] for r in rows])
    variances = jnp.stack([moments.variances.get(r, 0.0) for r in rows])
    return (jnp.stack(moments.means), factor @ factor.T), variances


def promoter(name, on, off):
    return jt.DiscreteEnvironment(name, 2, {(0, 1): on, (1, 0): off})


def assert_drifts(found, exact, tolerance):
    assert np.abs(exact).max() > 0
    np.testing.assert_allclose(
        found, exact, rtol=tolerance, atol=tolerance * np.abs(exact).max() / 10
    )


class Case:
    """A model, with the generator and the table of its rates written out by hand."""

    def __init__(self, model, generator_at, table_at):
        self.model, self.generator_at, self.table_at = model, generator_at, table_at

    def check_moments(self, window, tolerance):
        counts = list(self.model.initial.values())
        q, table = self.generator_at(*counts), self.table_at(*counts)
        found, variances = from_the_factor(self.model, window)
        assert_moments(found, chain_moments(q, table, 0.7, window), tolerance)
        law = law_and_green(q)[0]
        exact = centred(table, law) ** 2 @ law
        np.testing.assert_allclose(variances, exact, rtol=3 * tolerance, atol=1e-9)

    def check_drift(self, counts, tolerance):
        model = self.model.with_initial(**dict(zip(self.model.species, counts, strict=True)))
        changes = [
            [c.change.get(name, 0) for name in model.species] for c in model._network.channels
        ]
        exact = drift(self.generator_at, self.table_at, counts, changes)
        assert_drifts(drifts(model), exact, tolerance)


def table(*rows):
    return np.array(np.broadcast_arrays(*rows), float).reshape(len(rows), -1)


A, B = np.arange(2)[:, None], np.arange(3)
two_chains = Case(
    jt.Model(
        {"X": 4, "Y": 2},
        [
            jt.Reaction("-> X", rate=lambda s: 5 * s.a * (1 + s.b) + (s.Y > 2) * s.b),
            jt.Reaction("2 X -> Y", mass_action=lambda s: 0.1 * s.a),
            jt.Reaction("Y ->", mass_action=lambda s: s.b),
            jt.Reaction("X ->", mass_action=1),
        ],
        environment=[
            promoter("a", lambda s: s.X, 3),
            jt.DiscreteEnvironment("b", 3, {(0, 1): 1, (1, 2): lambda s: 1 + s.Y, (2, 0): 4}),
        ],
    ),
    lambda x, y: together(
        generator([[0, x], [3, 0]]), generator([[0, 1, 0], [0, 0, 1 + y], [4, 0, 0]])
    ),
    lambda x, y: table(5 * A * (1 + B) + (y > 2) * B, 0.1 * A * x * (x - 1), B * y, x),
)
gated_noise = Case(
    jt.Model(
        {"X": 4},
        [
            jt.Reaction("-> X", rate=lambda s: (1 + 9 * s.a) * jnp.exp(s.e / 2)),
            jt.Reaction("X ->", mass_action=lambda s: jnp.abs(s.e) if s.a else 0.5),
            jt.Reaction("X ->", mass_action=lambda s: s.e > 0.4),
        ],
        environment=[jt.OrnsteinUhlenbeck("e", v=1, lam=2), promoter("a", lambda s: 1 + s.X, 3)],
    ),
    lambda x: together(generator([[0, 1 + x], [3, 0]]), ou_generator(Z, 0, 1, 2)),
    lambda x: table((1 + 9 * A) * np.exp(Z / 2), x * np.where(A, abs(Z), 0.5), x * (Z > 0.4)),
)


@pytest.mark.parametrize("window", WINDOWS)
def test_a_rate_that_reads_two_chains(window):
    two_chains.check_moments(window, 1e-5)


@pytest.mark.parametrize("window", WINDOWS)
def test_a_promoter_with_a_fluctuating_rate(window):
    gated_noise.check_moments(window, 1e-3)


@pytest.mark.parametrize("counts", [(0, 2), (1, 0), (2, 2), (7, 3)])
def test_drift_of_two_chains_at_empty_species_and_across_a_threshold(counts):
    two_chains.check_drift(counts, 1e-4)


@pytest.mark.parametrize("count", [0, 4])
def test_drift_of_a_promoter_with_a_fluctuating_rate(count):
    gated_noise.check_drift([count], 1e-3)


@pytest.mark.parametrize(
    ("omega", "counts", "dtype", "tolerance"),
    [
        (50, (10, 0), "float64", 1e-6),
        (50, (10, 500), "float64", 1e-6),
        (50, (10, 0), "float32", 1e-3),
        (50, (20, 1800), "float32", 2e-3),
        (10**6, (10**5, 10**7), "float32", 1e-2),
    ],
)
def test_drift_of_the_switch(omega, counts, dtype, tolerance):
    def switching(m, p):
        return 5000 * generator(np.eye(3, k=1) * 0.025 * p / omega + np.eye(3, k=-1))

    def rates(m, p):
        return table(omega * np.array([1, 1, 20]), 9.2 * m, 50 * m, p)

    model = jt.load("bimodal-switch").with_params(Omega=float(omega))
    with precision(dtype):
        Case(model, switching, rates).check_drift(counts, tolerance)


@pytest.mark.validation
@pytest.mark.parametrize("count", [1, 2, 9])
def test_drift_where_kinks_and_the_positive_part_move(count):
    model = jt.Model(
        {"X": 0},
        [
            jt.Reaction("-> X", rate=lambda s: s.X + s.e),
            jt.Reaction("X ->", rate=lambda s: 3 * jnp.maximum(s.e - s.X / 25, 0)),
        ],
        environment=jt.OrnsteinUhlenbeck("e", v=1, lam=2),
    )

    def rates(x):
        return np.maximum(table(x + Z, 3 * (Z - x / 25) * (x > 0)), 0)

    Case(model, lambda x: ou_generator(Z, 0, 1, 2), rates).check_drift([count], 2e-3)


@pytest.mark.validation
def test_drift_where_the_law_follows_the_counts():
    model = jt.Model(
        {"X": 2000},
        [
            jt.Reaction("-> X", rate=lambda s: 800 * (1 + s.a) * s.e**2),
            jt.Reaction("X ->", mass_action=lambda s: s.e**2 / 4),
        ],
        environment=[
            promoter("a", 1, 3),
            jt.OrnsteinUhlenbeck(
                "e", m=lambda s: s.X / 2000, v=lambda s: 0.5 + s.X / 4000, lam=lambda s: s.X / 1000
            ),
        ],
    )
    states = 1 + Z

    def both(x):
        noise = ou_generator(states, x / 2000, 0.5 + x / 4000, x / 1000)
        return together(generator([[0, 1], [3, 0]]), noise)

    case = Case(model, both, lambda x: table(800 * (1 + A) * states**2, x * states**2 / 4))
    case.check_drift([2000], 5e-3)


@pytest.mark.parametrize("v", [0.0, 0.3])
def test_environments_lag_behind_laws_that_change_in_time(v):
    model = timed.with_params(v=v)
    # σ trails its mean by 1/lam, and the promoter trails 1 − 3/(t + 3) by 1/(t + 3).
    np.testing.assert_allclose(drifts(model, 2.0), [-2 * 4 / 10, -3 / 5**3], rtol=1e-4)


timed = jt.Model(
    {"X": 0},
    [jt.Reaction("-> X", rate=lambda s: s.e**2), jt.Reaction("-> X", rate=lambda s: s.a)],
    {"v": 0},
    [jt.OrnsteinUhlenbeck("e", m=lambda s: 2 + s.t, v="v", lam=10), promoter("a", "t", 3)],
)


@pytest.mark.validation
@pytest.mark.parametrize("window", WINDOWS)
def test_a_product_of_two_continuous_environments_and_a_promoter(window):
    model = jt.Model(
        {"X": 3},
        [
            jt.Reaction("X ->", mass_action=lambda s: s.a * s.e * s.f),
            jt.Reaction("-> X", rate=lambda s: s.f),
        ],
        environment=[
            jt.OrnsteinUhlenbeck("e", m=6, v=1, lam=2),
            jt.CoxIngersollRoss("f", m=2, v=1.5, lam=5),
            promoter("a", 1, 3),
        ],
    )
    # The correlation of a product is the product of (mean² + variance·exp(−rate·t)).
    powers = np.einsum("i,j,k", [36, 1], [4, 2.25], [1 / 16, 3 / 16]).ravel()[1:]
    rates = np.add.outer(np.add.outer([0, 2], [0, 5]), [0, 4]).ravel()[1:]

    def moments(share):
        own = 2.25 * share(5)
        return np.array([[9 * powers @ share(rates), 4.5 * own], [4.5 * own, own]])

    exact = [9, 2], moments(lambda rate: window_share(0.7 * rate, window))
    assert_moments(jt.rate_moments(model, {}, 0.7, window), exact, 1e-4)
    if window == "asymptotic":
        green = moments(lambda rate: 1 / rate)
        assert_drifts(drifts(model), [(green[0, 1] - green[0, 0]) / 3, 0], 1e-4)


@pytest.mark.validation
@pytest.mark.parametrize("window", WINDOWS)
def test_many_rates_of_one_environment_share_few_draws(window):
    slopes = np.linspace(-0.6, 0.6, 30)
    reactions = [jt.Reaction("-> X", rate=lambda s, k=k: jnp.exp(k * s.e + s.a)) for k in slopes]
    model = jt.Model(
        {"X": 0}, reactions, {}, [jt.OrnsteinUhlenbeck("e", v=1, lam=2), promoter("a", 1, 3)]
    )
    both = together(generator([[0, 1], [3, 0]]), ou_generator(Z, 0, 1, 2))
    case = Case(model, lambda x: both, lambda x: table(*(np.exp(k * Z + A) for k in slopes)))
    case.check_moments(window, 1e-3)


@pytest.mark.validation
def test_a_chain_of_three_states_with_a_fluctuating_rate():
    cycle = jt.DiscreteEnvironment("b", 3, {(0, 1): 1, (1, 2): lambda s: 1 + s.X, (2, 0): 4})
    reactions = [
        jt.Reaction("-> X", rate=lambda s: 3 * s.b * s.e**2),
        jt.Reaction("X ->", mass_action=lambda s: (s.b != 1) * jnp.exp(s.e / 2)),
    ]
    model = jt.Model({"X": 2}, reactions, {}, [cycle, jt.OrnsteinUhlenbeck("e", v=1, lam=2)])

    def both(x):
        return together(generator([[0, 1, 0], [0, 0, 1 + x], [4, 0, 0]]), ou_generator(Z, 0, 1, 2))

    states = B[:, None]
    case = Case(model, both, lambda x: table(3 * states * Z**2, x * (states != 1) * np.exp(Z / 2)))
    case.check_moments("asymptotic", 1e-3)
    case.check_moments("finite", 1e-3)
    case.check_drift([2], 2e-3)


@pytest.mark.validation
def test_gradients_of_the_drift_are_finite_at_empty_species_and_zero_rates():
    def total(parameters):
        return drifts(jt.load("bimodal-switch").with_params(**parameters).with_initial(P=0)).sum()

    parameters = {**jt.load("bimodal-switch").parameters, "delta": 0.0}
    value, slopes = jax.jit(jax.value_and_grad(total))(parameters)
    assert all(np.isfinite(slope) for slope in slopes.values())
    assert slopes["lam"] == pytest.approx(-float(value) / 5000, rel=1e-3)
    assert value < 0


def test_what_cannot_be_averaged_is_named():
    births = [jt.Reaction("-> X", rate=lambda s: s.e + s.f > 0)]
    first, second = (jt.OrnsteinUhlenbeck(name, v=1, lam=1) for name in "ef")
    with pytest.raises(jt.JaxtaufeError, match="a condition on e and f together"):
        jt.rate_moments(jt.Model({"X": 0}, births, {}, [first, second]), {}, 1)
    with pytest.raises(jt.JaxtaufeError, match="environment 'f' read environment 'e'"):
        jt.Model({"X": 0}, births, {}, [first, promoter("f", lambda s: s.e**2, 1)])
    with pytest.raises(jt.JaxtaufeError, match="read 'f' itself"):
        jt.Model({"X": 0}, births, {}, [first, jt.OrnsteinUhlenbeck("f", v="f", lam=1)])
