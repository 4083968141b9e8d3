"""A user's condition on the counts, traced once for each run."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from ..._errors import JaxtaufeError, unknown_name
from ..._jaxpr.digest import digest
from ..._jaxpr.precision import count_dtype

_EXAMPLE = "`lambda n: n[0] <= 50`"


@dataclass(frozen=True)
class Condition:
    """Equal programs are equal conditions, so a new lambda of the same text does not recompile."""

    _program: ClosedJaxpr = field(compare=False)
    digest: str

    def __call__(self, counts: Sequence[Any]) -> Array:
        """Whether it holds for one replica's `counts`."""
        return jax.core.eval_jaxpr(self._program.jaxpr, self._program.consts, *counts)[0]

    @property
    def tests_equality(self) -> bool:
        """Whether it asks for one value, which a leap could pass over. No leap passes zero."""
        return _tests_equality(self._program.jaxpr)


def _tests_equality(program: Jaxpr) -> bool:
    for equation in program.eqns:
        is_with_zero = any(isinstance(x, Literal) and x.val == 0 for x in equation.invars)
        if equation.primitive.name == "eq" and not is_with_zero:
            return True
        inner = [x.jaxpr for x in equation.params.values() if isinstance(x, ClosedJaxpr)]
        if any(map(_tests_equality, inner)):
            return True
    return False


def trace_condition(function: Any, species: tuple[str, ...]) -> Condition:
    """Trace `function` in the working precision. What it closes over is frozen as it is now."""
    if not callable(function):
        raise JaxtaufeError(
            f"The condition must be a function of the counts, such as {_EXAMPLE}, not {function!r}."
        )

    def of_counts(*counts: Array) -> Array:
        return _checked_call(function, Counts(species, counts))

    program = jax.make_jaxpr(of_counts)(*[jax.ShapeDtypeStruct((), count_dtype())] * len(species))
    return Condition(program, digest(program))


class _NoAttributeError(JaxtaufeError, AttributeError):
    """A misspelt species, or a library that asks what kind of array the counts are."""


class Counts:
    """Counts by position or by name. Unlike a JAX array, it refuses a position out of range."""

    def __init__(self, species: tuple[str, ...], counts: tuple[Array, ...]) -> None:
        self.__species, self.__counts = species, counts

    def __getitem__(self, key: Any) -> Array:
        if isinstance(key, str):
            if key not in self.__species:
                raise unknown_name("species", key, self.__species)
            return self.__counts[self.__species.index(key)]
        if not isinstance(key, int):
            return jnp.stack(self.__counts)[key]
        if not -len(self) <= key < len(self):
            raise JaxtaufeError(
                f"There is no species at position {key}. From 0, they are: "
                f"{', '.join(self.__species)}."
            )
        return self.__counts[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name not in self.__species:
            raise AttributeError(name)
        if name in self.__species:
            return self[name]
        if not hasattr(self[:], name):
            raise _NoAttributeError(str(unknown_name("species", name, self.__species)))
        return getattr(self[:], name)

    def __len__(self) -> int:
        return len(self.__counts)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.__counts)

    def __eq__(self, other: Any) -> Any:
        return operator.eq(self[:], other)

    def __ne__(self, other: Any) -> Any:
        return operator.ne(self[:], other)


def _in_either_form(function: Callable[[Any], Any], counts: Counts) -> Any:
    try:
        return function(counts)
    except (TypeError, ValueError) as error:
        try:
            return function(counts[:])  # It may want one array, as jnp.sum(n) does.
        except (TypeError, IndexError, AttributeError):
            if isinstance(error, jax.errors.JAXTypeError):
                raise error from None
            raise


def _checked_call(function: Callable[[Any], Any], counts: Counts) -> Array:
    try:
        answer = jnp.asarray(_in_either_form(function, counts))
    except JaxtaufeError as error:
        raise JaxtaufeError(f"In the condition: {error}") from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise JaxtaufeError(
            "The condition uses a count as a plain Python value. Use & and | in place of `and` and "
            "`or`, as in `(n[0] < 5) | (n[0] > 50)`, and jax.numpy in place of math and numpy."
        ) from error
    except Exception as error:
        raise JaxtaufeError(
            f"The condition raised {type(error).__name__}: {error}. It is a function of one "
            f"replica's counts, such as {_EXAMPLE}."
        ) from error
    if answer.dtype != bool or answer.size != 1:
        raise JaxtaufeError(
            f"The condition must give one true or false, as {_EXAMPLE} does, but gives "
            f"{answer.dtype} of shape {answer.shape}. Compare, and join with .any() or .all()."
        )
    return answer.reshape(())
