"""One device, several devices and several hosts give the same results."""

import socket

import pytest
from ensemble_worker import assert_same, finished, run, started

ROUNDING = 1e-5
METHODS = ["taufe", pytest.param("gillespie", marks=pytest.mark.validation)]


def assert_as_on_one_device(found, **options):
    assert_same(found, run("statistics", **options), ROUNDING)
    assert_same(found, run("paths", **options))
    if "passage" in found:
        assert_same(found, run("passage", **options))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize("method", METHODS)
def test_four_devices(method, tmp_path):
    tasks = ["statistics", "paths", *["failure", "passage"] * (method != "taufe")]
    with started(tmp_path / "out.npz", tasks, devices=4, method=method) as process:
        found = finished(process, tmp_path / "out.npz")
    assert found["devices"] == 4
    assert_as_on_one_device(found, method=method)
    assert "failure" not in tasks or "in replica 299" in str(found["failure"])


@pytest.mark.validation
@pytest.mark.parametrize(("devices", "replicas"), [(1, 300), (2, 300), (1, 20)])
def test_two_hosts(devices, replicas, tmp_path):
    """With 20 replicas, the second host has none."""
    tasks, port = ["statistics", "paths", "mismatch", "failure", "passage"], free_port()
    outs = [tmp_path / f"{index}.npz" for index in range(2)]
    options = {"devices": devices, "replicas": replicas}
    with (
        started(outs[0], tasks, host={"port": port, "index": 0}, **options) as first,
        started(outs[1], tasks, host={"port": port, "index": 1}, **options) as second,
    ):
        results = [finished(first, outs[0]), finished(second, outs[1])]
    for found in results:
        assert found["devices"] == 2 * devices
        assert_as_on_one_device(found, replicas=replicas)
        assert "differ in: seed" in str(found["mismatch"])
        assert str(found["failure"]).startswith("SimulationError")
        assert f"in replica {replicas - 1}" in str(found["failure"])


@pytest.mark.validation
def test_each_host_has_its_own_checkpoint(tmp_path):
    outs, path = [tmp_path / f"{index}.npz" for index in range(2)], tmp_path / "run.checkpoint"
    for _ in ("from nothing", "from the files"):
        port, options = free_port(), {"tasks": ["statistics"], "checkpoint": str(path)}
        with (
            started(outs[0], host={"port": port, "index": 0}, **options) as first,
            started(outs[1], host={"port": port, "index": 1}, **options) as second,
        ):
            for process, out in zip((first, second), outs, strict=True):
                assert_same(finished(process, out), run("statistics"), ROUNDING)
    assert path.with_name("run.checkpoint.1").is_file()
    with pytest.raises(Exception, match="the number of hosts is 1, not 2"):
        run("statistics", checkpoint=path)
