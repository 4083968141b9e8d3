import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import h5netcdf
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import jaxtaufe as jt
from jaxtaufe._analysis.common.time_course import TimeCourse

# Its names are those of the dataset's own axes and variables.
AWKWARD = """import jaxtaufe as jt

model = jt.Model(
    {"time": 3, "replica": 0},
    [
        jt.Reaction("-> time", rate=lambda s: s.counts[1] if s.species == "on" else s.counts[0]),
        jt.Reaction("time -> replica", mass_action="k"),
    ],
    {"counts": [1.0, 30.0], "k": 1.0},
    jt.DiscreteEnvironment("species", ["off", "on"], {("off", "on"): 2, ("on", "off"): 3}),
)
"""
TIMES = np.linspace(0, 2, 21)
SWEEP = {"counts": np.arange(16.0).reshape(8, 2), "replica": np.arange(8)}
FORMAT_1 = Path(__file__).parents[2] / "storage/format1.nc"


def simulate(model):
    method = jt.Gillespie(max_events=1e6)
    model = model.with_params(k=0.7).with_initial(time=5)
    return jt.simulate(model, TIMES, 8, 2**64 - 1, method, sweep=SWEEP, record_environment=True)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "awkward.py"
    path.write_text(AWKWARD)
    return jt.load(path)


@pytest.fixture(scope="module")
def run(model):
    return simulate(model)


@pytest.fixture
def saved(run, tmp_path):
    run.save(tmp_path / "résultat.NC")
    return tmp_path / "résultat.NC"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def assert_same(first, second):
    assert first.counts.dtype == second.counts.dtype
    for name in ("counts", "times", "species", "seed", "dt", "method", "warnings", "model_source"):
        np.testing.assert_equal(getattr(first, name), getattr(second, name))
    for name in ("environment", "sweep", "parameters", "initial", "diagnostics", "outputs"):
        np.testing.assert_equal(dict(getattr(first, name)), dict(getattr(second, name)))
    assert repr(first) == repr(second)


def test_a_run_describes_itself(run):
    assert (run.species, run.method, run.dt) == (("time", "replica"), "gillespie", None)
    assert run["replica"][:, 0].tolist() == list(range(8))
    assert set(run.environment["species"].ravel()) == {"off", "on"}
    assert f"{run['time'][:, -1].mean():g}" in repr(run)
    with pytest.raises(jt.JaxtaufeError, match="Did you mean 'time'"):
        run["Time"]


def test_the_dataset_is_labelled(run):
    counts = run.to_xarray()["counts"]
    assert counts.sel(species="time", time=2.0, replica=3) == run.counts[3, -1, 0]


def test_a_saved_or_pickled_run_is_the_same(run, saved):
    assert_same(jt.open_result(saved), run)
    assert_same(pickle.loads(pickle.dumps(run)), run)
    jt.open_result(saved).save(saved)
    assert_same(jt.open_result(saved), run)
    with xr.open_dataset(saved, engine="h5netcdf") as dataset:
        np.testing.assert_array_equal(dataset["counts"], run.counts)
        assert dataset.attrs["seed"] == str(2**64 - 1)


def test_outputs_warnings_and_large_counts_are_saved(run, tmp_path):
    counts = run.counts.astype(np.int64) + 2**53 - 1000
    rich = replace(run, counts=counts, outputs={"k": run["time"] / 3}, warnings=("λ·dt",))
    rich.save(tmp_path / "a.nc")
    assert_same(jt.open_result(tmp_path / "a.nc"), rich)


def test_the_table_holds_means_and_deviations(run, tmp_path):
    run.save(tmp_path / "run.csv")
    table = pd.read_csv(tmp_path / "run.csv")
    assert list(table) == ["time", "time-mean", "time-sd", "replica-mean", "replica-sd"]
    np.testing.assert_allclose(table["time"], TIMES)
    np.testing.assert_allclose(table["replica-mean"], run["replica"].mean(axis=0))
    np.testing.assert_allclose(table["time-sd"], run["time"].std(axis=0, ddof=1))
    with pytest.raises(jt.JaxtaufeError, match=r"End it with one of: \.nc"):
        run.save(tmp_path / "run.xlsx")


@given(arrays(np.int32, array_shapes(min_dims=2, max_dims=2), elements=st.integers(0, 2**31 - 1)))
def test_moments_of_any_paths_match_numpy(paths):
    course = TimeCourse.of_paths(np.arange(paths.shape[1]), {"X": paths})
    expected = paths.std(axis=0, ddof=1) if len(paths) > 1 else np.nan
    np.testing.assert_allclose(course.means["X"], paths.mean(axis=0))
    np.testing.assert_allclose(course.sds["X"], expected, atol=1e-6)


def test_the_plot_shows_paths_and_the_mean(run):
    first, _, environment = run.plot(paths=2).axes
    drawn = [line.get_ydata() for line in first.lines]
    np.testing.assert_allclose(drawn, [*run["time"][:2], run["time"].mean(axis=0)])
    assert list(environment.lines[0].get_ydata()) == list(run.environment["species"][0])
    figure, ax = plt.subplots()
    assert run.plot(paths=0, ax=ax) is figure
    assert [line.get_label() for line in ax.lines] == ["time", "replica"]
    with pytest.raises(jt.JaxtaufeError, match="Unknown species"):
        run.plot("X")


