"""Models in concentrations, with the molecules for one unit of their amounts."""

import re
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sampling import assert_mean, assert_variance
from sbml_samples import rates, sbml

import jaxtaufe as jt
from jaxtaufe._cli import main, startup
from jaxtaufe._readers.load import rebuild

DECAY = "A => ; k*A; A = 0.5; k = 1"
MIXED = sbml(
    """
    unit substance = 1e-6 mole
    compartment c = 2, d = 0.5; species A in c, B in d, $E in c, T in c
    substanceOnly species C in d
    A + B => C; c*k*A*B*E; 2 A => B; k*A^8/(K^8 + A^8); C => ; v*C
    v := k*(A + time); T := 3*A; A = 0.75; B = 2*A; C = 0.25; E = 0.3; k = 3; K = 0.6
    """
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=5)
@given(size=st.integers(1, 10**8).map(lambda n: 4 * n))
def test_counts_and_rates_are_those_of_the_file_times_the_size(load, size):
    model = load(MIXED, ".xml", system_size=size)
    amounts = {"A": 1.5, "B": 0.75, "T": 4.5, "C": 0.25}
    assert dict(model.initial) == {key: amount * size for key, amount in amounts.items()}
    assert model.parameters["E"] == pytest.approx(0.6 * size)
    laws = [2 * 3 * 0.75 * 1.5 * 0.3, 3 / (1 + 0.8**8), 3 * 1.75 * 0.25]
    assert rates(model, t=1, dtype="float32") == pytest.approx(size * np.array(laws), 1e-5)


def test_a_product_of_reactants_stays_mass_action(load):
    text = sbml("compartment c = 2; species A in c, B in c; A + B => ; c*A*B; A = 0.5; B = 1")
    assert load(text, ".xml", system_size=100)._network.channels[0].is_mass_action


def test_the_noise_is_that_of_the_molecules_and_events_keep_the_files_units(load):
    text = f"""
        {DECAY}; => B; 0; B = 0; species $E = 0.1; seen = 0; half := A/2
        at time >= 1: B = 0.1234, E = 0.00025; at B > 0.12: seen = B; at B > 0.13: seen = -1
        shown := seen
    """
    model = load(text, system_size=1000)
    run = jt.simulate(model, [1.5], replicas=4096, seed=0, method="gillespie")
    left = np.exp(-1.5)
    assert_mean(run["A"], 500 * left)
    assert_variance(run["A"], 500 * left * (1 - left))
    assert (run["B"] == 123).all()
    for key, value in {"E": 0.25, "shown": 0.123, "half": run["A"] / 2000}.items():
        np.testing.assert_allclose(run.outputs[key], value, rtol=1e-6)


def test_rounding_that_matters_gets_one_warning(load):
    text = sbml("A + B + C => D; A*B*C; A = 0.024; B = 0.001; C = 10.004; D = -1e-20")
    with pytest.warns(jt.JaxtaufeWarning, match=r"rounded to 0\..*'A' by more") as caught:
        model = load(text, ".xml", system_size=100)
    assert (len(caught), dict(model.initial)) == (1, {"A": 2, "B": 0, "C": 1000, "D": 0})
    assert "'C'" not in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:In reaction")
@pytest.mark.parametrize(
    ("text", "size"),
    [
        (DECAY, 1000),
        ("unit substance = mole; A => B; A; A = 2; B = 0.03", 10**4),
        ("unit substance = mole; A => B; A; A = 6e7; B = 1", 1),
        ("unit substance = mole; A => B; A; A = 6e12; B = 0", 1e-4),
        ("unit substance = mole; compartment c = 0.01; species A in c; => A; c", 10**4),
        ("unit substance = gram; A => ; A; A = 5", 100),
        ("A => 0.5 B; A; A = 500", 1),
        ("A -> B; ln(A/B); A = 5; B = 2", 1),
    ],
)
def test_a_refusal_suggests_a_size_that_works(load, text, size):
    with pytest.raises(jt.JaxtaufeError, match="--system-size") as caught:
        load(sbml(text), ".xml")
    assert float(re.search(r"system_size=(\S+),", str(caught.value))[1]) == size
    load(sbml(text), ".xml", system_size=size)


