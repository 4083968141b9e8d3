"""check must fail what is wrong and pass what is right."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtaufe as jt
from jaxtaufe._analysis.check.comparison import compare, histograms
from jaxtaufe._cli import main

CIRCUIT = jt.load("titration-circuit").with_params(lam=1000)
# So long that the replicas, and not the clock, end the reference.
AMPLE = {"replicas": 2048, "budget": 1e4}


def test_it_fails_the_papers_step_on_the_circuit():
    verdict = jt.check(CIRCUIT, 4, method="taufe", dt=0.1, **AMPLE)
    assert not verdict.passed
    assert not verdict
    assert [verdict.findings[x].passed for x in ("halved step", "reference", "JSD")] == [False] * 3
    found = verdict.findings["reference"].values
    # The worst window is at least as bad as the stationary state, which is 94% too wide.
    assert found["variance"] > 0.94 - 4 * found["variance_stderr"]
    assert verdict.recommended["method"] == "taufe2"
    assert verdict.recommended["dt"] < 0.05
    assert str(verdict).startswith("FAIL: taufe, dt=0.1, on titration-circuit")
    labels = [ax.get_ylabel() for ax in verdict.plot().axes]
    assert labels[:2] == ["mean of X", "variance of X"]
    assert len(labels) == 6


def test_it_passes_the_default():
    verdict = jt.check(CIRCUIT, 4, **AMPLE)
    assert verdict.passed, verdict
    assert verdict.method == "taufe2"
    assert verdict.findings["reference"].values["replicas"] == 2048
    assert verdict.dt == jt.simulate(CIRCUIT, [4], 256, 0, chunk_size=256).dt
    assert 0 < verdict.findings["JSD"].values["floor"] < 0.02


def test_it_fails_a_slow_environment_and_names_the_method():
    verdict = jt.check(CIRCUIT.with_params(lam=5), 4, method="taufe2", **AMPLE)
    assert verdict.findings["time scales"].passed is False
    assert verdict.findings["reference"].passed is False
    assert verdict.recommended == {"method": "gillespie"}


@pytest.mark.validation
def test_a_short_budget_is_reported():
    verdict = jt.check(CIRCUIT.with_params(lam=1e12), 10, method="taufe2", replicas=256, budget=0.2)
    assert verdict.findings["reference"].passed is None
    assert verdict.findings["reference"].text == "not run within the budget"
    assert "speed-up" not in verdict.findings


def test_no_budget_is_reported():
    verdict = jt.check(CIRCUIT, 1, method="taufe2", replicas=256, budget=0)
    assert verdict.findings["reference"].passed is None
    assert "not compared with a reference" in verdict.advice
    assert "speed-up" not in verdict.findings


def test_the_reference_itself():
    verdict = jt.check(CIRCUIT, 1, method="gillespie", replicas=256)
    assert verdict.passed
    assert verdict.recommended == {"method": "gillespie"}
    assert verdict.findings["reference"].text == "this is the reference"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_end": -1}, "t_end"),
        ({"replicas": 3}, "replicas .* at least 64"),
        ({"budget": -1}, "budget"),
        ({"dt": 0}, "dt"),
        ({"method": "tafue"}, "Did you mean 'taufe'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        jt.check(CIRCUIT, **options)


def test_a_model_of_ones_own_needs_a_length():
    with pytest.raises(jt.JaxtaufeError, match="Give t_end"):
        jt.check(jt.Model({"X": 0}, [jt.Reaction("-> X", rate=1)]))


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxtaufe._cli.startup._use_cache", lambda: None)
    common = ["check", "titration-circuit", "--set", "lam=1000", "--t-end", "4", "--budget", "0"]
    plot = ["--plot", str(tmp_path / "check.png")]
    for extra, status, word in ((plot, 0, "PASS"), (["--method=taufe", "--dt=0.1"], 1, "FAIL")):
        with pytest.raises(SystemExit, match=str(status)):
            main([*common, "--replicas", "2048", *extra])
        assert capsys.readouterr().out.startswith(word)
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")


def test_comparisons_have_honest_errors():
    rng, times, scores = np.random.default_rng(0), np.array([1.0]), []
    for _ in range(400):
        found = compare(*(rng.poisson(30, (n, 1, 1)) for n in (2000, 500)), times, ["X"])
        scores.append([each.value / each.stderr for each in found])
    # The spread of 400 standard scores is known to 3.5%.
    np.testing.assert_allclose(np.std(scores, axis=0), 1, atol=4 * 0.035)


@given(*[st.lists(st.integers(0, 10**9), min_size=1, max_size=20)] * 2)
def test_shared_bins_hold_every_count(first, second):
    _, filled = histograms(np.array(first), np.array(second))
    assert [each.sum() for each in filled] == [len(first), len(second)]


@pytest.mark.validation
@pytest.mark.parametrize("name", ["titration-circuit", "three-state", "bimodal-switch"])
def test_it_passes_the_built_in_defaults(name):
    verdict = jt.check(jt.load(name))
    assert verdict.passed, verdict
    assert verdict.method == "taufe2"  # An exact method would only be compared with itself.


@pytest.mark.validation
@pytest.mark.parametrize(
    ("name", "lam", "options"),
    [
        ("titration-circuit", 1e4, {"method": "taufe", "dt": 0.1}),
        ("bimodal-switch", 10, {"method": "taufe2"}),
        ("bimodal-switch", 10, {"method": "taufe", "dt": 0.1}),
    ],
)
def test_it_fails_the_known_bad_settings(name, lam, options):
    verdict = jt.check(jt.load(name).with_params(lam=lam), 20, **options, **AMPLE)
    assert verdict.findings["reference"].passed is False
