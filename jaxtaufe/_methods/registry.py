"""The methods that can be asked for by name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from .._errors import JaxtaufeError, unknown_name
from .._stepping.method import Method
from .adiabatic import Adiabatic
from .auto import Auto
from .deed import DEED
from .gade import GADE
from .gillespie import Gillespie
from .lewis import Lewis
from .taufe import TauFE
from .taufe2 import TauFE2

DEFAULT_METHOD = "auto"
MethodLike = str | Method | Auto

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        TauFE(),
        TauFE2(),
        Adiabatic(),
        Gillespie(),
        GADE(),
        DEED(),
        DEED(poisson=True),
        Lewis(),
    )
}


def resolve_method(method: object) -> Method | Auto:
    if isinstance(method, Method | Auto):
        return method
    if isinstance(method, type) and issubclass(method, Method | Auto):
        raise JaxtaufeError(f"Pass an instance as the method: {method.__name__}().")
    known: dict[str, Method | Auto] = {Auto.name: Auto(), **METHODS}
    if not isinstance(method, str) or method not in known:
        raise unknown_name("method", method, known)
    return known[method]


def options_of(method: object) -> dict[str, Any]:
    fields = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    return {field.name: getattr(method, field.name) for field in fields if field.init}


def with_options(name: str, options: Mapping[str, object]) -> Any:
    method: Any = resolve_method(name)
    known = options_of(method)
    for option in options:
        if option not in known:
            raise unknown_name(f"option of method {name!r}", option, known)
    return dataclasses.replace(method, **{key: _hashable(x) for key, x in options.items()})


def _hashable(value: object) -> object:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
