"""Simulate a run again from what it recorded."""

import numpy as np

from ..._ensemble.job import Job
from ..._errors import JaxtaufeError, warn
from ..._model.model import Model, check_model, network_of, with_values
from ..._readers.load import rebuild
from ..._storage.recipe import Recipe, model_differences, model_record, plan_from, versions
from .run import Run
from .simulate import simulate


def repeat(run: Run, model: Model | None, execute: bool, progress: bool | None) -> Run:
    recipe, job = run._recipe, run._job
    if model is None and isinstance(job, Job):
        model = job.model
    else:
        model = _stored_model(recipe, execute) if model is None else check_model(model)
        # Values come first, since setting one can stop it from following the others.
        model = _with_values_of(run, model)
        if found := model_differences(recipe, model_record(model)):
            raise JaxtaufeError(
                f"This is not the model that made the run: {'; '.join(found[:5])}. Pass the "
                f"original to `repeat`. It was:\n{recipe['model']['printed']}"
            )
    again = simulate(
        model,
        run.times,
        replicas=run.replicas,
        seed=run.seed,
        method=job.plan if isinstance(job, Job) else plan_from(recipe),  # type: ignore[arg-type]
        sweep=run.sweep,
        record_environment=recipe["record_environment"],
        dtype=recipe["dtype"],
        progress=progress,
    )
    _compare(run, again)
    return again


def _stored_model(recipe: Recipe, execute: bool) -> Model:
    origin = recipe["model"]["origin"]
    if origin is None:
        raise JaxtaufeError(
            "The model of this run was built in Python, so its code was not saved. Build it again "
            f"and call `repeat(model)`. It was:\n{recipe['model']['printed']}"
        )
    return rebuild(origin, execute=execute)


def _with_values_of(run: Run, model: Model) -> Model:
    """A model that cannot take the values is left as it is, for the comparison to explain."""
    shapes = {name: np.shape(value) for name, value in run.parameters.items()}
    if model.species != run.species or network_of(model).parameter_shapes != shapes:
        return model
    return with_values(model, {**run.parameters, **run.initial})


def _compare(run: Run, again: Run) -> None:
    differing = sum(
        not np.array_equal(*pair) for pair in zip(run.counts, again.counts, strict=True)
    )
    if not differing:
        return
    then, now = run._recipe["versions"], versions()
    changes = [f"{name} was {then[name]}" for name in now if then.get(name, now[name]) != now[name]]
    warn(
        f"{differing} of {run.replicas} repeated paths differ from the original ones. Paths repeat "
        "exactly only with the same versions and kind of processor"
        + (f" ({', '.join(changes)})" if changes else "")
        + ". Compare the statistics of the two runs instead."
    )
