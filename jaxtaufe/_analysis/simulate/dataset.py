"""A run as an xarray dataset, which is also the layout of its file.

The user's names stand only in the `species` coordinate or behind a prefix, so that a species
called `time` clashes with nothing.
"""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._storage.recipe import from_attributes
from ..common.recorded import StoredJob

_PATHS = ("replica", "time")


def to_dataset(
    counts: np.ndarray,
    outputs: Mapping[str, np.ndarray],
    environments: Mapping[str, np.ndarray],
    labels: Mapping[str, Sequence[Hashable]],
    coordinates: Mapping[str, Any],
    attributes: Mapping[str, Any],
) -> xr.Dataset:
    variables: dict[str, Any] = {"counts": ((*_PATHS, "species"), counts)}
    for name, values in outputs.items():
        variables[f"output_{name}"] = (_PATHS, values)
    for name, states in environments.items():
        # Numbers stand for the labels, since text takes many times the room.
        named = {"labels": json.dumps(list(labels[name]))} if name in labels else {}
        variables[f"environment_{name}"] = (_PATHS, states, named)
    return xr.Dataset(variables, coordinates, attributes)


def from_dataset(dataset: xr.Dataset) -> tuple[Any, ...]:
    """The fields of a `Run`, in its order."""
    recipe = from_attributes(dataset.attrs)
    counts = dataset["counts"].transpose(*_PATHS, "species").values
    is_whole = (
        counts.dtype.kind == "i"
        and np.array_equal(dataset["replica"], np.arange(recipe["replicas"]))
        and np.array_equal(dataset["time"], recipe["times"])
        and dataset["species"].values.tolist() == recipe["model"]["species"]
    )
    if not is_whole:
        raise ValueError("its counts do not match the recorded replicas, times and species")
    environments = _with_prefix(dataset, "environment_")
    labels = {
        name: json.loads(each.attrs["labels"])
        for name, each in environments.items()
        if "labels" in each.attrs
    }
    sweep = {name: dataset[f"sweep_{name}"].values for name in recipe["sweep"]}
    return (
        counts,
        {name: each.values for name, each in environments.items()},
        json.loads(dataset.attrs["diagnostics"]),
        tuple(json.loads(dataset.attrs["warnings"])),
        StoredJob(recipe, sweep, labels),
        {name: each.values for name, each in _with_prefix(dataset, "output_").items()},
    )


def _with_prefix(dataset: xr.Dataset, prefix: str) -> dict[str, xr.DataArray]:
    return {
        str(name).removeprefix(prefix): variable.transpose(*_PATHS)
        for name, variable in dataset.data_vars.items()
        if str(name).startswith(prefix)
    }
