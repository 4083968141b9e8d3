"""Lifting and fluctuating parameters on files, from Python and from the command."""

import numpy as np
import pandas as pd
import pytest
from sampling import assert_mean, assert_stationary, assert_variance

import jaxtaufe as jt
from jaxtaufe._cli import main, startup

SWITCH = """
M -> ; d*M
M -> M + P; beta*M
P -> ; delta*P
G0 + P -> G1 + P; lam*k_plus/Omega*P*G0
G1 + P -> G2 + P; lam*k_plus/Omega*P*G1
G1 -> G0; lam*k_minus*G1
G2 -> G1; lam*k_minus*G2
-> M; Omega*b0*G0
-> M; Omega*b1*G1
G2 -> G2 + M; Omega*b2*G2
M = 10; P = 500; G0 = 1; G1 = 0; G2 = 0
Omega = 50; b0 = 1; b1 = 1; b2 = 20; d = 9.2; beta = 50; delta = 1
k_plus = 0.025; k_minus = 1; lam = 5000
"""
GENE = """
G0 + P -> G1; k_on*G0*P
G1 -> G0 + P; 600*G1
G0 -> G0 + P; k*G0
P -> ; P
G0 = 1; G1 = 0; P = 20; k_on = 30; k = 50; unused = 1
"""
NOISE = {"k": {"v": 5, "lam": 100}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "switch.ant").write_text(SWITCH)
    (folder / "gene.ant").write_text(GENE)
    return folder


def test_the_switch_has_the_moments_of_the_built_in(folder):
    model, built_in = jt.load(folder / "switch.ant", "auto"), jt.load("bimodal-switch")
    assert (model.species, model.outputs) == (("M", "P"), ())
    assert sorted(model.reactions) == sorted(built_in.reactions)
    order = [model.reactions.index(each) for each in built_in.reactions]
    for protein in (0, 500, 2000):
        counts = {"M": 10, "P": protein}
        mean, covariance = map(np.asarray, jt.rate_moments(model, counts, dt=0.02))
        exact = jt.rate_moments(built_in, counts, dt=0.02)
        np.testing.assert_allclose(mean[order], exact[0], rtol=1e-5)
        np.testing.assert_allclose(covariance[np.ix_(order, order)], exact[1], rtol=1e-4, atol=1e-6)


@pytest.mark.validation
def test_the_switch_has_the_exact_stationary_law(folder):
    model = jt.load(folder / "switch.ant", "auto")
    run = jt.simulate(model, np.linspace(400, 800, 21), 4096, 0, "taufe2")
    # The errors that docs/accuracy.md states for the built-in switch.
    assert_stationary(run["M"], 32.614, 140.08, 0.001, 0.004)
    assert_stationary(run["P"], 1630.71, 272445, 0.001, 0.004)


def test_a_rule_that_sums_lifted_species_becomes_an_output(tmp_path):
    path = tmp_path / "rule.ant"
    path.write_text(GENE + "species All\nAll := P + G1\n")
    model = jt.load(path, ["G0", "G1"])
    assert (model.species, model.reactions) == (("P",), ("0 -> P", "P -> 0"))
    for state in (0, 1):
        assert model._network.outputs["All"]({"P": 7.0, "G_state": state}) == 7


@pytest.mark.validation
def test_a_fluctuating_birth_rate_has_the_exact_variance():
    reactions = [jt.Reaction("-> X", rate="k"), jt.Reaction("X ->", mass_action=1)]
    plain = jt.Model({"X": 300}, reactions, {"k": 1}, outputs={"rate": "k"})
    model = jt.load(plain, fluctuate=NOISE).with_params(k=1000, k_v=200, k_lam=80)
    run = jt.simulate(model, [10], 20_000, 0, "taufe2")
    assert_mean(run["X"][:, 0], 1000 - 700 * np.exp(-10))
    assert_variance(run["X"][:, 0], variance := 1000 + 200**2 / (80 + 1), 0.02 * variance)
    assert_variance(run.outputs["rate"][:, 0], 200**2)


def test_a_boundary_species_can_fluctuate(tmp_path):
    path = tmp_path / "inducer.ant"
    path.write_text("$I => X; k*I; I = 100; k = 3")
    model = jt.load(path, fluctuate={"I": {"v": 5, "lam": 50}}).with_initial(I=40)
    mean, covariance = jt.rate_moments(model, model.initial, dt=2.0, window="asymptotic")
    np.testing.assert_allclose([mean[0], covariance[0, 0]], [120, 15**2 / 50], rtol=1e-4)


@pytest.mark.parametrize(
    ("fluctuate", "message"),
    [
        ({"K": NOISE["k"]}, "Did you mean 'k'"),
        ({"P": NOISE["k"]}, "'P' is a species that takes part in"),
        ({"unused": NOISE["k"]}, "No rate reads 'unused'"),
        ({"k_on": NOISE["k"]}, "reads environment 'k_on_now'"),
        ({"k": {"v": 1}}, "rate of relaxation"),
        (["k"], "rate of relaxation"),
        ({"k": {"v": -1, "lam": 1}}, "`v` of 'k'"),
        ({"k": {"v": 1, "lam": 0}}, "`lam` of 'k'"),
    ],
)
def test_bad_fluctuations_are_refused(folder, fluctuate, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        jt.load(folder / "gene.ant", ["G0", "G1"], fluctuate=fluctuate)


def test_joined_reactions_cannot_start_to_fluctuate(folder):
    with pytest.raises(jt.JaxtaufeError, match="in one call"):
        jt.load(jt.load(folder / "switch.ant", "auto"), fluctuate={"b2": NOISE["k"]})


def test_the_command_lifts_and_its_saved_run_repeats(folder, monkeypatch, capsys):
    def command(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, capsys.readouterr().err

    monkeypatch.setattr(startup, "_use_cache", lambda: None)
    monkeypatch.chdir(folder)
    status, said = command(
        "run gene.ant --environment auto --fluctuate k:v=1,lam=100 --set G0=2 --set k_v=5 "
        "--method adiabatic --dt 0.05 --t-end 1 --points 3 --replicas 16 --out a.nc --out a.csv"
    )
    assert status == 0
    assert "Lifted: G0, G1 form a closed subsystem of 3 states" in said
    assert list(pd.read_csv("a.csv")) == ["time", "P-mean", "P-sd", "P_free-mean", "P_free-sd"]
    run = jt.open_result("a.nc")
    assert run.parameters["k_v"] == 5
    np.testing.assert_array_equal(run.repeat().counts, run.counts)

    status, said = command("run gene.ant --fluctuate k=0.2")
    assert (status, "k:v=0.2,lam=100" in said) == (2, True)
