"""A run that is stopped and resumed gives the result of an unbroken one."""

import errno
import itertools
import random
import shutil
import signal
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from ensemble_worker import MODEL, assert_same, finished, run, started, statistics
from sampling import STANDARD_ERRORS, assert_mean

import jaxtaufe as jt
from jaxtaufe._cli import main
from jaxtaufe._ensemble.host import chunk_run
from jaxtaufe._storage import checkpoint

SMALL = {"chunk_size": 96}


@contextmanager
def counted_calls(interrupt_at=None):
    """Make calls short, list the first replica of each, and press Ctrl-C during one of them."""
    numbers, call, made = itertools.count(1), chunk_run.ChunkRun._advance, []

    def counted(self, block, budget):
        if not budget:
            return call(self, block, budget)
        number = next(numbers)
        made.append(self.replicas.start)
        if number == interrupt_at:
            signal.raise_signal(signal.SIGINT)
            self._shared.pause.wait(10)
        elif interrupt_at and number > interrupt_at:
            self._shared.pause.wait(10)
        return call(self, block, 400)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(chunk_run.ChunkRun, "_advance", counted)
            yield made
    finally:
        signal.signal(signal.SIGINT, usual)


def interrupted(at, *arguments, **options):
    with counted_calls(at), pytest.raises(KeyboardInterrupt) as caught:
        run(*arguments, **options)
    return caught.value


@pytest.mark.parametrize(
    ("task", "method"), [("statistics", "taufe"), ("paths", "taufe"), ("paths", "gillespie")]
)
def test_ctrl_c_keeps_what_is_done(task, method, tmp_path):
    options = {"method": method, "checkpoint": tmp_path / "run", **SMALL}
    with counted_calls() as whole:
        unbroken = run(task, method, **SMALL)
    stops = [1, 3, len(whole) // 2]
    for at in stops:
        assert str(tmp_path / "run") in interrupted(at, task, **options).__notes__[0]
    with counted_calls() as rest:
        assert_same(run(task, **options), unbroken)
    assert len(rest) <= len(whole) - sum(stops)
    with counted_calls() as again:
        assert_same(run(task, **options), unbroken)
    assert not again


def test_a_run_goes_on_with_other_chunks(tmp_path):
    interrupted(3, "statistics", checkpoint=tmp_path / "run", **SMALL)
    interrupted(1, "statistics", checkpoint=tmp_path / "run")
    assert_same(run("statistics", checkpoint=tmp_path / "run"), run("statistics"), 1e-5)


def test_a_run_goes_on_with_its_own_seed_and_step(tmp_path):
    path = tmp_path / "run"
    interrupted(2, "paths", seed=None, checkpoint=path, **SMALL)
    resumed = jt.simulate(MODEL, np.arange(150) / 2, 300, method="taufe", checkpoint=path, **SMALL)
    assert resumed.dt == 0.05
    assert_same({"paths": resumed.counts}, run("paths", seed=resumed.seed, **SMALL))


def test_a_long_run_with_no_checkpoint_is_rescued(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(checkpoint, "_RESCUE_SECONDS", 1e9)
    assert not hasattr(interrupted(2, "paths", **SMALL), "__notes__")
    monkeypatch.setattr(checkpoint, "_RESCUE_SECONDS", 0)
    (note,) = interrupted(2, "paths", **SMALL).__notes__
    (path,) = tmp_path.iterdir()
    assert str(path) in note
    assert_same(run("paths", checkpoint=path, **SMALL), run("paths", **SMALL))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoints") / "run"
    interrupted(2, "statistics", checkpoint=path, **SMALL)
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed is 2, not 1"),
        ({"dt": 0.1}, "dt is 0.1, not 0.05"),
        ({"replicas": 400}, "replicas is 400, not 300"),
        ({"method": "gillespie"}, "method is 'gillespie'"),
        ({"times": np.arange(151) / 2}, "times differ"),
        ({"burn_in": 6}, "burn_in is 6"),
        ({"model": MODEL.with_params(b=11)}, "parameter 'b' is 11"),
        ({"model": jt.Model({"X": 10}, [jt.Reaction("-> X", rate="b")], {"b": 10})}, "reaction"),
        ({"statistics": jt.stats.Moments()}, "the statistics are 'moments', not 'course'"),
        (
            {"statistics": statistics() | {"histogram": jt.stats.Histogram("X", range(41))}},
            "'histogram' has other bins",
        ),
        (
            {"statistics": statistics() | {"visits": jt.stats.Sojourn(lambda n: n.X < 11)}},
            "'visits' computes something else",
        ),
    ],
)
def test_another_run_is_refused_by_name(change, message, stored):
    arguments = {"model": MODEL, "times": np.arange(150) / 2, "statistics": statistics()}
    arguments |= {"replicas": 300, "seed": 1, "method": "taufe", "dt": 0.05, "burn_in": 5}
    before = stored.read_bytes()
    with pytest.raises(jt.JaxtaufeError, match=message):
        jt.summarize(**arguments | change, checkpoint=stored)
    assert stored.read_bytes() == before


