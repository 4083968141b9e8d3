"""The changes that `load` makes to a model, as plain data that its origin keeps."""

import functools
import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arguments import is_traced
from .._errors import JaxtaufeError, warn
from .._model.model import Model, network_of, with_values
from .._model.network import Network
from .detection import choose
from .fluctuation import checked_fluctuations, fluctuate
from .lift import lift
from .subsystem import listing


def with_environment(model: Model, environment: object, fluctuations: object) -> Model:
    """`model` with the options of `load` applied. What the user could not foresee is printed."""
    if environment is None and fluctuations is None:
        return model
    if is_traced(model):
        raise JaxtaufeError(
            "A model's environment cannot change while JAX traces it. Load it outside, and set "
            "values inside with `with_params`."
        )
    noisy = checked_fluctuations({} if fluctuations is None else fluctuations)
    reasons: list[str] = []
    if isinstance(environment, str) and environment == "auto":
        species, reasons = choose(model)
        if not species:
            warn(" ".join(["environment='auto' found nothing to lift.", *reasons]))
            reasons = []
    else:
        species = _checked_names(environment)
    if not species and not noisy:
        return model
    values = {**model.parameters, **model.initial}
    change = {
        "values": {name: np.asarray(value).tolist() for name, value in values.items()},
        "environment": species,
        "fluctuate": noisy,
    }
    model, notes = _changed(network_of(model), json.dumps(change))
    for line in (*reasons, *notes):
        print(line, file=sys.stderr)
    return model


def replay(model: Model, origin: Mapping[str, Any]) -> Model:
    """Make the changes that `origin` records. They name their species, so nothing is chosen."""
    for change in origin.get("changes", ()):
        model = with_values(model, change["values"])
        model, _ = _changed(network_of(model), json.dumps(change))
    return model


@functools.lru_cache(maxsize=32)
def _changed(network: Network, change_text: str) -> tuple[Model, list[str]]:
    """Cached, so that loading a model again reuses its compiled code."""
    change = json.loads(change_text)
    notes: list[str] = []
    values = change["values"]
    parameters, initial = (
        tuple(values[name] for name in names)
        for names in (network.parameter_shapes, network.species)
    )
    model = with_values(Model.tree_unflatten(network, (parameters, initial)), values)
    description = [network.description.rstrip(".") + "."] if network.description else []
    for name, settings in change["fluctuate"].items():
        model = fluctuate(model, name, settings["v"], settings["lam"])
        description.append(f"{name} fluctuates about its value.")
    if species := change["environment"]:
        model, notes = lift(model, species)
        description += [f"Lifted into the environment: {listing(species)}.", *notes]
    origin = network.origin and {
        **network.origin,
        "changes": [*network.origin.get("changes", ()), change],
    }
    changed = replace(network_of(model), description=" ".join(description), origin=origin)
    return Model.tree_unflatten(changed, model.tree_flatten()[0]), notes


def _checked_names(environment: object) -> list[str]:
    if environment is None:
        return []
    names: list[Any]
    if isinstance(environment, str):
        names = [name.strip() for name in environment.split(",")]
    elif isinstance(environment, set | frozenset):
        names = sorted(environment, key=str)
    else:
        names = list(environment) if isinstance(environment, Sequence | np.ndarray) else [None]
    if not all(isinstance(name, str) for name in names):
        raise JaxtaufeError(
            "environment must be 'auto' or a list of species' names, such as ['G0', 'G1'], not "
            f"{environment!r}."
        )
    return list(dict.fromkeys(map(str, names)))
