"""The methods that can be asked for by name."""

from typing import Any

from .._errors import JaxtaufeError, unknown_name
from .adiabatic import Adiabatic
from .auto import Auto
from .base import Method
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


def resolve_method(method: Any) -> Method | Auto:
    if isinstance(method, Method | Auto):
        return method
    if isinstance(method, type) and issubclass(method, Method | Auto):
        raise JaxtaufeError(f"Pass an instance as the method: {method.__name__}().")
    known: dict[str, Method | Auto] = {Auto.name: Auto(), **METHODS}
    if not isinstance(method, str) or method not in known:
        raise unknown_name("method", method, known)
    return known[method]
