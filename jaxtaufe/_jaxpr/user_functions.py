"""The one tracer of users' functions: what they receive, how their errors read, what they become.

A count is a whole number. A function that only works on integers, such as `table[n.X]`, gets
integers, and one that only works on floats gets floats. Either way no sum or product wraps round.
"""

import functools
import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import ClosedJaxpr

from .._errors import JaxtaufeError, unknown_name
from .digest import digest
from .overflow import evaluate_without_overflow

# No user's name can clash with a key that starts with @, and no message shows one.
TIME = "@time"
_TIME_ALIASES = (TIME, "t", "time")
_PYTHON_VALUE_ERRORS = jax.errors.JAXTypeError, jax.errors.JAXIndexError

LookUp = Callable[[str], Any]
_Traced = TypeVar("_Traced")


class _NoAttributeError(JaxtaufeError, AttributeError):
    """A misspelt name, or a library that asks what kind of array the counts are."""


class Scope:
    """Values by name: `s.X`, or `s["X"]` for a name that Python cannot spell.

    With `TIME` among the `names`, `s.t` is the time.
    """

    def __init__(self, names: Collection[str], look_up: LookUp) -> None:
        self.__names, self.__look_up = names, look_up

    def __getitem__(self, name: Any) -> Any:
        if name in self.__names:
            return self.__look_up(name)
        if name in _TIME_ALIASES and TIME in self.__names:
            return self.__look_up(TIME)
        spelt = sorted(filter(str.isidentifier, self.__names))
        raise unknown_name("name", name, [*spelt, "t"] if TIME in self.__names else spelt)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name not in self.__names:
            raise AttributeError(name)
        try:
            return self[name]
        except JaxtaufeError as error:
            raise _NoAttributeError(error) from None


class NamedCounts(Scope):
    """A scope that is also the sequence of the counts, and refuses a position out of range.

    `is_of_array(n, name)` tells whether `n.name` is an attribute of the array `n[:]`.
    """

    def __init__(
        self,
        species: Sequence[str],
        names: Collection[str],
        look_up: LookUp,
        is_of_array: Callable[["NamedCounts", str], bool],
    ) -> None:
        super().__init__(names, look_up)
        self.__species, self.__is_of_array = species, is_of_array

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return super().__getitem__(key)
        if not isinstance(key, int):
            return jnp.stack(tuple(self))[key]
        if not -len(self) <= key < len(self):
            raise JaxtaufeError(
                f"There is no species at position {key}. From 0, they are: "
                f"{', '.join(self.__species)}."
            )
        return self[self.__species[key]]

    def __getattr__(self, name: str) -> Any:
        is_free = name not in self.__species and not name.startswith("__")
        if is_free and self.__is_of_array(self, name):
            return getattr(self[:], name)
        return super().__getattr__(name)

    def __len__(self) -> int:
        return len(self.__species)

    def __iter__(self) -> Iterator[Array]:
        return (self[name] for name in self.__species)

    def __eq__(self, other: Any) -> Any:
        return operator.eq(self[:], other)

    def __ne__(self, other: Any) -> Any:
        return operator.ne(self[:], other)


@jax.tree_util.register_pytree_node_class
class NamedArray(Scope):
    """A scope that is also the array [..., species], for a function that uses it both ways."""

    __array_ufunc__ = None  # So NumPy leaves `weights @ n` to this class.

    def __init__(
        self, counts: Any, species: Sequence[str], names: Collection[str], look_up: LookUp
    ) -> None:
        def by_name(name: str) -> Any:
            return counts[..., species.index(name)] if name in species else look_up(name)

        super().__init__(names, by_name)
        self.__counts, self.__names = counts, names
        self.__labels = tuple(species), tuple(names), look_up

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key) if isinstance(key, str) else self.__counts[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            return super().__getattr__(name)
        if name in self.__names:
            raise _NoAttributeError(f"Arrays have a `.{name}` of their own. Write `n[{name!r}]`.")
        return getattr(self.__counts, name)

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.__counts)

    def tree_flatten(self) -> tuple[Any, Any]:
        return [self.__counts], self.__labels

    @classmethod
    def tree_unflatten(cls, labels: Any, leaves: Any) -> "NamedArray":
        return cls(*leaves, *labels)


def _array_operator(name: str) -> Callable[..., Any]:
    return lambda *operands: getattr(_plain(operands[0]), name)(*map(_plain, operands[1:]))


def _plain(operand: Any) -> Any:
    return operand[...] if isinstance(operand, NamedArray) else operand


_BINARY = "add sub mul truediv floordiv mod divmod pow matmul and or xor lshift rshift"
_OTHERS = "eq ne lt le gt ge neg pos abs invert round len iter bool"
for _name in (*_BINARY.split(), *(f"r{each}" for each in _BINARY.split()), *_OTHERS.split()):
    setattr(NamedArray, f"__{_name}__", _array_operator(f"__{_name}__"))


def call_with_counts(
    function: Callable[[Any], Any],
    species: Sequence[str],
    names: Collection[str],
    look_up: LookUp,
    counts: Any,
) -> Any:
    """Call `function` on `counts`, an array or `NamedCounts`, or else on a form that suits it.

    No object can both have names and pass for an array everywhere, so the forms are tried in turn.
    """

    def forms() -> Iterator[Any]:
        yield counts
        array = counts
        if isinstance(counts, NamedCounts):
            yield (array := counts[:])
        yield NamedArray(array, species, names, look_up)

    errors = []
    for form in forms():
        try:
            return function(form)
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            # A later form might let a wrong name or position pass.
            if isinstance(error, JaxtaufeError) or "out of bounds" in str(error):
                raise
            errors.append(error)
    raise next((each for each in errors if isinstance(each, _PYTHON_VALUE_ERRORS)), errors[-1])


@contextmanager
def explained(what: str, usage: str) -> Iterator[None]:
    """Turn any error of the function called `what` into one that says what to do."""
    subject = f"The {what[4:]}" if what.startswith("the ") else what
    try:
        yield
    except JaxtaufeError as error:
        raise JaxtaufeError(f"In {what}: {error}") from None
    except _PYTHON_VALUE_ERRORS as error:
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
class Program:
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
        if not isinstance(other, Program):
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
) -> Program:
    """Trace `call(look_up, *examples)`. What it closes over is frozen as it is now."""

    def of_inputs(values: list[Array], *arguments: Any) -> Any:
        return call(dict(zip(inputs, values, strict=True)).__getitem__, *arguments)

    # Accelerators multiply matrices at reduced precision unless told otherwise.
    with jax.default_matmul_precision("highest") if full_precision else nullcontext():
        closed, results = jax.make_jaxpr(of_inputs, return_shape=True)(
            list(inputs.values()), *examples
        )
    program = Program(inputs, closed, results)
    if program.takes_integers:  # A result that may not fit is a float.
        return Program(inputs, closed, jax.eval_shape(program.__call__, dict(inputs), *examples))
    return program
