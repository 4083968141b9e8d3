"""Fits recover known parameters, and their errors mean what they say."""

import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import pytest
from estimates import assert_estimate
from sampling import STANDARD_ERRORS, assert_mean

import jaxtaufe as jt
from jaxtaufe._analysis.fitting.targets import Targets

BIRTHS = jt.Model({"X": 0}, [jt.Reaction("-> X", rate="b")], {"b": 10, "idle": 1})
MEANS = {"time": [1, 2, 3], "x mean": [4, 8, 12]}
QUICK = {"seed": 0, "method": "adiabatic", "dt": 1, "steps": 40, "replicas": 256}
# Fitted to `MEANS`, b has these variances for one cell at each time, and for one that is followed.
SNAPSHOT, FOLLOWED = 4 / 6, 4 * 14 / 6**2
# A fit averages its last 12 steps, and takes its errors from 8 ensembles.
OWN_VARIANCE, FINAL_REPLICAS = FOLLOWED / (12 * 256), 8 * 256


def assert_stderr(found, variance_from_data):
    exact = np.sqrt(variance_from_data + OWN_VARIANCE)
    assert found.stderr["b"] == pytest.approx(exact, STANDARD_ERRORS / np.sqrt(2 * FINAL_REPLICAS))


def test_means_with_the_error_of_a_poisson_process():
    found = jt.fit(BIRTHS, MEANS, "b", samples=50, tracked=False, **QUICK)
    assert found.values["b"] == found.model.parameters["b"]
    assert_estimate(found.values["b"], np.sqrt(OWN_VARIANCE), 4)
    assert_stderr(found, SNAPSHOT / 50)
    assert found.history["b"].iloc[0] == 10
    assert found.history["loss"].iloc[0] > 100 * abs(found.loss)
    figure = found.plot()
    assert [each.get_ylabel() for each in figure.axes] == ["mean of X", "loss", "value"]
    plt.close(figure)
    # Cells that are followed repeat their early noise at later times.
    unknown = jt.fit(BIRTHS, MEANS, "b", samples=50, **QUICK)
    assert_stderr(unknown, FOLLOWED / 50)


def test_repeated_experiments_narrow_the_error():
    data = {"time": [1, 2, 3] * 4, "replicate": np.repeat(range(4), 3), "X-mean": [4, 8, 12] * 4}
    found = jt.fit(BIRTHS, data, "b", samples=50, tracked=False, **QUICK)
    assert_stderr(found, SNAPSHOT / (4 * 50))


@pytest.mark.parametrize(
    ("column", "labels", "tracked"),
    [
        ("X", [1, 2, 1, 2], True),
        ("X", [1, 2, 3, 4], False),
        ("X", [1, 1, 1, 1], None),
        ("X-mean", [1, 2, 1, 2], None),
    ],
)
def test_only_labels_of_cells_tell_whether_cells_were_followed(column, labels, tracked):
    data = {"time": [1, 1, 2, 2], "replicate": labels, column: [3, 5, 7, 9]}
    assert Targets(BIRTHS, data, None, None).tracked is tracked


@pytest.mark.validation
def test_a_tiny_ensemble_does_not_bias_the_fit():
    # A plain square of the residual adds b/8 to the loss, and so lowers b by 1/16.
    settings = {**QUICK, "steps": 1500, "replicas": 8, "optimizer": optax.sgd(0.01)}
    data = {"time": [1], "X-mean": [0.25]}
    found = jt.fit(BIRTHS.with_params(b=0.25), data, "b", samples=100, **settings)
    batches = found.history["b"].to_numpy().reshape(5, -1).mean(axis=1)
    assert_mean(batches, 0.25)
    assert batches.std(ddof=1) / np.sqrt(5) < 0.015


def test_snapshots_and_a_parameter_that_they_cannot_identify():
    times = np.repeat([1, 2], 400)
    data = pd.DataFrame({"time": times, "X": np.random.default_rng(0).poisson(4 * times)})
    with pytest.warns(jt.JaxtaufeWarning, match="cannot identify 'idle'"):
        found = jt.fit(BIRTHS, data, ["b", "idle"], **QUICK)
    assert_estimate(found.values["b"], found.stderr["b"], 4)
    assert found.stderr["b"] < 0.1
    assert (found.values["idle"], found.stderr["idle"]) == (1, np.inf)
    assert set(found.comparison["statistic"]) == {"mean", "variance", "share"}


