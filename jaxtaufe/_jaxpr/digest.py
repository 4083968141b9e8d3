"""A digest of nested values and traced programs, equal wherever they would compute the same."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Var


def digest(value: Any) -> str:
    """It is the same in every process, but not in every version of JAX."""
    hasher = hashlib.sha256()
    for token in _tokens(value):
        hasher.update(token if isinstance(token, bytes) else token.encode())
        hasher.update(b"\0")
    return hasher.hexdigest()[:32]


def _tokens(value: Any) -> Iterator[str | bytes]:
    if isinstance(value, ClosedJaxpr):
        yield from _program_tokens(value.jaxpr)
        yield from _tokens(list(value.consts))
    elif isinstance(value, Jaxpr):
        yield from _program_tokens(value)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _tokens(jax.random.key_data(value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        yield from (f"{array.dtype}{array.shape}", array.tobytes())
    elif isinstance(value, Mapping):
        yield from _tokens(list(value.items()))
    elif isinstance(value, list | tuple | set | frozenset):
        yield f"[{len(value)}"
        for each in value if isinstance(value, list | tuple) else sorted(value, key=repr):
            yield from _tokens(each)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield type(value).__name__
        yield from _tokens([getattr(value, field.name) for field in dataclasses.fields(value)])
    else:
        # What is left to tell apart by its address is a rule for derivatives, or the like.
        text = repr(value)
        yield type(value).__name__ if " at 0x" in text else text


def _program_tokens(program: Jaxpr) -> Iterator[str | bytes]:
    numbers: dict[Var, int] = {}

    def atom(each: Any) -> Any:
        own = numbers.setdefault(each, len(numbers)) if isinstance(each, Var) else [each.val]
        return own, str(each.aval)

    yield from _tokens([atom(each) for each in (*program.constvars, *program.invars)])
    for equation in program.eqns:
        yield equation.primitive.name
        if "callback" in equation.params:
            # Nothing can be known of host code.
            yield str(id(equation.params["callback"]))
        yield from _tokens([atom(each) for each in (*equation.invars, *equation.outvars)])
        yield from _tokens(dict(sorted(equation.params.items())))
    yield from _tokens([atom(each) for each in program.outvars])
