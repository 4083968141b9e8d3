"""Results, warnings and refusals."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxtaufe as jt

R = jt.Reaction
GENE = jt.Model(
    {"M": 5, "P": 5},
    [
        R("-> M", rate=lambda s: s.b * (s.gene == "on")),
        R("M ->", mass_action=1),
        R("M -> M + P", mass_action=1),
        R("P ->", mass_action=1),
    ],
    {"b": 6, "k": 3},
    jt.DiscreteEnvironment("gene", ["off", "on"], {("off", "on"): "k", ("on", "off"): "k"}),
    name="gene",
)
BOUNDS = {"M": 25, "P": 35}


@pytest.fixture(scope="module")
def equation():
    return jt.MasterEquation(GENE, BOUNDS)


def test_results_are_labelled_and_agree_with_each_other(equation):
    law = equation.distribution([0, 1, 60])
    joint = law.marginal("P", "gene", "M")
    assert joint.dims == ("time", "P", "gene", "M")
    xr.testing.assert_allclose(joint.sum(["gene", "M"]), law.marginal("P"))
    np.testing.assert_allclose((joint * joint.M).sum(["P", "gene", "M"]), law.mean.sel(species="M"))
    above = joint.where(joint.P > joint.M).sum(["P", "gene", "M"])
    xr.testing.assert_allclose(law.probability(lambda n: n["P"] > n["M"]), above)
    last = equation.stationary()
    np.testing.assert_allclose(law.covariance.sel(time=60), last.covariance, rtol=1e-8)
    np.testing.assert_allclose(np.diag(last.covariance), last.variance)
    assert "M             3       4.28571" in repr(last)
    assert repr(equation) == "Master equation of gene: 1,872 states, 0 ≤ M ≤ 25, 0 ≤ P ≤ 35"


def test_results_go_to_netcdf_and_to_plots(equation, tmp_path):
    passage = equation.first_passage(lambda n: n[1] == 0, times=[0, 1, 20])
    results = [equation.stationary(), equation.distribution([1, 2]), passage]
    for result in [*results, equation.distribution(np.arange(8))]:
        result.to_xarray().to_netcdf(tmp_path / "law.nc", engine="h5netcdf")
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "law.nc"), result.to_xarray())
        figure = result.plot()
        assert figure.axes[0].has_data()
        plt.close(figure)
    with pytest.raises(jt.JaxtaufeError, match="Give `times`"):
        equation.first_passage(lambda n: n[1] == 0).plot()


def test_the_global_precision_is_left_alone(equation):
    before = jnp.ones(1).dtype
    assert equation.stationary().probability(lambda n: n[0] + 2**40 > 2**40).item() > 0.5
    assert jnp.ones(1).dtype == before


@pytest.mark.parametrize(
    ("bounds", "named"),
    [({"M": 8, "P": 35}, "upper bound M=8"), ({"M": 25, "P": (1, 35)}, "lower bound P=1")],
)
def test_a_tight_bound_is_named(bounds, named):
    equation = jt.MasterEquation(GENE, bounds)
    for solve in (
        equation.stationary,
        lambda: equation.distribution(3),
        lambda: equation.first_passage(lambda n: n[1] >= 12),
    ):
        with pytest.warns(jt.JaxtaufeWarning, match=f"at the {named}\\."):
            result = solve()
        assert named in repr(result)
        assert np.max(result.edge_probability) > 1e-3


def test_a_bound_that_was_hit_between_outputs_is_reported():
    equation = jt.MasterEquation(GENE.with_params(b=0).with_initial(M=25), {"M": 25, "P": 15})
    for end in (40, 1e5):
        with pytest.warns(jt.JaxtaufeWarning, match="upper bound P=15"):
            law = equation.distribution(end)
        assert law.marginal("P").sel(P=15).item() < 1e-9


def test_a_bound_that_forces_extinction_is_reported():
    model = jt.Model({"N": 1}, [R("N -> 2 N", mass_action=2), R("N ->", mass_action=1)])
    with pytest.warns(jt.JaxtaufeWarning, match="upper bound N=40"):
        jt.MasterEquation(model, {"N": 40}).stationary()
    with pytest.raises(jt.JaxtaufeError, match=r"to settle.*upper bound N=900"):
        jt.MasterEquation(model, {"N": 900}).stationary()
    with pytest.raises(jt.JaxtaufeError, match="to meet the condition"):
        jt.MasterEquation(model, {"N": 900}).first_passage(lambda n: n[0] == 0)


def test_wells_that_never_mix_within_range_are_refused():
    walk = [
        R("-> N", rate=lambda s: jnp.where(s.N < 100, 1, 100) * (s.N < 200)),
        R("N ->", rate=lambda s: jnp.where(s.N <= 100, 100, 1)),
    ]
    with pytest.raises(jt.JaxtaufeError, match="to settle"):
        jt.MasterEquation(jt.Model({"N": 0}, walk), {"N": 200}).stationary()


def test_a_target_beyond_the_bounds_is_never_met_and_says_why(equation):
    with pytest.warns(jt.JaxtaufeWarning, match="no state within the bounds"):
        passage = equation.first_passage(lambda n: n[1] >= 100)
    assert (passage.mean, passage.probability) == (np.inf, 0)


def test_a_bad_rate_matters_only_where_the_model_can_go():
    reactions = [R("-> N", rate=lambda s: s.room - s.N), R("N ->", mass_action=1)]
    model = jt.Model({"N": 0}, reactions, {"room": 6})
    law = jt.MasterEquation(model, {"N": 20}).stationary()
    np.testing.assert_allclose(law.marginal("N"), stats.binom(6, 0.5).pmf(range(7)))
    for adiabatic in (False, True):
        with pytest.raises(jt.SimulationError, match=r"'0 -> N' is -0\.5 at N=7"):
            jt.MasterEquation(model.with_params(room=6.5), {"N": 20}, adiabatic=adiabatic)


@pytest.mark.parametrize(
    ("changes", "bounds", "options", "message"),
    [
        ({}, {"M": 10**4 - 1, "P": 10**5 - 1}, {}, "2,000,000,000 states"),
        ({}, {"M": 2**53, "P": 2**53}, {}, r"1\.62e\+32 states"),
        ({}, {"M": 25}, {}, "limits 'P', so it needs a bound"),
        ({}, {"M": 25, "p": 30}, {}, "Did you mean 'P'"),
        ({}, {"M": 4, "P": 30}, {}, "M=5 is outside"),
        ({}, {"M": (9, 3), "P": 30}, {}, "upper bound of 'M'"),
        ({}, {"M": (0, 3, 9), "P": 30}, {}, "pair"),
        ({}, {"M": 25.5, "P": 30}, {}, "whole number"),
        ({}, 30, {}, "bounds must map"),
        ({}, BOUNDS, {"adiabatic": "no"}, "True or False"),
        ({}, BOUNDS, {"max_memory": 1e5}, "1,872 states needs about"),
        ({"k": 0}, BOUNDS, {}, "'gene' has no unique stationary law"),
        ({"k": -1}, BOUNDS, {}, "transition 'off' -> 'on' of 'gene' is -1"),
        ({"b": -1}, BOUNDS, {}, "is -1 at M=5, P=5, gene='on'"),
    ],
)
def test_bad_input_is_refused(changes, bounds, options, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        jt.MasterEquation(GENE.with_params(**changes), bounds, **options).stationary()


def test_what_it_cannot_solve_is_refused_by_name():
    timed = jt.Model({"N": 0}, [R("-> N", rate=lambda s: s.t, name="ramp")])
    with pytest.raises(jt.JaxtaufeError, match=r"'ramp'.*depends on time"):
        jt.MasterEquation(timed, {"N": 9})
    reset = jt.Model({"N": 0}, [R("-> N", rate=1)], events=[jt.Event({"N": 0}, at=1, name="wash")])
    with pytest.raises(jt.JaxtaufeError, match=r"events.*'wash'"):
        jt.MasterEquation(reset, {"N": 9})
    with pytest.raises(jt.JaxtaufeError, match="central difference"):
        jax.grad(lambda b: jt.MasterEquation(GENE.with_params(b=b), BOUNDS).size)(1.0)


def test_an_environment_without_dynamics_has_only_the_adiabatic_limit():
    signal = jt.CustomEnvironment("x", mean=4, variance=0.1, intensity=0.01)
    model = jt.Model({"N": 0}, [R("-> N", rate="x"), R("N ->", mass_action=1)], {}, signal)
    with pytest.raises(jt.JaxtaufeError, match="adiabatic=True"):
        jt.MasterEquation(model, {"N": 30})
    law = jt.MasterEquation(model, {"N": 30}, adiabatic=True).stationary()
    assert law.variance.item() == pytest.approx(4)
