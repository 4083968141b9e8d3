"""The SBML discrete stochastic model test suite, by Evans, Gillespie and Wilkinson (2008)."""

import os
from pathlib import Path

import libsbml
import numpy as np
import pytest
from sampling import assert_mean

import jaxtaufe as jt

FOLDER = Path(os.environ.get("JAXTAUFE_DSMTS") or "no folder")
# The cases from 00040 on are about the package `distrib`, and are not time courses of reactions.
CASES = sorted(path.parent.name for path in FOLDER.glob("000[0-3]?/*-sbml-l3v1.xml"))
# Concentrations, a rule, a timed event in a dimerisation, and large batches.
QUICK = {"gillespie": ("00011", "00019", "00032", "00039"), "default": ("00019", "00039")}
LEVELS = (2, 4), (2, 1), (2, 2), (2, 3), (2, 5), (3, 2)
REPLICAS, ACCURACY = 10_000, 0.02

pytestmark = pytest.mark.skipif(
    not CASES, reason="Set JAXTAUFE_DSMTS to the folder of the SBML stochastic test suite's cases."
)


def model_file(case):
    return FOLDER / case / f"{case}-sbml-l3v1.xml"


def run_case(case, **options):
    """For each variable: the samples [replica, time], and their exact mean and deviation."""
    table = np.genfromtxt(
        FOLDER / case / f"{case}-results.csv", delimiter=",", names=True, deletechars=""
    )
    run = jt.simulate(jt.load(model_file(case)), table["time"], REPLICAS, seed=int(case), **options)
    names = [key.removesuffix("-mean") for key in table.dtype.names if key.endswith("-mean")]
    assert names
    return [
        (run.counts[:, :, run.species.index(name)], table[f"{name}-mean"], table[f"{name}-sd"])
        for name in names
    ]


def each_case(quick):
    marks = {case: [] if case in quick else [pytest.mark.validation] for case in CASES}
    return pytest.mark.parametrize("case", [pytest.param(c, marks=marks[c]) for c in CASES])


@each_case(QUICK["gillespie"])
def test_gillespie_meets_the_suites_ranges(case):
    for samples, mean, sd in run_case(case, method="gillespie"):
        assert (samples[:, sd == 0] == mean[sd == 0]).all()
        samples, mean, sd = samples[:, sd > 0], mean[sd > 0], sd[sd > 0]
        z = np.sqrt(REPLICAS) * (samples.mean(axis=0) - mean) / sd
        y = np.sqrt(REPLICAS / 2) * (samples.var(axis=0, ddof=1) / sd**2 - 1)
        # The suite allows for a few misses by chance. In 00003, Y is far from normal.
        assert np.sum(np.abs(z) > 3) <= 3
        assert np.sum(np.abs(y) > 5) <= 3 or case == "00003"
        assert_mean(samples, mean)
        assert_mean((samples - mean) ** 2, sd**2)


# A leap warns where a rate stops its own reaction, as in 00034. It must be accurate there too.
@pytest.mark.filterwarnings("ignore:The result may be biased")
@pytest.mark.parametrize("method", ["auto", "taufe2"])
@each_case(QUICK["default"])
def test_the_default_and_the_leap_are_within_their_accuracy(case, method):
    for samples, mean, sd in run_case(case, method=method):
        assert (samples[:, sd == 0] == mean[sd == 0]).all()
        assert_mean(samples, mean, ACCURACY * mean)
        assert_mean((samples - samples.mean(axis=0)) ** 2, sd**2, ACCURACY * sd**2)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "levels",
    [LEVELS[:1], pytest.param(LEVELS[1:], marks=pytest.mark.validation)],
    ids=["2.4", "all"],
)
def test_the_other_levels_give_the_same_model(case, levels, tmp_path):
    original, path = jt.load(model_file(case)), tmp_path / model_file(case).name
    for level in levels:
        document = libsbml.readSBMLFromFile(str(model_file(case)))
        for event in document.getModel().getListOfEvents():
            # Level 2 has no other choice, and no trigger of the suite holds at time zero.
            event.getTrigger().setInitialValue(True)
        assert document.setLevelAndVersion(*level, False)
        path.write_text(libsbml.writeSBMLToString(document))
        assert repr(jt.load(path)) == repr(original), level
