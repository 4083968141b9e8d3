"""One ensemble through the driver, keeping only what the observable makes of each replica."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._arguments import DevicesLike
from ..._ensemble.host.driver import drive
from ..._ensemble.host.layout import GRAIN, Layout, lay_out
from ..._ensemble.job import Job
from ..._ensemble.loops.runner import by_replica
from ..._ensemble.memory import check_fits
from ..._errors import JaxtaufeError
from ..._jaxpr.precision import precision, real
from ..._model.model import Model, in_working_precision, parameter_values
from .blind_spots import VISITED_REPLICAS
from .estimators import Direction, observe_along
from .forward import ForwardMode, recording, without_events
from .observable import Observable

# Each call writes a whole block, and a replica records many more arrays here than its counts.
_BLOCK_LENGTH = 32
_MOST_RECORDS_IN_A_CHUNK = 2**25


class Readings(NamedTuple):
    """Each is [replica, …]. The entries are those of all the parameters that were carried."""

    values: Any
    """[replica, entry of the observable]."""
    slopes: Any = None
    """[replica, entry of the observable, entry]: its derivative with the draws held fixed."""
    scores: Any = None
    """[replica, distinct horizon of the observable, entry]."""
    stranded: Any = None
    """How often a species at an output had a slope but no molecules, which stops its decay."""


class ObservedRun(NamedTuple):
    readings: Readings
    visited: np.ndarray
    """The counts of the first few replicas."""
    concerns: list[str]


def run(
    job: Job,
    observable: Observable,
    forward: ForwardMode | None = None,
    *,
    progress: bool | None = False,
    on_chunk: Callable[[float], None] | None = None,
    devices: DevicesLike = None,
) -> ObservedRun:
    """Run `job`, with derivatives if `forward` is given. `on_chunk` gets shares of the work."""
    times, species = len(job.schedule.times), len(job.model.species)
    model = in_working_precision(job.model)
    actual = (
        job if forward is None else replace(job, model=without_events(job.model), method=forward)
    )
    columns = species if forward is None else forward.width
    horizons = np.unique(observable.horizons) if forward else None
    read = functools.partial(_read, observable, forward, model, observable.captured, horizons)
    example = [jax.ShapeDtypeStruct((times, job.replicas), job.dtype)] * columns
    shapes = jax.eval_shape(read, example)
    check_fits(
        f"The derivatives of {observable.size} numbers in each of {job.replicas} replicas",
        sum(each.size * each.dtype.itemsize for each in jax.tree.leaves(shapes))
        + 64 * observable.size * job.replicas,
        "Ask for fewer replicas or parameters, or a smaller observable.",
    )
    readings = jax.tree.map(lambda each: np.empty(each.shape, each.dtype), shapes)
    visited = np.empty((min(VISITED_REPLICAS, job.replicas), times, species), job.dtype)
    layout = _layout(actual, forward is not None, columns * times, devices)
    waiting: dict[int, list[np.ndarray]] = {}

    def sink(replicas: slice, outputs: slice, records: list[np.ndarray]) -> None:
        size = replicas.stop - replicas.start
        if not outputs.start:
            # The spare places make every chunk fit one compiled program.
            shape = times, max(layout.chunk_size, size)
            waiting[replicas.start] = [np.zeros(shape, job.dtype) for _ in range(columns)]
        for whole, part in zip(waiting[replicas.start], records, strict=False):
            whole[outputs, :size] = part
        if outputs.stop < times:
            return
        wholes = waiting.pop(replicas.start)
        if not replicas.start:
            visited[:] = np.stack([each[:, : len(visited)].T for each in wholes[:species]], -1)
        with precision(job.dtype):
            found = read(wholes)
        for target, part in zip(*map(jax.tree.leaves, (readings, found)), strict=True):
            target[replicas] = np.asarray(part)[:size]
        if on_chunk:
            on_chunk(size / job.replicas)

    tallies = drive(actual, layout, sink, progress)
    _check_finite(readings.values)
    return ObservedRun(readings, visited, list(job.concerns(tallies)))


def _layout(job: Job, is_forward: bool, records: int, devices: DevicesLike) -> Layout:
    layout = lay_out(job, None, devices)
    if layout.chunk_size * records > _MOST_RECORDS_IN_A_CHUNK:
        layout = lay_out(job, max(_MOST_RECORDS_IN_A_CHUNK // records, GRAIN), devices)
    if not is_forward:
        return layout
    runner = replace(layout.runner, block_length=min(layout.runner.block_length, _BLOCK_LENGTH))
    return replace(layout, runner=recording(runner))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _read(
    observable: Observable,
    forward: ForwardMode | None,
    model: Model,
    captured: Sequence[Array],
    horizons: Array | None,
    records: Sequence[Array],
) -> Readings:
    if forward is None:
        return Readings(observable(captured, parameter_values(model), by_replica(records)))
    counts, surrogates = forward.read(records)
    entries, unravel = ravel_pytree([real(model.parameters[name]) for name in forward.wrt])

    def by_entry(unit: Array, surrogates: Array) -> tuple[Array, Array, Array | None]:
        along = Direction(dict(zip(forward.wrt, unravel(unit), strict=True)), {}, surrogates)
        return observe_along(
            forward.estimator, observable, model, captured, horizons, counts, along
        )

    units = real(jnp.eye(len(entries)))
    values, slopes, scores = jax.vmap(by_entry, -1, (None, -1, -1))(units, surrogates)
    if forward.estimator == "score":
        # Slopes that are all zero would only fill the host's memory.
        return Readings(
            values, None if observable.reads.isdisjoint(forward.wrt) else slopes, scores
        )
    consumed = {name for each in forward.network.channels for name in each.reactants}
    is_stranded = (counts == 0) & (surrogates != 0).any(-1)
    is_stranded &= np.isin(model.species, list(consumed))
    return Readings(values, slopes, None, real(is_stranded).mean(axis=1))


def _check_finite(values: np.ndarray) -> None:
    if (wrong := np.argwhere(~np.isfinite(values))).size:
        replica, entry = wrong[0]
        raise JaxtaufeError(
            f"The observable is {values[replica, entry]} in replica {replica}. Check for a "
            "division by a count, or a logarithm of one, that can be zero."
        )
