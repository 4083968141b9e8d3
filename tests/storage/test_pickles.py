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
