"""Curated BioModels, most of them in concentrations, against libRoadRunner's rate equations."""

import os
import re
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from sampling import STANDARD_ERRORS
from sbml_samples import rates

import jaxtaufe as jt

SOURCE = Path(os.environ.get("JAXTAUFE_BIOMODELS") or "no folder")
REPLICAS, LARGEST_COUNT, ACCURACY, STEPS, SIMULATED = 32, 1e12, 0.01, 5000, 23

pytestmark = [
    pytest.mark.validation,
    pytest.mark.filterwarnings("ignore::jaxtaufe.JaxtaufeWarning"),
    pytest.mark.skipif(
        not SOURCE.exists(),
        reason="Set JAXTAUFE_BIOMODELS to a folder or tar archive of BioModels.",
    ),
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = SOURCE
    if SOURCE.is_file():
        folder = tmp_path_factory.mktemp("biomodels")
        with tarfile.open(SOURCE) as archive:
            archive.extractall(folder, filter="data")
    return sorted(folder.rglob("*.xml"))


@pytest.fixture(scope="module")
def sizes(files):
    """For each file that loads as it is or as its refusal advises, the size that it took."""
    found = {}
    for file in files:
        size = None
        with warnings.catch_warnings(action="ignore", category=jt.JaxtaufeWarning):
            while file not in found:
                try:
                    jt.load(file, system_size=size)
                    found[file] = size
                except jt.JaxtaufeError as error:
                    advice = re.search(r"system_size=(\S+),", str(error))
                    if size or not advice:
                        break
                    size = float(advice[1])
    return found


def solver(file):
    runner = pytest.importorskip("roadrunner").RoadRunner(str(file))
    runner.integrator.relative_tolerance = 1e-9
    return runner


def test_two_thirds_of_the_files_load(files, sizes):
    print(f"{len(sizes)} of {len(files)} load, {sum(map(bool, sizes.values()))} with a size.")
    assert len(sizes) >= 2 / 3 * len(files)


def test_the_mean_change_is_that_of_the_rate_equations(sizes):
    """In every file, at states about the initial one. No sampling error hides a fault here."""
    generator, wrong = np.random.default_rng(0), []
    for file, least in sizes.items():
        size = 1000 * (least or 1)
        model, runner = jt.load(file, system_size=size), solver(file)
        names = [key for key in runner.model.getFloatingSpeciesIds() if key in model.species]
        names = [key for key in names if key not in model._network.sums]
        changes = np.array([[c.change.get(k, 0) for c in model._network.channels] for k in names])
        agreements = []
        for spread in 1, 0.3, 0.1, 0.01:
            factors = generator.lognormal(0, spread, len(names))
            counts = [max(model.initial[key], 1e5) for key in names] * factors
            state = dict(zip(names, np.rint(counts), strict=True))
            for key, count in state.items():
                runner[key] = count / size
            expected = size * np.array([runner[f"{key}'"] for key in names])
            state |= {k: model.with_initial(**state).initial[k] for k in model._network.sums}
            # A state may lie outside the domain of a law.
            if np.isfinite(expected).all():
                flows = rates(model, **state)
                agreements += [
                    *(abs(changes @ flows - expected) <= 1e-6 * abs(changes) @ abs(flows))
                ]
        if not agreements or not all(agreements):
            wrong.append(file.name)
    assert not wrong


def fastest_rate(runner, names, amounts):
    """The spectral radius of the Jacobian, by differences."""

    def changes(state):
        for key, amount in zip(names, state, strict=True):
            runner[key] = amount
        return np.array([runner[f"{key}'"] for key in names])

    steps, here = 1e-6 * abs(amounts) + 1e-12 * (amounts.max() or 1), changes(amounts)
    jacobian = [(changes(amounts + step) - here) / step.sum() for step in np.diag(steps)]
    return abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max()


def reference(file):
    """The times, names and amounts of a course that is as long as our steps can resolve."""
    runner, probe = solver(file), solver(file)
    ruled, t_end = runner.getAssignmentRuleIds(), 100.0
    names = [key for key in runner.model.getFloatingSpeciesIds() if key not in ruled]
    while True:
        runner.resetAll()
        course = np.array(runner.simulate(0, t_end, 11, ["time", *names]))
        longest = 0.1 * STEPS / max(fastest_rate(probe, names, row) for row in course[:, 1:])
        if t_end <= longest:
            return course[:, 0], names, course[:, 1:]
        t_end = max(longest / 2, t_end / 10)


def test_the_mean_at_a_large_size_follows_the_rate_equations(sizes):
    """In the files with the fewest reactions, which compile fastest."""
    wrong, moving = [], 0
    sized = [file for file, size in sizes.items() if size]
    for file in sorted(sized, key=lambda file: file.read_bytes().count(b"<reaction "))[:SIMULATED]:
        times, names, amounts = reference(file)
        size = LARGEST_COUNT / amounts.max()
        if amounts.min() < -1e-6 * amounts.max():
            # No count can follow an amount below zero.
            with pytest.warns(jt.JaxtaufeWarning, match="go on below"):
                jt.load(file, system_size=size)
            print(f"{file.stem} goes below zero, and warns")
            continue
        model = jt.load(file, system_size=size)
        run = jt.simulate(
            model, times, REPLICAS, seed=0, method="taufe2", dt=times[-1] / STEPS, dtype="float64"
        )
        samples = np.stack([(run if k in run.species else run.outputs)[k] for k in names], axis=-1)
        exact = size * amounts
        # A Poisson number's error stands in where too few molecules were seen to estimate one.
        error = np.sqrt(np.maximum(samples.var(axis=0, ddof=1), 1) / REPLICAS)
        gap = abs(samples.mean(axis=0) - exact)
        share = ((gap - STANDARD_ERRORS * error) / np.maximum(exact.max(axis=0), 1)).max()
        moved = (np.ptp(exact, axis=0) / np.maximum(exact.max(axis=0), 1)).max()
        print(f"{file.stem} to t={times[-1]:.3g}: moves by {moved:.0%}, off by {max(share, 0):.2%}")
        moving += moved > 0.1
        if not share <= ACCURACY:
            wrong.append(file.name)
    assert not wrong
    # A model that starts at rest would agree too easily.
    assert moving >= 20
