"""A user's condition on the counts, traced once for each run."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal
from jax.typing import ArrayLike

from .._errors import JaxtaufeError
from .._jaxpr.digest import digest
from .._jaxpr.precision import count_dtype, real, real_dtype
from .._jaxpr.scopes import LookUp, NamedCounts, call_with_counts, warn_of_array_names
from .._jaxpr.user_functions import TracedFunction, explained, in_either_type, trace
from .._jaxpr.walk import all_equations

_EXAMPLE = "`lambda n: n[0] <= 50`"
_USAGE = f"It is a function of one replica's counts, such as {_EXAMPLE}."


@dataclass(frozen=True)
class Condition:
    """Equal programs are equal conditions, so a new lambda of the same text does not recompile."""

    _program: TracedFunction = field(compare=False)
    digest: str

    def __call__(self, counts: Sequence[ArrayLike]) -> Array:
        """Whether it holds for one replica's `counts`."""
        return self._program(dict(zip(self._program.reads, counts, strict=True)))

    @property
    def tests_equality(self) -> bool:
        """Whether it asks for one value, which a leap could pass over. No leap passes zero."""
        return any(
            equation.primitive.name == "eq"
            and not any(isinstance(x, Literal) and x.val == 0 for x in equation.invars)
            for equation in all_equations(self._program.closed.jaxpr)
        )


def trace_condition(
    function: Any,
    species: tuple[str, ...],
    parameters: Mapping[str, ArrayLike] | None = None,
    varying: Collection[str] = (),
) -> Condition:
    """Trace `function` in the working precision, with the `parameters` that it reads as constants.

    Those that are `varying` have no one value, so it may not read them.
    """
    if not callable(function):
        raise JaxtaufeError(
            f"The condition must be a function of the counts, such as {_EXAMPLE}, not {function!r}."
        )
    constants = parameters or {}
    names = {*species, *constants}
    warn_of_array_names(function, constants)

    def call(count_named: LookUp) -> Array:
        def look_up(name: str) -> Array:
            if name in species:
                return count_named(name)
            if name in varying:
                raise JaxtaufeError(
                    f"A sweep or an event changes the parameter {name!r}, but a condition can only "
                    "read one that stays the same. Write its value as a number."
                )
            return real(constants[name])

        counts = NamedCounts(species, names, look_up, lambda n, name: hasattr(n[:], name))
        with explained("the condition", _USAGE):
            answer = jnp.asarray(call_with_counts(function, species, names, look_up, counts))
        if answer.dtype != bool or answer.size != 1:
            raise JaxtaufeError(
                f"The condition must give one true or false, as {_EXAMPLE} does, but gives "
                f"{answer.dtype} of shape {answer.shape}. Compare, and join with .any() or .all()."
            )
        return answer.reshape(())

    def trace_with(dtype: np.dtype) -> TracedFunction:
        inputs = dict.fromkeys(species, jax.ShapeDtypeStruct((), dtype))
        # Checkpoints hold the digest, which the precision of matrix products would change.
        return trace(call, inputs, full_precision=False)

    program = in_either_type(trace_with, count_dtype(), real_dtype())
    return Condition(program, digest(program.closed))