def test_files_that_cannot_serve_are_refused_before_the_run(stored, tmp_path, monkeypatch):
    whole = stored.read_bytes()
    (tmp_path / "notes").write_text("precious")
    (tmp_path / "cut").write_bytes(whole[: len(whole) // 2])
    np.savez(tmp_path / "arrays.npz", x=1)
    refusals = {
        tmp_path / "notes": "not a checkpoint",
        tmp_path / "arrays.npz": "not a checkpoint",
        tmp_path / "cut": "cut off or damaged",
        tmp_path / "missing" / "run": "does not exist",
        tmp_path: "is a folder",
        stored: "result is 'paths', not 'statistics'",
    }
    with counted_calls() as calls:
        for path, message in refusals.items():
            with pytest.raises(jt.JaxtaufeError, match=message):
                run("paths", checkpoint=path)
        monkeypatch.setattr(checkpoint, "FORMAT", 0)
        with pytest.raises(jt.JaxtaufeError, match="Upgrade jaxtaufe"):
            run("statistics", checkpoint=stored)
    assert not calls
    assert (tmp_path / "notes").read_text() == "precious"


def test_a_full_disk_loses_neither_the_run_nor_the_last_checkpoint(stored, tmp_path, monkeypatch):
    def fill_the_disk(contents, file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    path = Path(shutil.copy(stored, tmp_path))
    monkeypatch.setattr(checkpoint, "pack", fill_the_disk)
    with pytest.warns(jt.JaxtaufeWarning, match="No space left") as caught:
        found = run("statistics", checkpoint=path, checkpoint_every=1e-3, **SMALL)
    assert len(caught) == 1
    assert_same(found, run("statistics", **SMALL))
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == stored.read_bytes()


@pytest.mark.parametrize("task", ["statistics", "paths"])
def test_a_format_1_checkpoint_of_an_earlier_release_is_resumed(task, tmp_path):
    """Never make these files again. Their release may have drawn other paths from its seed."""
    path = Path(shutil.copy(Path(__file__).with_name(f"format1-{task}.checkpoint"), tmp_path))
    state = checkpoint._read(path)["state"]
    assert 0 < state["next"] < 200
    assert state["chunks"]
    with counted_calls() as rest:
        found = run(task, outputs=40, replicas=200, seed=None, checkpoint=path, **SMALL)
    assert min(rest) == state["next"]
    if task == "paths":
        kept = state["kept"]["paths"][0][: state["next"]]
        np.testing.assert_array_equal(found["paths"][: len(kept), :, 0], kept)
        assert_mean(found["paths"][:, -1], 10)
        return
    assert found["histogram.counts"].sum() == found["pooled.samples"] == 200 * 30
    fresh = run(task, outputs=40, replicas=200, seed=2, **SMALL)
    for name in (
        "course.variance",
        "pooled.variance",
        "spectrum.power",
        "lags.covariance",
        "visits.mean",
        "last.value",
    ):
        error = np.hypot(found[f"{name}_stderr"], fresh[f"{name}_stderr"])
        assert (np.abs(found[name] - fresh[name]) <= STANDARD_ERRORS * error).all(), name


@pytest.mark.validation
def test_a_run_moves_from_one_device_to_four(tmp_path):
    path, out = tmp_path / "run", tmp_path / "out.npz"
    interrupted(2, "statistics", checkpoint=path, chunk_size=128)
    with started(out, ["statistics"], devices=4, checkpoint=str(path)) as process:
        assert_same(finished(process, out), run("statistics"), 1e-5)


@pytest.mark.validation
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_an_endless_run_within_seconds(number, tmp_path):
    path = tmp_path / "run"
    options = {"checkpoint": str(path), "checkpoint_every": 1, "dt": 1e-7, "dawdle": 1e-3}
    with started(tmp_path / "out.npz", ["paths"], **options) as process:
        assert process.stdout.readline().startswith("This run will take roughly")
        assert process.stdout.readline() == "writing\n"
        time.sleep(0.5)
        process.send_signal(number)
        output, _ = process.communicate(timeout=10)
    assert process.returncode == -number
    assert "writing" in output
    assert checkpoint._read(path)["state"]["chunks"]


@pytest.mark.validation
def test_twenty_kills_change_nothing(tmp_path):
    """Each process goes on from the last one's file, and a copy of each file is run to its end."""
    path, copy, chance = tmp_path / "run", tmp_path / "copy", random.Random(0)
    sizes = {"replicas": 6 * 2048, "dt": 5e-3, "chunk_size": 2048}
    saving = {"checkpoint": str(path), "checkpoint_every": 0.05, "dawdle": 0.2}
    unbroken, kills, in_writes, states = run("statistics", **sizes), 0, 0, set()
    while kills < 20:
        with started(tmp_path / "out.npz", ["statistics"], **sizes, **saving) as process:
            # The first write may hold no new work. By the third, the second is whole.
            lines = [process.stdout.readline() for _ in range(3)]
            time.sleep(chance.uniform(0, 0.1) if kills % 2 else chance.uniform(0.2, 0.6))
            process.kill()
        if process.returncode == 0 or not all(lines):
            assert process.returncode in (0, -signal.SIGKILL)
            assert set(lines) <= {"writing\n", ""}
            path.unlink()  # It got to the end, so start over.
            continue
        kills += 1
        in_writes += any(tmp_path.glob(".run*.part"))
        states.add(hash(path.read_bytes()))
        assert_same(run("statistics", **sizes, checkpoint=shutil.copy(path, copy)), unbroken)
    print(f"{kills} kills, {in_writes} of them in a write, left {len(states)} different files")
    assert in_writes >= 5
    assert len(states) >= 10
    assert_same(run("statistics", **sizes, checkpoint=path), unbroken)
    assert not any(tmp_path.glob(".*.part"))


@pytest.mark.parametrize("out", ["run.csv", "run.nc"])
def test_the_command_resumes(out, tmp_path, monkeypatch, capsys):
    def command(*more):
        usual = ["run", "model", "--method=taufe", "--dt=0.05", "--replicas=300", f"--out={out}"]
        with pytest.raises(SystemExit) as stop:
            main([*usual, *more])
        return stop.value.code

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys.modules["jaxtaufe._cli.run"], "start", lambda: None)
    monkeypatch.setattr("jaxtaufe._cli.options.chosen_model", lambda *_: MODEL)
    with counted_calls(2):
        assert command("--seed", "1", "--checkpoint", "saved") == 130
    assert "checkpoint 'saved'" in capsys.readouterr().err
    assert command("--seed", "2", "--checkpoint", "saved") == 2
    assert command("--checkpoint", out) == command("--checkpoint-every", "1") == 2
    assert not Path(out).exists()

    def result(*more):
        assert command(*more) == 0
        return Path(out).read_text() if out == "run.csv" else jt.open_result(out).counts.tolist()

    assert result("--checkpoint", "saved") == result("--seed", "1")
