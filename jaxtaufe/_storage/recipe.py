"""The record of how a result was made, as plain data for JSON."""

import hashlib
import json
import platform
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .. import __version__
from .._ensemble.choice.cheapest import Choice
from .._ensemble.choice.plan import Plan
from .._ensemble.job import Job
from .._errors import JaxtaufeError
from .._methods.registry import METHODS, options_of, with_options
from .._model.model import Model, network_of
from .fingerprint import fingerprint, fingerprint_differences

Recipe = dict[str, Any]

# Entries that are compared by their own rules, or that do not define the run.
_SPECIAL = {"model", "versions", "choice", "plan_warnings"}
_LONGEST_VALUE = 40


def make_recipe(job: Job, **settings: object) -> Recipe:
    """All that defines `job`, and any further `settings`, which `differences` compares too.

    A sweep can be as long as the ensemble, so only its digest is here.
    """
    recipe = {
        "model": model_record(job.model),
        **plan_record(job.plan),
        "times": job.schedule.times,
        "replicas": job.replicas,
        "seed": job.seed,
        "dtype": job.dtype,
        "sweep": {name: _digest(values) for name, values in job.sweep.items()},
        "record_environment": job.record_environment,
        "versions": versions(),
        **settings,
    }
    return json.loads(json.dumps(recipe, default=_plain))


def plan_record(plan: Plan) -> Recipe:
    """The entries for a method and a step. Only a run that chose its method has a "choice"."""
    record: Recipe = {"method": plan.method.name, "options": options_of(plan.method), "dt": plan.dt}
    record |= {"plan_warnings": plan.warnings} if plan.warnings else {}
    return record | ({"choice": plan.choice._asdict()} if plan.choice else {})


def plan_from(record: Recipe) -> Plan:
    if record["method"] not in METHODS:
        raise JaxtaufeError(
            f"This run used the method {record['method']!r}, which this release lacks. It was made "
            f"by jaxtaufe {record['versions']['jaxtaufe']}."
        )
    choice = Choice(**record["choice"]) if "choice" in record else None
    method = with_options(record["method"], record["options"])
    return Plan(method, record["dt"], choice, tuple(record.get("plan_warnings", ())))


def model_record(model: Model) -> dict[str, Any]:
    return {
        "name": model.name,
        "origin": network_of(model).origin,
        "printed": repr(model),
        "species": list(model.species),
        "parameters": {name: _plain(value) for name, value in model.parameters.items()},
        "initial": {name: int(count) for name, count in model.initial.items()},
        "fingerprint": fingerprint(network_of(model)),
    }


def versions() -> dict[str, str]:
    return {
        "jaxtaufe": __version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
        "backend": jax.default_backend(),
    }


def to_attributes(recipe: Recipe) -> dict[str, Any]:
    """Attributes for a dataset: the recipe, and its main entries for people to read."""
    readable = {
        "model": recipe["model"]["name"],
        "method": recipe["method"],
        "dt": recipe["dt"],
        # As text, since many tools read integers through float64 or int64.
        "seed": str(recipe["seed"]),
    }
    present = {key: value for key, value in readable.items() if value is not None}
    return {**present, "recipe": json.dumps(recipe)}


def from_attributes(attributes: Mapping[Any, Any]) -> Recipe:
    return json.loads(attributes["recipe"])


def differences(stored: Recipe, given: Recipe) -> list[str]:
    """How the `given` run departs from the `stored` one, as phrases such as "dt is 2, not 1"."""
    found = model_differences(stored, given["model"])
    for key in ("parameters", "initial"):
        what = "parameter" if key == "parameters" else "the initial count of"
        found += _entry_differences(what, stored["model"][key], given["model"][key])
    for key in [key for key in {**stored, **given} if key not in _SPECIAL]:
        old, new = stored.get(key), given.get(key)
        if key == "options":
            found += _entry_differences("the method's option", old or {}, new or {})
        elif old != new:
            found.append(_difference(key, old, new))
    return found


def model_differences(stored: Recipe, given: Mapping[str, Any]) -> list[str]:
    """How the network in a `model_record` departs from the stored one. Values do not count."""
    record, then, now = stored["model"], stored["versions"], versions()
    same_release = then["jaxtaufe"] == now["jaxtaufe"]
    found = fingerprint_differences(
        record["fingerprint"], given["fingerprint"], same_release=same_release
    )
    if found or not same_release or then["jax"] != now["jax"]:
        return found
    # A threshold can move a little and pass between the probes. The printed formulas show it,
    # but their wording holds only within one pair of versions.
    old, new = _formula_lines(record), _formula_lines(given)
    changed = [(was, line) for was, line in zip(old, new, strict=False) if was != line]
    return [f"the model has {line!r}, not {was!r}" for was, line in changed[:1]]


def _formula_lines(record: Mapping[str, Any]) -> list[str]:
    _, _, formulas = record["printed"].partition("\n  reactions:\n")
    return [" ".join(line.split()) for line in formulas.splitlines()]


def _entry_differences(what: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    # An entry that only one side has is a new option, or is reported with the model's structure.
    shared = [name for name in old if name in new and old[name] != new[name]]
    return [_difference(f"{what} {name!r}", old[name], new[name]) for name in shared]


def _difference(what: str, old: object, new: object) -> str:
    if max(len(repr(old)), len(repr(new))) > _LONGEST_VALUE:
        return f"the values of {what} differ"
    return f"{what} is {new!r}, not {old!r}"


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(values, "<f8").tobytes()).hexdigest()


def _plain(value: object) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        return np.asarray(value).tolist()
    return repr(value)
