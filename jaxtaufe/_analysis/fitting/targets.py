"""Data as a list of numbers that the model should reproduce."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..._arguments import whole_number
from ..._errors import JaxtaufeError, unknown_name, warn
from ..._jaxpr.precision import real
from ..._model.formula import TIME
from ..._model.model import Model, network_of
from ..._readers.data import IDENTITIES, read_data
from ..simulate.run import Run

_SIZES = ("n", "samples", "cells", "replicas")
# Beyond two moments, the shape of a snapshot is told by the share above each of these quantiles.
_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_FEWEST_FOR_A_SHAPE = 20


class Target(NamedTuple):
    time: float
    name: str
    statistic: str
    """It is "mean", "variance", or "share": the mean of a smooth step at `level`."""
    value: float
    spread: float
    """The variance of one cell's part in it, as far as the data tell."""
    size: float
    """The number of cells behind it, or NaN."""
    level: float = 0.0
    width: float = 1.0


class Targets:
    """The rows of `table` are the fields of `Target`."""

    def __init__(self, model: Model, data: Any, samples: int | None, tracked: bool | None) -> None:
        frame = read_data(_run_table(data) if isinstance(data, Run) else data)
        columns, sizes, identities = _sort_columns(model, frame)
        if samples is not None:
            sizes = pd.Series(whole_number("samples", samples, 2), frame.index, dtype=float)
        rows = [
            target
            for name, own in columns.items()
            for target in (_of_samples if "" in own else _of_moments)(name, frame, own, sizes)
        ]
        if not any(target.time > 0 for target in rows):
            raise JaxtaufeError("The data hold no measurement of the model after time zero.")
        self.table = table = pd.DataFrame(rows)
        self.times, self.time_numbers = np.unique(table["time"], return_inverse=True)
        self.values, self.is_variance = (
            table["value"].to_numpy(),
            (table.statistic == "variance").to_numpy(),
        )
        self.has_sizes = bool(table["size"].notna().all())
        self.sizes = table["size"].to_numpy() if self.has_sizes else np.ones(len(table))
        self.spreads = _floored(table, model)
        self._model, self._names = model, list(dict.fromkeys(table["name"]))

        self.tracked = tracked
        """Whether all times saw the same cells. None if that is not known."""
        if tracked is None and identities is not None and any("" in x for x in columns.values()):
            self.tracked = _are_tracked(frame, identities, list(columns.values()))
        self.experiments = table.groupby(["time", "name", "statistic", "level"]).cumcount().values
        """A statistic that is given again for the same time comes from other cells."""

    def observe(self, counts: Array, parameters: Mapping[str, Array]) -> Array:
        """For each target, the number in one replica whose mean or variance it is."""
        model, table = self._model, self.table

        def at(counts: Array, t: Array) -> Array:
            values = {**parameters, **dict(zip(model.species, counts, strict=True)), TIME: t}
            outputs = network_of(model).outputs
            return jnp.stack(
                [outputs[n](values) if n in outputs else values[n] for n in self._names]
            )

        measured = jax.vmap(at)(jnp.asarray(counts), real(self.times))
        chosen = measured[self.time_numbers, table["name"].map(self._names.index).to_numpy()]
        steps = jax.nn.sigmoid((chosen - table["level"].to_numpy()) / table["width"].to_numpy())
        return jnp.where((table.statistic == "share").to_numpy(), steps, chosen)

    def contributions(self, values: np.ndarray) -> np.ndarray:
        """[replica, target], whose means estimate the targets without bias, from `observe`."""
        centred = values - values.mean(axis=0, dtype=np.float64)
        return np.where(self.is_variance, centred**2 * (len(values) / (len(values) - 1)), values)

    def weights(self, contributions: np.ndarray | None = None) -> np.ndarray:
        """Inverse variances that sum to a mean over cells, by the model's `contributions` if given.

        Weights from the data favour the times whose spread came out low, which biases a variance.
        """
        spreads = self.spreads
        if contributions is not None:
            spreads = np.maximum(contributions.var(axis=0), spreads / 8)
        return self.sizes / self.sizes.sum() / spreads


def _run_table(run: Run) -> pd.DataFrame:
    replica, time = np.indices(run.counts.shape[:2]).reshape(2, -1)
    counts = dict(zip(run.species, run.counts.reshape(len(time), -1).T, strict=True))
    return pd.DataFrame({"time": run.times[time], "replica": replica, **counts})


def _are_tracked(
    frame: pd.DataFrame, identities: pd.Series, columns: list[dict[str, str]]
) -> bool | None:
    """None if the labels cannot be those of cells, since one has several samples at one time."""
    samples = frame[[own[""] for own in columns if "" in own]]
    if (samples.groupby([identities, frame["time"]]).count() > 1).any(axis=None):
        return None
    return bool(frame["time"].groupby(identities).nunique().max() > 1)


