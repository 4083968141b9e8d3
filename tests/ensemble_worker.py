"""A run in a process of its own, for the tests of devices, hosts and signals.

Usage: ensemble_worker.py OPTIONS, where OPTIONS is JSON. The results go to the .npz file `out`.
"""

import functools
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import jax
import numpy as np

import jaxtaufe as jt
from jaxtaufe import stats

MODEL = jt.Model(
    {"X": 10},
    [jt.Reaction("-> X", rate="b"), jt.Reaction("X ->", mass_action=1)],
    {"b": 10},
    name="birth-death",
)


class Last(stats.Statistic):
    def init(self):
        return 0.0, 1

    def update(self, state, n):
        return n.X, state[1]

    def merge(self, first, second):
        return first[0] + second[0], first[1] + second[1]

    def finish(self, state):
        return state[0] / state[1]


def statistics():
    return {
        "course": stats.Moments(),
        "pooled": stats.Moments(pooled=True),
        "histogram": stats.Histogram("X", range(40)),
        "spectrum": stats.Spectrum(segment=16),
        "lags": stats.Autocorrelation(max_lag=2),
        "visits": stats.Sojourn(lambda n: n.X < 10),
        "last": Last(),
    }


def arrays(summary):
    return {name: value.values for name, value in summary.to_xarray().items()}


def run(task, method="taufe", dt=0.05, outputs=150, replicas=300, seed=1, **options):
    times, common = np.arange(outputs) / 2, (replicas, seed, method, dt)
    if task == "statistics":
        return arrays(jt.summarize(MODEL, times, statistics(), *common, burn_in=5, **options))
    if task == "paths":
        return {"paths": jt.simulate(MODEL, times, *common, **options).counts}
    if task == "passage":
        return {"passage": jt.first_passage(MODEL, lambda n: n.X > 15, 500, *common).times}
    # Only the last replica fails, or only the seeds differ.
    sweep = {"b": np.append(np.ones(replicas - 1), -1)}
    seed = seed + jax.process_index() * (task == "mismatch")
    try:
        jt.simulate(MODEL, times, replicas, seed, method, dt, sweep=sweep)
    except jt.JaxtaufeError as error:
        return {task: f"{type(error).__name__}: {error}"}
    return {}


def dawdle_in_writes(seconds):
    """Stop halfway through each checkpoint, so that a kill can land there."""
    from jaxtaufe._storage import checkpoint

    pack = checkpoint.pack

    def slowly(contents, file):
        pack(contents, file)
        size = file.tell()
        file.truncate(size // 2)
        print("writing", flush=True)
        time.sleep(seconds)
        file.seek(0)
        pack(contents, file)

    checkpoint.pack, checkpoint._WORK_PER_WRITE = slowly, 0


@contextmanager
def started(out, tasks, **options):
    """Run this file in a new process, which does not outlive the block."""
    command = [sys.executable, __file__, json.dumps({"out": str(out), "tasks": tasks, **options})]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    # gRPC would send even a loopback connection through a proxy.
    direct = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    with subprocess.Popen(command, env=direct, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(process, out):
    output, _ = process.communicate(timeout=600)
    assert process.returncode == 0, output
    with np.load(out) as results:
        return dict(results)


def assert_same(found, wanted, rounding=0.0):
    """Integers must be identical. Floats may differ by `rounding` of the largest one."""
    for name, values in wanted.items():
        allowed = rounding * np.nanmax(np.abs(values)) if values.dtype.kind == "f" else 0
        np.testing.assert_allclose(found[name], values, 0, allowed, err_msg=name)


def join_on_loopback(port, index):
    from jaxlib import _jax

    # JAX has no setting for this, and would listen on whatever the machine's name resolves to.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, index, cluster_detection_method="deactivate", coordinator_bind_address=address
    )


def main(out, tasks, devices=1, host=None, dawdle=0, **options):
    # A shell may have started the tests with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    if host:
        join_on_loopback(**host)
    if dawdle:
        dawdle_in_writes(dawdle)
    results = {"devices": len(jax.devices())}
    for task in tasks:
        results |= run(task, **options)
    np.savez(out, **results)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
