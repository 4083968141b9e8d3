import numpy as np
import pandas as pd
import pytest
from sampling import assert_mean
from sbml_samples import slow

import jaxtaufe as jt

TIMES = [0, 1, 2]


@pytest.fixture(scope="module")
def model():
    return jt.Model(
        {"X": 4},
        [jt.Reaction("-> X", rate=lambda s: s.k * s.gene)],
        {"k": 10.0},
        jt.DiscreteEnvironment("gene", 2, {(0, 1): 100, (1, 0): 300}, start=1),
        events=[jt.Event({"k": 20}, at=1)],
        outputs={"half": lambda s: s.X / 2 + s.t, "k": "k", "on": "gene"},
    )


@pytest.mark.parametrize("method", ["taufe2", slow("gillespie")])
def test_outputs_read_counts_time_parameters_and_the_environment(model, method, tmp_path):
    run = jt.simulate(model, TIMES, replicas=1024, seed=0, method=method, dt=0.5)
    assert (run.outputs["half"] == run.counts[:, :, 0] / 2 + TIMES).all()
    assert (run.outputs["k"] == [10, 20, 20]).all()
    assert_mean(run.outputs["on"], [1, 0.25, 0.25])
    assert_mean(run.outputs["on"][:, 1] * run.outputs["on"][:, 2], 0.25**2)

    run.save(tmp_path / "run.nc")
    assert np.array_equal(jt.open_result(tmp_path / "run.nc").outputs["k"], run.outputs["k"])
    run.save(tmp_path / "run.csv")
    table = pd.read_csv(tmp_path / "run.csv")
    assert list(table["half-mean"]) == pytest.approx(run.outputs["half"].mean(axis=0))
    assert list(table["k-sd"]) == [0, 0, 0]