def _sort_columns(model: Model, frame: pd.DataFrame) -> tuple[dict[str, dict[str, str]], Any, Any]:
    """For each species or output its columns by statistic, then the sample sizes and the cells."""
    columns: dict[str, dict[str, str]] = {}
    sizes, identities = pd.Series(np.nan, frame.index), None
    known = [*model.species, *model.outputs]
    for column in frame.columns.drop("time"):
        word, _, statistic = column.rpartition("-")
        if statistic not in ("mean", "sd", "variance"):
            word, statistic = column, ""
        name = _match(word, known)
        # Beside the statistics of a species N, a column "n" is their sample size.
        has_statistics = any(each.lower().startswith(f"{column.lower()}-") for each in frame)
        if column.lower() in _SIZES and (name is None or has_statistics):
            sizes = frame[column]
            if sizes.dtype != float or (sizes < 1).any():
                raise JaxtaufeError(f"Column {column!r} must hold sample sizes of at least 1.")
        elif name is None and column in IDENTITIES:
            identities = frame[column]
        elif name is None and frame[column].dtype != float:
            warn(f"Column {column!r} holds text, so it is left out, and all rows are pooled.")
        elif name is None:
            raise JaxtaufeError(
                f"In column {column!r} of the data: {unknown_name('species', word, known)} Rename "
                "the column as X, X-mean, X-sd or X-variance, or leave it out."
            )
        elif frame[column].dtype != float:
            raise JaxtaufeError(f"Column {column!r} must hold numbers, with no unit.")
        elif not _is_computable(model, name):
            warn(f"Column {column!r} is left out, since it does not follow from the counts alone.")
        elif statistic in columns.setdefault(name, {}):
            raise JaxtaufeError(
                f"Columns {columns[name][statistic]!r} and {column!r} are the same."
            )
        else:
            columns[name][statistic] = column
    for name, own in columns.items():
        if ("" in own and len(own) > 1) or {"sd", "variance"} <= set(own):
            raise JaxtaufeError(
                f"Columns {', '.join(map(repr, own.values()))} overlap. For {name!r} give either "
                "samples, or a mean and one measure of spread."
            )
    return columns, sizes, identities


def _match(word: str, known: list[str]) -> str | None:
    alike = [word] if word in known else [name for name in known if name.lower() == word.lower()]
    if len(alike) > 1:
        raise JaxtaufeError(f"Column {word!r} may be {' or '.join(alike)}. Match its letter case.")
    return alike[0] if alike else None


def _is_computable(model: Model, name: str) -> bool:
    network = network_of(model)
    assigned = {each for event in network.events for each in event.assignments}
    recorded = {TIME, *network.species, *(set(network.parameter_shapes) - assigned)}
    return name not in network.outputs or network.outputs[name].reads <= recorded


def _of_moments(
    name: str, frame: pd.DataFrame, own: Mapping[str, str], sizes: Any
) -> Iterator[Target]:
    nothing = pd.Series(np.nan, frame.index)
    means, sds, variances = (
        frame[own[key]] if key in own else nothing for key in ("mean", "sd", "variance")
    )
    if (negative := (sds < 0) | (variances < 0)).any():
        raise JaxtaufeError(
            f"The spread of {name!r} at t={frame.time[negative].iloc[0]:g} is negative."
        )
    variances = variances.fillna(sds**2)
    for time, mean, variance, size in zip(frame["time"], means, variances, sizes, strict=True):
        if not np.isnan(mean):
            yield Target(
                time, name, "mean", mean, abs(mean) if np.isnan(variance) else variance, size
            )
        if not np.isnan(variance):
            yield Target(time, name, "variance", variance, 2 * variance**2, size)


def _of_samples(name: str, frame: pd.DataFrame, own: Mapping[str, str], _: Any) -> Iterator[Target]:
    for time, column in frame.dropna(subset=own[""]).groupby("time")[own[""]]:
        values, size = column.to_numpy(), len(column)
        mean, variance = values.mean(), values.var(ddof=1) if size > 1 else abs(values[0])
        yield Target(time, name, "mean", mean, variance, size)
        if size > 1:
            yield Target(time, name, "variance", variance, 2 * variance**2, size)
        if size >= _FEWEST_FOR_A_SHAPE and variance > 0:
            width = np.sqrt(variance) / 4
            for level in np.unique(np.quantile(values, _QUANTILES)):
                steps = (1 + np.tanh((values - level) / (2 * width))) / 2
                yield Target(time, name, "share", steps.mean(), steps.var(), size, level, width)


def _floored(table: pd.DataFrame, model: Model) -> np.ndarray:
    """The spreads, none so small that it takes all the weight."""
    largest = table.groupby(["name", "statistic"])["spread"].transform("max")
    is_count = table["name"].isin(model.species) & (table.statistic != "share")
    least = np.where(is_count, 0.25, np.where(largest > 0, 1e-4 * largest, 1))
    return np.maximum(table["spread"].to_numpy(), least)
