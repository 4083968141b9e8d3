"""Continuous environments, against closed forms and a spectral method."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxtaufe as jt

R = jt.Reaction
DEATH = R("N ->", mass_action=1)
# Births at the positive part of a line in σ. The models share a resolution, to compile once.
DRIVEN = jt.Model(
    {"N": 0},
    [R("-> N", rate=lambda s: s.b + s.sigma), DEATH],
    {"b": 20, "v": 3, "lam": 2},
    jt.OrnsteinUhlenbeck("sigma", v="v", lam="lam"),
)


def hermite_climbing_time(birth, v, lam, target, terms=40):
    """The mean time of DRIVEN from 0 to `target`, in a basis of Hermite polynomials."""
    ladder = v * np.diag(np.sqrt(np.arange(1, terms)), 1)
    births = birth * np.eye(terms) + ladder + ladder.T
    up, down = np.eye(target, k=1) - np.eye(target), np.eye(target, k=-1) - np.eye(target)
    backward = (
        np.kron(up, births)
        + np.kron(np.arange(target)[:, None] * down, np.eye(terms))
        - np.kron(np.eye(target), lam * np.diag(np.arange(terms)))
    )
    return np.linalg.solve(backward, -np.tile(np.eye(terms)[0], target))[0]


@pytest.mark.parametrize("lam", [0.01, 2, 1e6])
def test_a_linear_rate_has_the_known_variance_and_an_honest_error(lam):
    law = jt.MasterEquation(DRIVEN.with_params(lam=lam), {"N": 80}).stationary()
    assert law.mean.item() == pytest.approx(20, rel=1e-8)
    assert law.grid_error < 1e-4
    assert law.variance.item() == pytest.approx(20 + 9 / (1 + lam), rel=law.grid_error + 1e-7)


@pytest.mark.parametrize("lam", [1, 1000])
def test_a_rare_passage_agrees_with_the_spectral_method(lam):
    equation = jt.MasterEquation(DRIVEN.with_params(lam=lam, v=2), {"N": 39})
    passage = equation.first_passage(lambda n: n[0] >= 40, times=[1000])
    exact = hermite_climbing_time(20, 2, lam, 40)
    assert passage.grid_error < 1e-4
    assert passage.mean == pytest.approx(exact, rel=passage.grid_error + 1e-6)
    assert passage.survival.item() == pytest.approx(np.exp(-1000 / exact), abs=0.01)


@pytest.mark.parametrize("adiabatic", [False, True])
def test_a_negative_rate_counts_as_zero_with_a_warning(adiabatic):
    equation = jt.MasterEquation(DRIVEN.with_params(b=1), {"N": 50}, adiabatic=adiabatic)
    with pytest.warns(jt.JaxtaufeWarning, match=r"negative 3[67]\.\d\d% of the time"):
        law = equation.stationary()
    exact = stats.norm.cdf(1 / 3) + 3 * stats.norm.pdf(1 / 3)
    assert law.mean.item() == pytest.approx(exact, rel=1e-4)


def test_a_rate_that_is_negative_at_the_centre_is_an_error():
    with pytest.raises(jt.SimulationError, match="sigma at its mean 0 is -1 at N=0"):
        jt.MasterEquation(DRIVEN.with_params(b=-1), {"N": 50})


def test_no_noise_leaves_a_constant():
    equation = jt.MasterEquation(DRIVEN.with_params(v=0), {"N": 60})
    assert equation.size == 61
    assert equation.stationary().variance.item() == pytest.approx(20)


def test_a_narrow_range_of_the_environment_is_reported():
    with pytest.warns(jt.JaxtaufeWarning, match="upper bound sigma=6"):
        jt.MasterEquation(DRIVEN, {"N": 80, "sigma": (-18, 6)}).stationary()
    with pytest.raises(jt.JaxtaufeError, match=r"'sigma' must be a \(lower, upper\) pair"):
        jt.MasterEquation(DRIVEN, {"N": 80, "sigma": 6})


def test_a_passage_that_needs_a_rare_environment_is_reported():
    equation = jt.MasterEquation(DRIVEN.with_params(lam=0.01), {"N": 89})
    with pytest.warns(jt.JaxtaufeWarning) as caught:
        equation.first_passage(lambda n: n[0] >= 90)
    messages = " ".join(str(each.message) for each in caught)
    assert "upper bound sigma=18" in messages
    assert "Raise `resolution`" in messages


@pytest.mark.validation
def test_a_fixed_start_and_a_mean_that_follows_the_count():
    environment = jt.OrnsteinUhlenbeck("sigma", m=lambda s: 10 + 0.1 * s.N, v=1, lam=2, start=12.3)
    gene = jt.DiscreteEnvironment("gene", 2, {(0, 1): 1, (1, 0): 1})
    reactions = [R("-> N", rate=lambda s: s.sigma + 4 * s.gene), DEATH]
    model = jt.Model({"N": 0}, reactions, environment=[environment, gene])
    law = jt.MasterEquation(model, {"N": 50}).distribution([0.3, 1, 4])
    drift = np.array([[-1, 1, 2], [0.2, -2, 20], [0, 0, 0]])
    exact = [(linalg.expm(drift * t) @ [0, 12.3, 1])[0] for t in law.times]
    np.testing.assert_allclose(law.mean[:, 0], exact, rtol=law.grid_error + 1e-7)
    assert law.grid_error < 1e-4


@pytest.mark.validation
def test_two_continuous_environments_in_one_rate():
    environments = [jt.OrnsteinUhlenbeck(name, m=1, v=0.15, lam=2) for name in "ab"]
    reactions = [R("-> N", rate=lambda s: 5 * s.a * s.b), DEATH]
    model = jt.Model({"N": 0}, reactions, environment=environments)
    law = jt.MasterEquation(model, {"N": 28}, resolution=24).stationary()
    exact = 5 + 25 * (2 * 0.15**2 / 3 + 0.15**4 / 5)
    assert law.variance.item() == pytest.approx(exact, rel=1e-4)


@pytest.mark.validation
@pytest.mark.parametrize("v", [1, 4, 6])
def test_a_square_root_process_that_may_pile_up_at_zero(v):
    environment = jt.CoxIngersollRoss("sigma", m="m", v="v", lam=5)
    model = jt.Model({"N": 0}, [R("-> N", rate="sigma"), DEATH], {"m": 4, "v": v}, environment)
    law = jt.MasterEquation(model, {"N": 130}).stationary()
    assert law.mean.item() == pytest.approx(4, rel=law.grid_error + 1e-6)
    assert law.variance.item() == pytest.approx(4 + v**2 / 6, rel=law.grid_error + 1e-6)


@pytest.mark.validation
def test_a_diffusion_between_reflecting_walls():
    environment = jt.Diffusion("sigma", drift=0, noise=1, support=(0, 1))
    reactions = [R("-> N", rate=lambda s: 5 + 4 * jnp.cos(np.pi * s.sigma)), DEATH]
    law = jt.MasterEquation(jt.Model({"N": 0}, reactions, {}, environment), {"N": 40}).stationary()
    assert law.variance.item() == pytest.approx(5 + 8 / (1 + np.pi**2 / 2), rel=1e-6)
