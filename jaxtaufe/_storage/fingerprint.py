"""Tell whether two networks are the same, when one of them survives only in a file.

Traced programs change with the version of JAX, so a fingerprint holds what formulas give at fixed
probe points instead. Stored files depend on those points: never change them.
"""

import contextlib
import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._jaxpr.digest import digest
from .._jaxpr.precision import precision
from .._model.formula import TIME, Formula
from .._model.network import Network

_PROBES = 32
_TOLERANCE = 1e-6
# Fields of a network that are recorded apart, or that have no effect on a run.
_NOT_SEARCHED = {"name", "description", "origin", "species", "parameter_shapes", "channels"}
_DEEPEST = 8

_Probed = list[float | None]


@functools.lru_cache(maxsize=8)
def fingerprint(network: Network) -> dict[str, Any]:
    """The structure of a network and its formulas' values, ready for JSON. Do not modify it."""
    holders = {f"environment {each.name!r}": each for each in network.environments}
    for field in dataclasses.fields(network):
        if field.name not in {*_NOT_SEARCHED, "environments"} and not field.name.startswith("_"):
            holders[field.name] = getattr(network, field.name)
    with precision("float64"), _on_host():
        rates = [_probe(network, each.rate, each.reads) for each in network.channels]
        parts = {
            title: {
                place: _probe(network, part, part.reads) if isinstance(part, Formula) else str(part)
                for place, part in _search(holder, "", 0)
            }
            for title, holder in holders.items()
        }
    return {
        "species": list(network.species),
        "parameters": {name: list(shape) for name, shape in network.parameter_shapes.items()},
        "reactions": [[dict(each.reactants), dict(each.products)] for each in network.channels],
        "environments": [
            [each.name, None if each.labels is None else [str(label) for label in each.labels]]
            for each in network.environments
        ],
        "titles": [each.title for each in network.channels],
        "rates": rates,
        "parts": {title: found for title, found in parts.items() if found},
    }


def exact_digest(network: Network) -> str:
    """Unlike a fingerprint it misses no change in a formula, but it lasts for one JAX version."""
    return digest([network, list(_search((network.environments, network.events), "", 0))])


def fingerprint_differences(
    stored: Mapping[str, Any], given: Mapping[str, Any], *, same_release: bool
) -> list[str]:
    """What differs between two fingerprints, as phrases."""
    found = [
        f"the model's {key} differ"
        for key in ("species", "parameters", "reactions", "environments")
        if stored[key] != given[key]
    ]
    if found:
        return found
    for title, old, new in zip(given["titles"], stored["rates"], given["rates"], strict=True):
        if not _agree(old, new):
            found.append(f"the rate of {title} differs")
    for title in {**stored["parts"], **given["parts"]}:
        old, new = stored["parts"].get(title, {}), given["parts"].get(title, {})
        if old.keys() == new.keys():
            is_same = all(_agree(old[place], new[place]) for place in old)
        else:
            is_same = not same_release and _covers(old, new) and _covers(new, old)
        if not is_same:
            found.append(f"the definition of the model's {title} differs")
    return found


def _covers(some: Mapping[str, Any], others: Mapping[str, Any]) -> bool:
    """Whether each formula has an equal. Another release may keep it under another attribute."""
    formulas = [values for values in some.values() if isinstance(values, list)]
    return all(any(_agree(values, other) for other in others.values()) for values in formulas)


def _agree(first: _Probed | str, second: _Probed | str) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return first == second
    old, new = np.array(first, float), np.array(second, float)
    return np.allclose(old, new, rtol=_TOLERANCE, atol=1e-200, equal_nan=True)


def _search(holder: object, place: str, depth: int) -> Iterator[tuple[str, object]]:
    """Every formula and plain setting in an environment or an event, whatever its class."""
    if isinstance(holder, Formula | str | int | float):
        yield place, holder
    elif depth < _DEEPEST:
        for key, part in _contents(holder):
            yield from _search(part, f"{place}/{key}", depth + 1)


def _contents(holder: object) -> list[tuple[Any, Any]]:
    if isinstance(holder, Mapping):
        return list(holder.items())
    if isinstance(holder, list | tuple):
        return list(enumerate(holder))
    if not type(holder).__module__.startswith("jaxtaufe."):
        return []
    # Private attributes and cached properties are derived, and may appear only after a run.
    return [
        (name, part)
        for name, part in getattr(holder, "__dict__", {}).items()
        if not name.startswith("_")
        and not isinstance(getattr(type(holder), name, None), functools.cached_property)
    ]


def _probe(network: Network, formula: Callable[[Any], Any], reads: frozenset[str]) -> _Probed:
    points = {name: _points(network, name) for name in reads}
    values = np.asarray(jax.vmap(formula, axis_size=_PROBES)(points), float)
    return [float(f"{value:.9g}") if math.isfinite(value) else None for value in values.ravel()]


def _points(network: Network, name: str) -> np.ndarray:
    """The values that one name takes at the probes. They depend on nothing but its role."""
    shape = (_PROBES, *network.parameter_shapes.get(name, ()))
    # NumPy does not promise that its generators stay the same, and a hash does.
    noise = hashlib.shake_128(name.encode()).digest(4 * math.prod(shape))
    uniform = np.frombuffer(noise, "<u4").reshape(shape) / 2**32
    if name in network.parameter_shapes:
        return 0.5 + 1.5 * uniform
    rank = np.argsort(uniform, kind="stable")
    share = (rank + uniform) / _PROBES
    if name in network.species:
        return np.floor(10 ** (5.5 * share - 0.5))
    if name == TIME:
        return 10 ** (6 * share - 2)
    labels = next((each.labels for each in network.environments if each.name == name), None)
    return np.sinh(8 * share - 3) / 4 if labels is None else (rank % len(labels)).astype(np.int32)


def _on_host() -> contextlib.AbstractContextManager[object]:
    """Accelerators may lack float64, and gain nothing on so few numbers."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()
