"""Run a job, and keep every path."""

from typing import NamedTuple

import numpy as np

from ..._arguments import DevicesLike
from ..._ensemble.host.collector import Store
from ..._ensemble.host.driver import collect
from ..._ensemble.host.layout import lay_out
from ..._ensemble.host.notice import announce
from ..._ensemble.job import Job
from ..._errors import warn
from ..._model.model import network_of
from ..._storage.checkpoint import Checkpoint


class KeptPaths(NamedTuple):
    """The fields of a `Run`, in its order."""

    counts: np.ndarray
    states: dict[str, np.ndarray]
    diagnostics: dict[str, float]
    warnings: tuple[str, ...]
    job: Job
    outputs: dict[str, np.ndarray]


def keep_paths(
    job: Job,
    saver: Checkpoint,
    progress: bool | None,
    chunk_size: int | None = None,
    devices: DevicesLike = None,
) -> KeptPaths:
    counts, outputs, environment = _allocate(job)
    store = Store([*np.moveaxis(counts, -1, 0), *outputs.values(), *environment.values()])
    layout = lay_out(job, chunk_size, devices)
    with saver.guarding(job, result="paths"):
        announce(job, layout)
        tallies = collect(job, layout, store, progress, saver)
    concerns = job.concerns(tallies)
    for concern in concerns:
        warn(concern)
    return KeptPaths(counts, environment, tallies, (*job.early_warnings, *concerns), job, outputs)


def _allocate(job: Job) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]:
    """For the counts, the derived outputs and the recorded environments."""
    model, shape = job.model, (job.replicas, len(job.schedule.times))
    processes = network_of(model).environments if job.record_environment else ()
    width = np.dtype(job.dtype).itemsize
    # Zeros, since a checkpoint also holds the parts of chunks that are not yet filled.
    outputs = {name: np.zeros(shape, job.dtype) for name in model.outputs}
    environment = {
        each.name: np.zeros(shape, job.dtype if each.labels is None else np.int32)
        for each in processes
    }
    return np.zeros((*shape, len(model.species)), f"i{width}"), outputs, environment