def test_a_short_or_a_poor_fit_says_so():
    with pytest.warns(jt.JaxtaufeWarning, match="not converged in 'b'"):
        jt.fit(BIRTHS, MEANS, "b", samples=50, **{**QUICK, "steps": 3})
    with pytest.warns(jt.JaxtaufeWarning, match="misses the data"):
        jt.fit(BIRTHS, {**MEANS, "x mean": [9, 8, 7]}, "b", samples=50, **QUICK)


def test_a_signed_parameter_may_leave_the_models_range():
    with pytest.raises(jt.SimulationError, match=r"stopped in step 1, at b=-"):
        jt.fit(BIRTHS, MEANS, "b", signed="b", optimizer=optax.adam(2.0), **QUICK)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": {"time": [1], "Y-mean": [1]}}, "Unknown species 'Y'"),
        ({"data": {"time": [1], "X": [1], "X-sd": [1]}}, "overlap"),
        ({"data": {"time": [1], "X-sd": [-1]}}, "negative"),
        ({"data": {"time": [0], "X": [0]}}, "after time zero"),
        ({"wrt": "X"}, "is a species"),
        ({"model": BIRTHS.with_params(b=0)}, "starts at zero"),
        ({"optimizer": optax.adam}, "one from optax"),
        ({"optimizer": optax.lbfgs()}, "line search"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        jt.fit(**{"model": BIRTHS, "data": MEANS, "wrt": "b", **QUICK, **change})


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    model, path = jt.load("three-state").with_params(lam=15), tmp_path_factory.mktemp("d") / "a.csv"
    run = jt.simulate(model, np.linspace(0, 30, 11), 8000, 0, "gillespie")
    run.save(path)
    return model, {"moments": path, "snapshots": run}


def assert_recovered(found, model, name):
    """Up to the method's accuracy, and with an error that tells the truth from the start."""
    exact = model.parameters[name]
    assert_estimate(found.values[name], found.stderr[name], exact, 0.02 * exact)
    assert found.stderr[name] < 0.1 * exact


@pytest.mark.validation
@pytest.mark.parametrize(("kind", "factor"), [("moments", 3), ("snapshots", 1 / 3)])
def test_a_rate_and_lam_from_gillespie_data(measured, kind, factor):
    model, data = measured
    start = model.with_params(alpha1=factor, lam=15 * factor)
    found = jt.fit(start, data[kind], ["alpha1", "lam"], seed=0, method="taufe2")
    for name in found.values:
        assert_recovered(found, model, name)


@pytest.mark.validation
def test_the_adiabatic_limit_cannot_identify_lam(measured):
    model, data = measured
    start = model.with_params(alpha1=3, lam=45)
    with pytest.warns(jt.JaxtaufeWarning, match="cannot identify 'lam'"):
        found = jt.fit(
            start, data["moments"], ["alpha1", "lam"], seed=0, method="adiabatic", steps=80
        )
    assert (found.values["lam"], found.stderr["lam"]) == (45, np.inf)
    assert_recovered(found, model, "alpha1")


@pytest.mark.validation
def test_errors_match_the_spread_between_data_sets():
    generator, scores = np.random.default_rng(0), []
    for seed in range(40):
        paths = generator.poisson(4, (60, 3)).cumsum(axis=1)
        cell, time = np.indices(paths.shape).reshape(2, -1)
        data = {"time": time + 1, "cell": cell, "X": paths.ravel()}
        found = jt.fit(BIRTHS.with_params(b=6), data, "b", **{**QUICK, "seed": seed, "steps": 40})
        scores.append((found.values["b"] - 4) / found.stderr["b"])
    assert_mean(scores, 0)
    assert_estimate(np.std(scores, ddof=1), 1 / np.sqrt(78), 1)
