"""Simulate a run again from what it recorded."""

import numpy as np

from ..._ensemble.job import Job, make_job
from ..._errors import JaxtaufeError, warn
from ..._model.model import Model, check_model, network_of, with_values
from ..._readers.load import rebuild
from ..._storage.checkpoint import DEFAULT_SECONDS, Checkpoint
from ..._storage.recipe import (
    Recipe,
    make_recipe,
    model_differences,
    model_record,
    plan_from,
    versions,
)
from ..common.recorded import StoredJob
from .paths import KeptPaths, keep_paths


def repeat(
    original: Job | StoredJob,
    counts: np.ndarray,
    model: Model | None,
    execute: bool,
    progress: bool | None,
) -> KeptPaths:
    """The paths of the `original` job, with a warning if they are not these `counts`."""
    recipe = make_recipe(original) if isinstance(original, Job) else original.recipe
    if model is None and isinstance(original, Job):
        model = original.model
    else:
        model = _stored_model(recipe, execute) if model is None else check_model(model)
        # Values come first, since setting one can stop it from following the others.
        model = _with_values_of(recipe["model"], model)
        if found := model_differences(recipe, model_record(model)):
            raise JaxtaufeError(
                f"This is not the model that made the run: {'; '.join(found[:5])}. Pass the "
                f"original to `repeat`. It was:\n{recipe['model']['printed']}"
            )
    job = make_job(
        model,
        recipe["times"],
        method=original.plan if isinstance(original, Job) else plan_from(recipe),
        dt=None,
        sweep=original.sweep,
        keeps_paths=True,
        **{key: recipe[key] for key in ("replicas", "seed", "dtype", "record_environment")},
    )
    again = keep_paths(job, Checkpoint(None, DEFAULT_SECONDS, None), progress)
    _compare(counts, again.counts, recipe["versions"])
    return again


def _stored_model(recipe: Recipe, execute: bool) -> Model:
    origin = recipe["model"]["origin"]
    if origin is None:
        raise JaxtaufeError(
            "The model of this run was built in Python, so its code was not saved. Build it again "
            f"and call `repeat(model)`. It was:\n{recipe['model']['printed']}"
        )
    return rebuild(origin, execute=execute)


def _with_values_of(record: Recipe, model: Model) -> Model:
    """A model that cannot take the values is left as it is, for the comparison to explain."""
    shapes = {name: np.shape(value) for name, value in record["parameters"].items()}
    if list(model.species) != record["species"] or network_of(model).parameter_shapes != shapes:
        return model
    return with_values(model, {**record["parameters"], **record["initial"]})


def _compare(counts: np.ndarray, again: np.ndarray, then: dict[str, str]) -> None:
    differing = sum(not np.array_equal(*pair) for pair in zip(counts, again, strict=True))
    if not differing:
        return
    now = versions()
    changes = [f"{name} was {then[name]}" for name in now if then.get(name, now[name]) != now[name]]
    warn(
        f"{differing} of {len(counts)} repeated paths differ from the original ones. Paths repeat "
        "exactly only with the same versions and kind of processor"
        + (f" ({', '.join(changes)})" if changes else "")
        + ". Compare the statistics of the two runs instead."
    )
