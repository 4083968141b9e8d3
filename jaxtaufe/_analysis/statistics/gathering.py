"""Fold each block of each chunk into several statistics."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._ensemble.host.collector import Collector
from ..._ensemble.host.devices import BY_REPLICA, RECORDS, WHOLE, Devices, by_last_axis, on_each
from ..._ensemble.host.layout import Layout
from ..._ensemble.loops.runner import Chunk, recorded_names
from ..._jaxpr.digest import digest
from ..._jaxpr.precision import precision, real_dtype
from ..._model.model import Model, in_working_precision
from .fold import Fold, Setting, Total, widened
from .samples import BlockPosition, Samples

if TYPE_CHECKING:
    import xarray as xr

_EXACT_IN_FLOAT32 = 2**24
_FEW_REPLICAS = 10
# A transform keeps several copies of what it is given.
_WORKING_COPIES = 6


@functools.partial(jax.jit, static_argnums=(1, 2))
def init(fold: Fold, devices: Devices, lanes: int) -> Any:
    def on_one(fold: Fold) -> Any:
        return fold.init(lanes // len(devices))

    return on_each(devices, on_one, (WHOLE,), by_last_axis(jax.eval_shape(on_one, fold)))(fold)


@functools.partial(jax.jit, static_argnums=1, donate_argnums=2)
def update(
    fold: Fold,
    devices: Devices,
    memory: Any,
    model: Model,
    records: dict[str, Array],
    sweep: Mapping[str, Array],
    is_real: Array,
    rows: BlockPosition,
) -> Any:
    """The memory; and for each device, its sums and the largest count that it made a float."""

    def on_one(fold: Fold, memory: Any, *parts: Any) -> Any:
        samples = Samples(*parts)
        memory, sums = fold.update(memory, samples)
        floats = set().union(*(each.reads for each in fold.observed if not each.are_counts))
        peaks = [samples.records[name].max() for name in model.species if name in floats]
        largest = functools.reduce(jnp.maximum, peaks, jnp.int32(0))
        return memory, jax.tree.map(lambda x: x[None], (sums, largest))

    takes = WHOLE, by_last_axis(memory), WHOLE, RECORDS, BY_REPLICA, BY_REPLICA, WHOLE
    mapped = on_each(devices, on_one, takes, (by_last_axis(memory), BY_REPLICA))
    return mapped(fold, memory, model, records, sweep, is_real, rows)


def reads(fold: Fold) -> set[str]:
    return set().union(*(each.reads for each in fold.observed))


class Gathering(Collector):
    def __init__(self, folds: Mapping[str, Fold], setting: Setting) -> None:
        self._folds, self._setting = folds, setting
        self._totals: dict[str, Total | None] = dict.fromkeys(folds)
        self._largest = 0
        self.settings = {
            name: {
                "kind": fold.kind,
                "observables": [label for each in fold.observed for label in each.labels],
                "reads": sorted(reads(fold)),
                **fold.settings(),
            }
            for name, fold in folds.items()
        }
        self.programs = {
            name: digest([getattr(s, "digest", s) for each in fold.observed for s in each.sources])
            for name, fold in folds.items()
        }
        self.purpose = self.settings, self.programs, setting.kept
        with precision(setting.job.dtype):
            self._model = in_working_precision(setting.job.model)

    def bytes_per_replica(self) -> int:
        """On the device."""
        with precision(self._setting.job.dtype):
            shapes = [jax.eval_shape(lambda f=fold: f.init(1)) for fold in self._folds.values()]
        leaves = jax.tree.leaves(shapes)
        return _WORKING_COPIES * sum(math.prod(x.shape) * x.dtype.itemsize for x in leaves)

    def begin(self, layout: Layout) -> dict[str, Any]:
        memories = {
            name: init(fold, layout.devices, layout.chunk_size) if _remembers(fold) else ()
            for name, fold in self._folds.items()
        }
        return {"memories": memories, "parts": {name: [] for name in self._folds}, "largest": 0}

    def take(self, held: Any, layout: Layout, chunk: Chunk, replicas: slice, outputs: slice) -> Any:
        job, size = self._setting.job, outputs.stop - outputs.start
        names = recorded_names(job.model, job.record_environment)
        records = dict(zip(names, chunk.records, strict=True))
        is_real = np.arange(layout.chunk_size) < replicas.stop - replicas.start
        times = np.resize(job.schedule.times[outputs], layout.runner.block_length)
        started = {}
        for name, fold in self._folds.items():
            kept = self._setting.kept if fold.pooled else 0
            if kept < outputs.stop:
                rows = BlockPosition(
                    times.astype(real_dtype()), *np.array([outputs.start, size, kept], np.int32)
                )
                needed = {key: records[key] for key in reads(fold) if key in records}
                given = self._model, needed, chunk.identity.sweep, is_real, rows
                memory = held["memories"][name] if _remembers(fold) else ()
                held["memories"][name], started[name] = update(fold, layout.devices, memory, *given)
        for name, (sums, largest) in started.items():
            held["largest"] = max(held["largest"], int(np.asarray(largest).max()))
            self._absorb(self._folds[name], held["parts"][name], sums, len(layout.devices), size)
        return held

    def _absorb(self, fold: Fold, parts: list[Any], sums: Any, devices: int, size: int) -> None:
        """A pooled statistic keeps one part. Any other keeps one for each block."""
        sums, rows = jax.tree.map(np.asarray, sums), slice(None if fold.pooled else size)
        total = parts.pop() if fold.pooled and parts else None
        with np.errstate(all="ignore"):
            for device in range(devices):
                own = jax.tree.map(
                    lambda x, d=device: widened(x[d] if fold.pooled else x[d, rows]), sums
                )
                total = _merged(fold, total, fold.read(own))
        parts.append(total)

    def end(self, held: Any, replicas: slice) -> Any:
        totals = {}
        for name, fold in self._folds.items():
            parts = held["parts"][name]
            if fold.pooled:
                memory = jax.tree.map(widened, held["memories"][name])
                rest = fold.close(memory, replicas.stop - replicas.start)
                totals[name] = _merged(fold, parts[0], rest)
            else:
                totals[name] = {key: np.concatenate([x[key] for x in parts]) for key in parts[0]}
        return {"totals": totals, "largest": held["largest"]}

    def add(self, chunk: Any) -> None:
        self._largest = max(self._largest, chunk["largest"])
        with np.errstate(all="ignore"):
            for name, fold in self._folds.items():
                self._totals[name] = _merged(fold, self._totals[name], chunk["totals"][name])

    def kept(self, replicas: slice) -> Any:
        return {"totals": self._totals, "largest": self._largest}

    def restore(self, kept: Sequence[Any]) -> None:
        self._totals = dict.fromkeys(self._folds)
        for each in kept:
            self.add(each)

    def finish(self) -> tuple[dict[str, "xr.Dataset"], list[str]]:
        """The results by name, and the warnings that they call for."""
        job, results, concerns = self._setting.job, {}, []
        for name, fold in self._folds.items():
            total = self._totals[name]
            assert total is not None
            with np.errstate(all="ignore"):
                results[name] = fold.finish(total, self._setting).assign_attrs(statistic=fold.kind)
            found = fold.concerns(results[name])
            if (
                not all(np.isfinite(each).all() for each in total.values())
                and fold.kind != "custom"
            ):
                found.append(
                    "An observable was infinite or not a number, and so is some of the result. "
                    "Guard its divisions and logarithms with jnp.where."
                )
            concerns += [f"In {name!r}: {each}" for each in found]
        if job.replicas < _FEW_REPLICAS and any(fold.pooled for fold in self._folds.values()):
            state = "missing" if job.replicas == 1 else "rough"
            concerns.append(
                f"Standard errors come from the scatter between replicas, so with {job.replicas} "
                f"they are {state}. Spend the same time on 32 or more shorter replicas."
            )
        if job.dtype == "float32" and self._largest > _EXACT_IN_FLOAT32:
            concerns.append(
                f"A count reached {self._largest:.3g}, and functions of the counts see it rounded "
                "to seven digits. Name species alone in a statistic, or use dtype='float64'."
            )
        return results, concerns


def _remembers(fold: Fold) -> bool:
    return type(fold).init is not Fold.init


def _merged(fold: Fold, first: Total | None, second: Total | None) -> Total | None:
    if first is None or second is None:
        return second if first is None else first
    return fold.merge(first, second)
