"""One ensemble through the driver, keeping only what the observable makes of each replica."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._ensemble.host.driver import drive
from ..._ensemble.host.layout import GRAIN, Layout, lay_out
from ..._ensemble.job import Job
from ..._ensemble.memory import check_fits
from ..._errors import JaxtaufeError
from ..._jaxpr.precision import precision, real
from ..._model.model import Model, in_working_precision, parameter_values
from .blind_spots import VISITED_REPLICAS
from .forward import Carrying, bare, recording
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
    carrying: Carrying | None = None,
    *,
    progress: bool | None = False,
    on_chunk: Callable[[float], None] | None = None,
    devices: Any = None,
) -> ObservedRun:
    """Run `job`, with derivatives if `carrying` is given. `on_chunk` gets shares of the work."""
    times, species = len(job.schedule.times), len(job.model.species)
    model = in_working_precision(job.model)
    actual = job if carrying is None else replace(job, model=bare(job.model), method=carrying)
    columns = species if carrying is None else carrying.width
    horizons = np.unique(observable.horizons) if carrying else None
    read = functools.partial(_read, observable, carrying, model, observable.captured, horizons)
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
    layout = _layout(actual, carrying is not None, columns * times, devices)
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


def _layout(job: Job, is_carrying: bool, records: int, devices: Any) -> Layout:
    layout = lay_out(job, None, devices)
    if layout.chunk_size * records > _MOST_RECORDS_IN_A_CHUNK:
        layout = lay_out(job, max(_MOST_RECORDS_IN_A_CHUNK // records, GRAIN), devices)
    if not is_carrying:
        return layout
    runner = replace(layout.runner, block_length=min(layout.runner.block_length, _BLOCK_LENGTH))
    return replace(layout, runner=recording(runner))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _read(
    observable: Observable,
    carrying: Carrying | None,
    model: Model,
    captured: Sequence[Array],
    horizons: Array | None,
    records: Sequence[Array],
) -> Readings:
    if carrying is None:
        counts = jnp.stack(records, axis=-1).swapaxes(0, 1)
        return Readings(observable(captured, parameter_values(model), counts))
    counts, shadows = carrying.read(records)
    chosen = [real(model.parameters[name]) for name in carrying.wrt]

    def of(chosen: list[Array], counts: Array) -> Array:
        parameters = {**model.parameters, **dict(zip(carrying.wrt, chosen, strict=True))}
        return observable(captured, list(parameters.values()), counts)

    values, slopes = of(chosen, counts), None
    if not observable.reads.isdisjoint(carrying.wrt):
        direct = jax.jacfwd(of)(chosen, counts)
        slopes = jnp.concatenate([each.reshape(*values.shape, -1) for each in direct], axis=-1)
    if carrying.estimator == "score":
        return Readings(values, slopes, shadows[:, horizons, 0])

    def along(offsets: Array) -> Array:
        return jax.jvp(functools.partial(of, chosen), (counts,), (offsets,))[1]

    moved = jax.vmap(along, in_axes=-1, out_axes=-1)(shadows)
    consumed = {name for each in carrying.network.channels for name in each.reactants}
    is_stranded = (counts == 0) & (shadows != 0).any(-1) & np.isin(model.species, list(consumed))
    stranded = real(is_stranded).mean(axis=1)
    return Readings(values, moved if slopes is None else moved + slopes, None, stranded)


def _check_finite(values: np.ndarray) -> None:
    if (wrong := np.argwhere(~np.isfinite(values))).size:
        replica, entry = wrong[0]
        raise JaxtaufeError(
            f"The observable is {values[replica, entry]} in replica {replica}. Check for a "
            "division by a count, or a logarithm of one, that can be zero."
        )