def test_a_run_repeats(run, model, saved):
    assert_same(run.repeat(), run)
    assert_same(jt.open_result(saved).repeat(model.with_params(k=9)), run)


def test_stored_code_runs_only_on_request(tmp_path, capsys):
    (tmp_path / "loud.py").write_text(AWKWARD + "print('executed')")
    simulate(jt.load(tmp_path / "loud.py")).save(tmp_path / "loud.nc")
    (tmp_path / "loud.py").unlink()
    capsys.readouterr()
    opened = jt.open_result(tmp_path / "loud.nc")
    with pytest.raises(jt.JaxtaufeError, match="execute=True"):
        opened.repeat()
    assert "print('executed')" in opened.model_source
    assert not capsys.readouterr().out
    assert_same(opened.repeat(execute=True), opened)
    assert capsys.readouterr().out == "executed\n"


@pytest.mark.validation
def test_a_run_of_an_antimony_file_repeats_without_that_file(tmp_path):
    pytest.importorskip("antimony")
    text = "// Größe\r\nX -> ; k * X\r\nX = 40; a = 2; k = a / 4; half := X / 2\r\n"
    (tmp_path / "decay.ANT").write_bytes(text.encode("utf-16"))
    model = jt.load(tmp_path / "decay.ANT").with_params(k=0.3)
    run = jt.simulate(model, [1, 2], 8, method="gillespie")
    run.save(tmp_path / "a.nc")
    (tmp_path / "decay.ANT").unlink()
    np.testing.assert_array_equal(run["half"], run["X"] / 2)
    assert "Größe" in run.model_source
    assert_same(jt.open_result(tmp_path / "a.nc").repeat(), run)


def test_another_model_cannot_repeat_a_run(saved):
    namespace = {}
    exec(AWKWARD.replace('"on"): 2', '"on"): 4'), namespace)
    with pytest.raises(jt.JaxtaufeError, match=r"not the model.*environment 'species'"):
        jt.open_result(saved).repeat(namespace["model"])


def test_a_model_built_in_memory_must_be_passed_again(tmp_path):
    def build():
        return jt.Model({"X": 50}, [jt.Reaction("X ->", mass_action="k")], {"k": 1})

    run = jt.simulate(build(), [0.5], 1, method="taufe", dt=0.01, dtype="float64")
    run.save(tmp_path / "a.nc")
    opened = jt.open_result(tmp_path / "a.nc")
    with pytest.raises(jt.JaxtaufeError, match=r"(?s)repeat\(model\).*X -> 0"):
        opened.repeat()
    assert_same(opened.repeat(build()), run)
    assert opened.plot().axes[0].lines[-1].get_ydata() == run.counts[0, 0]


def test_a_repeat_that_differs_says_so(run):
    counts = run.counts.copy()
    counts[2, -1] += 1
    with pytest.warns(jt.JaxtaufeWarning, match="1 of 8 repeated paths differ"):
        replace(run, counts=counts).repeat()


def test_a_file_that_is_not_a_whole_result_is_refused(run, saved, tmp_path):
    def refused(message):
        with pytest.raises(jt.JaxtaufeError, match=message):
            jt.open_result(path)

    path, data = tmp_path / "other.nc", saved.read_bytes()
    refused("There is no file")
    for contents, message in [
        (b"", "is empty"),
        (b"time,X-mean\n", "not a NetCDF-4 file"),
        (data[:20], "cut off"),
        (data[: len(data) // 2], "cut off"),
        (data[:-1], "cut off"),
    ]:
        path.write_bytes(contents)
        refused(message)
    xr.Dataset({"x": ("i", [1])}).to_netcdf(path, engine="h5netcdf")
    refused("was not written by")
    xr.load_dataset(saved, engine="h5netcdf").isel(replica=[1]).to_netcdf(path, engine="h5netcdf")
    refused("do not match")
    for name, value, message in [
        ("jaxtaufe_format", 2, "format 2.*Upgrade"),
        ("jaxtaufe_kind", "novelty", "holds a 'novelty'"),
        ("recipe", "{", "lacks part"),
    ]:
        shutil.copy(saved, path)
        with h5netcdf.File(path, "a") as file:
            file.attrs[name] = value
        refused(message)


def test_a_flipped_bit_in_the_counts_is_noticed(saved):
    with h5py.File(saved) as file:
        chunk = file["counts"].id.get_chunk_info(0)
    data = bytearray(saved.read_bytes())
    data[chunk.byte_offset + chunk.size // 2] ^= 1
    saved.write_bytes(data)
    with pytest.raises(jt.JaxtaufeError, match="damaged"):
        jt.open_result(saved)


# Paths may differ on another processor or in a later release.
@pytest.mark.filterwarnings("ignore:.*repeated paths differ")
def test_a_file_of_format_1_still_opens_and_repeats(model):
    """Version 0.1.0.dev0 wrote this file from `simulate(model)`. Never write it again."""
    old = jt.open_result(FORMAT_1)
    assert (old.species, old.seed, old.parameters["k"]) == (("time", "replica"), 2**64 - 1, 0.7)
    assert old.counts[:, 0].tolist() == [[5, replica] for replica in range(8)]
    assert set(old.environment["species"].ravel()) == {"off", "on"}
    np.testing.assert_equal(dict(old.sweep), SWEEP)
    np.testing.assert_array_equal(old.repeat(model).counts, simulate(model).counts)
