import errno
import os
import signal
import stat

import numpy as np
import pytest
import xarray as xr

import jaxtaufe as jt
from jaxtaufe._storage.atomic import atomic_write, check_writable, remove_drafts
from jaxtaufe._storage.netcdf import _SpillingFile, read_dataset, write_dataset

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def write(path, text, failure=None):
    with atomic_write(path) as draft:
        draft.write_text(text)
        if failure:
            raise failure


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "full"), jt.JaxtaufeError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_keeps_the_earlier_file(tmp_path, failure, raised):
    write(tmp_path / "a", "old")
    with pytest.raises(raised):
        write(tmp_path / "a", "new", failure)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


@posix_only
@pytest.mark.parametrize("room", [10, 5_000, 300_000])
def test_a_disk_that_fills_during_a_netcdf_write(tmp_path, room):
    import resource

    write_dataset(tmp_path / "a.nc", "test", xr.Dataset({"x": ("i", [1, 2])}))
    large = xr.Dataset({"x": ("i", np.random.default_rng(0).random(100_000))})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(jt.JaxtaufeError, match="Cannot write"):
            write_dataset(tmp_path / "a.nc", "test", large)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert read_dataset(tmp_path / "a.nc")[1]["x"].values.tolist() == [1, 2]
    assert os.listdir(tmp_path) == ["a.nc"]


def test_ctrl_c_waits_until_hdf5_has_closed_the_file(tmp_path, monkeypatch):
    writes, write_bytes = [], _SpillingFile.write

    def interrupted_once(file, data):
        if not writes:
            signal.raise_signal(signal.SIGINT)
        writes.append(write_bytes(file, data))
        return writes[-1]

    monkeypatch.setattr(_SpillingFile, "write", interrupted_once)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_dataset(tmp_path / "a.nc", "test", xr.Dataset({"x": ("i", [1, 2])}))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert writes
    assert os.listdir(tmp_path) == []


@posix_only
def test_links_and_permissions_survive(tmp_path):
    (tmp_path / "plain").touch()
    write(tmp_path / "real", "old")
    assert (tmp_path / "real").stat().st_mode == (tmp_path / "plain").stat().st_mode
    (tmp_path / "real").chmod(0o640)
    (tmp_path / "link").symlink_to("real")
    write(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"
    assert stat.S_IMODE((tmp_path / "real").stat().st_mode) == 0o640


@posix_only
def test_bad_paths_are_named(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "folder").mkdir()
    (tmp_path / "loop").symlink_to("loop")
    os.mkfifo(tmp_path / "pipe")
    causes = {
        "missing/a.nc": "does not exist",
        "file/a.nc": "Not a directory",
        "folder": "is a folder",
        "pipe": "not an ordinary file",
        "loop": "symbolic links",
        "x" * 300: "too long",
    }
    for name, cause in causes.items():
        with pytest.raises(jt.JaxtaufeError, match=cause):
            check_writable(tmp_path / name)
    check_writable(tmp_path / ("é" * 120))
    assert sorted(os.listdir(tmp_path)) == ["file", "folder", "loop", "pipe"]


def test_only_the_drafts_of_one_file_are_removed(tmp_path):
    own, other = tmp_path / ("x" * 50), tmp_path / ("x" * 50 + ".1")
    with atomic_write(own) as own_draft, atomic_write(other) as other_draft:
        remove_drafts(own)
        assert (own_draft.exists(), other_draft.exists()) == (False, True)
        own_draft.touch()
