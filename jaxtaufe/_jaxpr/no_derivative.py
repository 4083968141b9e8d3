"""Refuse a derivative that JAX would otherwise give as a silent zero."""

from collections.abc import Callable
from typing import NoReturn

import jax

from .._arguments import PyTree
from .._errors import JaxtaufeError


def refusing_derivatives(message: str) -> Callable[[PyTree], PyTree]:
    """The identity, which raises `message` when it is differentiated."""

    def refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
        raise JaxtaufeError(message)

    identity = jax.custom_jvp(lambda values: values)
    identity.defjvp(refuse)
    return identity
