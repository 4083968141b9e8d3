"""What a user's function receives: counts, parameters and the time, by name or as an array."""

import dis
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._errors import JaxtaufeError, unknown_name, warn

# No user's name can clash with a key that starts with @, and no message shows one.
TIME = "@time"
_TIME_ALIASES = (TIME, "t", "time")
PYTHON_VALUE_ERRORS = jax.errors.JAXTypeError, jax.errors.JAXIndexError

LookUp = Callable[[str], Any]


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
    raise next((each for each in errors if isinstance(each, PYTHON_VALUE_ERRORS)), errors[-1])


def warn_of_array_names(function: object, names: Collection[str]) -> None:
    """`n.T` and `n.size` are the array's own in released programs, so they cannot be `names`."""
    code = getattr(function, "__code__", None)
    read = (
        {each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_ATTR"}
        if code
        else ()
    )
    for name in sorted({"T", "mT", "size", "shape", "ndim", "real", "imag"} & {*read} & {*names}):
        warn(
            f"`n.{name}` is that of the array of counts, and not the model's {name!r}. For the "
            f"model's, write `n[{name!r}]`."
        )
