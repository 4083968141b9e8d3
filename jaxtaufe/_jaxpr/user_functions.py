"""The one tracer of users' functions: how their errors read, and what they become.

A count is a whole number. A function that only works on integers, such as `table[n.X]`, gets
integers, and one that only works on floats gets floats.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import ClosedJaxpr

from .._errors import JaxtaufeError
from .digest import digest
from .overflow import evaluate_without_overflow
from .scopes import PYTHON_VALUE_ERRORS

_Traced = TypeVar("_Traced")


@contextmanager
def explained(what: str, usage: str) -> Iterator[None]:
    """Turn any error of the function called `what` into one that says what to do."""
    subject = f"The {what[4:]}" if what.startswith("the ") else what
    try:
        yield
    except JaxtaufeError as error:
        raise JaxtaufeError(f"In {what}: {error}") from None
    except PYTHON_VALUE_ERRORS as error:
        raise JaxtaufeError(
            f"{subject} uses a count or a parameter as a plain Python value. Use jax.numpy in "
            "place of math and numpy, jnp.where in place of if, min and max, and & and | in place "
            "of `and` and `or`, as in `(a < 5) | (a > 50)`."
        ) from error
    except OverflowError as error:
        raise JaxtaufeError(
            f"{subject} holds a number that is too large. Write a large integer as a float, "
            "such as 1e12."
        ) from error
    except Exception as error:
        raise JaxtaufeError(f"{subject} raised {type(error).__name__}: {error}. {usage}") from error


def in_either_type(
    trace_with: Callable[[np.dtype], _Traced], first: np.dtype, second: np.dtype
) -> _Traced:
    """Trace with counts of the `first` type, unless the function only works with the `second`."""
    try:
        return trace_with(first)
    except JaxtaufeError as error:
        try:
            return trace_with(second)
        except JaxtaufeError:
            raise error from error.__cause__


@dataclass(frozen=True, eq=False)
class TracedFunction:
    """A traced function. Equal programs share compiled code, so a new lambda does not recompile."""

    inputs: Mapping[str, ShapeDtypeStruct]
    closed: ClosedJaxpr
    results: Any
    """The shapes and types of what it returns."""

    @property
    def reads(self) -> tuple[str, ...]:
        return tuple(self.inputs)

    @property
    def takes_integers(self) -> bool:
        return any(like.dtype.kind == "i" for like in self.inputs.values())

    @functools.cached_property
    def digest(self) -> str:
        return digest((self.closed, str(jax.tree.structure(self.results))))

    def __call__(self, values: Mapping[str, Any], *arguments: Any) -> Any:
        inputs = [jnp.asarray(values[name], like.dtype) for name, like in self.inputs.items()]
        inputs += jax.tree.leaves(arguments)
        if self.takes_integers:
            outputs = evaluate_without_overflow(self.closed, inputs)
        else:
            outputs = jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.results), outputs)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TracedFunction):
            return NotImplemented
        return (self.reads, self.digest) == (other.reads, other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)


def inputs_read(
    call: Callable[..., Any], example_of: Callable[[str], ShapeDtypeStruct], *examples: Any
) -> dict[str, ShapeDtypeStruct]:
    """The names that `call(look_up, *examples)` reads, in that order, with their examples."""
    inputs = {}

    def first_pass(anything: Array, *arguments: Any) -> Any:
        def look_up(name: str) -> Array:
            like = inputs[name] = example_of(name)
            return jnp.broadcast_to(anything.astype(like.dtype), like.shape)

        return call(look_up, *arguments)

    jax.eval_shape(first_pass, 0.0, *examples)
    return inputs


def trace(
    call: Callable[..., Any],
    inputs: Mapping[str, ShapeDtypeStruct],
    *examples: Any,
    full_precision: bool = True,
) -> TracedFunction:
    """Trace `call(look_up, *examples)`. What it closes over is frozen as it is now."""

    def of_inputs(values: list[Array], *arguments: Any) -> Any:
        return call(dict(zip(inputs, values, strict=True)).__getitem__, *arguments)

    # Accelerators multiply matrices at reduced precision unless told otherwise.
    with jax.default_matmul_precision("highest") if full_precision else nullcontext():
        closed, results = jax.make_jaxpr(of_inputs, return_shape=True)(
            list(inputs.values()), *examples
        )
    program = TracedFunction(inputs, closed, results)
    if program.takes_integers:  # A result that may not fit is a float.
        return TracedFunction(
            inputs, closed, jax.eval_shape(program.__call__, dict(inputs), *examples)
        )
    return program