@pytest.mark.parametrize(
    ("reaction", "warning", "equations", "expected"),
    [
        ("A => B; 3*A - B", None, ("A -> B", "B -> A"), [6, 4]),
        ("=> B; 3*(1 - B)", None, ("0 -> B", "B -> 0"), [0, 9]),
        ("A + B => 2 B; A", None, ("A -> B",), [2]),
        ("A => B; B", "use up 'A'", ("A -> B",), [4]),
        ("=> B; k; k = -2", "use up 'B'", ("0 -> B", "B -> 0"), [0, 2]),
        ("A -> B; (A - B)^3", "net rate", ("A -> B", "B -> A"), [0, 8]),
        ("A => 0.6 B; A", "fractional", ("5 A -> 3 B",), [2 / 5]),
    ],
)
def test_the_mean_change_is_that_of_the_rate_equations(
    load, recwarn, reaction, warning, equations, expected
):
    model = load(sbml(f"{reaction}; A = 2; B = 4"), ".xml", system_size=50)
    assert model.reactions == equations
    assert rates(model) == pytest.approx(50 * np.array(expected))
    said = [str(each.message) for each in recwarn if each.category is jt.JaxtaufeWarning]
    assert [warning in each for each in said] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A => ; A; A = -1", "from 0 to"),
        ("A => 1.1348 B; A", "fractional"),
        ("A => ; A; A = 1e16", "try system_size=1e-07"),
    ],
)
def test_what_this_size_cannot_mend_is_refused(load, text, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        load(sbml(text), ".xml", system_size=10)


@pytest.mark.parametrize("size", [0, -1, np.inf, np.nan, "100", True, [1, 2]])
def test_a_bad_size_is_refused(load, size):
    with pytest.raises(jt.JaxtaufeError, match=r"^system_size must be"):
        load(DECAY, system_size=size)


def test_a_model_in_molecules_takes_no_size(tmp_path):
    (tmp_path / "model.py").write_text("1 / 0")
    for source in "bimodal-switch", jt.load("bimodal-switch"), tmp_path / "model.py":
        with pytest.raises(jt.JaxtaufeError, match="system size cannot scale"):
            jt.load(source, system_size=10)


def test_the_command_saves_the_size_with_its_run(tmp_path, monkeypatch, capsys):
    def command(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, capsys.readouterr().err

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(startup, "_use_cache", lambda: None)
    (tmp_path / "decay.xml").write_text(sbml(DECAY))
    line = "run decay.xml --t-end 1 --points 2 --replicas 16 --seed 0 --method gillespie"
    assert command(f"{line} --system-size 40 --out run.nc --checkpoint saved")[0] == 0
    assert "--system-size 1000" in command("check decay.xml")[1]
    assert "cannot scale" in command("check bimodal-switch --system-size 2")[1]
    (tmp_path / "decay.xml").unlink()
    run = jt.open_result("run.nc")
    assert (run["A"][:, 0] == 20).all()
    assert (run.repeat().counts == run.counts).all()


def test_a_network_file_takes_a_size_and_needs_no_extra(load, monkeypatch):
    for package in "libsbml", "antimony":
        monkeypatch.setitem(sys.modules, package, None)
    text = (
        "begin parameters\n1 k 2\nend parameters\nbegin species\n1 A() 0.5\nend species\n"
        "begin reactions\n1 1 0 k\nend reactions\n"
    )
    model = load(text, ".NET", system_size=40)
    again = rebuild(model._network.origin, execute=False)
    assert list(again.initial.values()) == [20]
    assert rates(again) == 40
