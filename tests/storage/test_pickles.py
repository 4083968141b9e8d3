"""A pickle names the modules of its classes, which have moved since release 0.1.0."""

import pickle
from pathlib import Path

import numpy as np

import jaxtaufe as jt


def test_a_pickled_run_with_the_old_module_names():
    run = jt.open_result(Path(__file__).with_name("format1.nc"))
    # Protocol 0 is text, so the names can be replaced.
    text = pickle.dumps(run, protocol=0)
    for new, old in (("simulate.run", "run"), ("common.recorded", "recorded")):
        assert f"_analysis.{new}\n".encode() in text
        text = text.replace(f"_analysis.{new}\n".encode(), f"_results.{old}\n".encode())
    opened = pickle.loads(text)
    np.testing.assert_array_equal(opened.counts, run.counts)
    assert repr(opened) == repr(run)


def test_a_pickled_law_with_the_old_module_name():
    decay = jt.Model({"X": 3}, [jt.Reaction("X ->", mass_action=1)])
    law = jt.MasterEquation(decay).distribution([1])
    del vars(law)["_parameters"]  # The release had none.
    text = pickle.dumps(law, protocol=0)
    assert b"._analysis.master.results" in text
    opened = pickle.loads(text.replace(b"._analysis.master.results", b"._master.results"))
    np.testing.assert_allclose(opened.probability(lambda n: n.X == 3), np.exp(-3), rtol=1e-6)
