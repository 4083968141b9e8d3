"""A user's function of one sample, traced once. Equal programs share their compiled code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from ..._ensemble.loops.condition import Counts, _NoAttributeError
from ..._ensemble.loops.runner import recorded_names
from ..._errors import JaxtaufeError, unknown_name
from ..._jaxpr.digest import digest
from ..._jaxpr.precision import real, real_dtype
from ..._model.formula import TIME
from ..._model.model import Model, network_of

_ARRAY_METHODS = ("all", "any", "argmax", "argmin", "dot", "max", "mean", "min", "prod", "sum")


class Sample(Counts):
    """One replica at one output time, in floats: `n.X`, `n["X"]`, `n[0]`, `n.Omega`, `n.t`."""

    def __init__(self, model: Model, look_up: Callable[[str], Array]) -> None:
        self.__model, self.__look_up = model, look_up
        self.__known = [*recorded_names(model, True), *model.parameters]

    def __getitem__(self, key: Any) -> Array:
        if isinstance(key, str):
            if key not in (*self.__known, "t", "time"):
                raise unknown_name("name", key, [*self.__known, "t"])
            return self.__look_up(key if key in self.__known else TIME)
        species = self.__model.species
        if isinstance(key, int) and -len(species) <= key < len(species):
            return self.__look_up(species[key])
        return Counts(species, tuple(self))[key]

    def __getattr__(self, name: str) -> Any:
        if name in _ARRAY_METHODS and name not in self.__known:
            return getattr(self[:], name)
        try:
            return self[name]
        except JaxtaufeError as error:
            raise _NoAttributeError(error) from None

    def __len__(self) -> int:
        return len(self.__model.species)

    def __iter__(self) -> Any:
        return map(self.__look_up, self.__model.species)


@dataclass(frozen=True)
class Program:
    reads: tuple[str, ...]
    digest: str
    _traced: ClosedJaxpr = field(compare=False)
    results: Any = field(compare=False)
    """The shapes and types of what it returns."""

    def __call__(self, values: Mapping[str, Any], *arguments: Any) -> Any:
        inputs = [*(real(values[name]) for name in self.reads), *jax.tree.leaves(arguments)]
        outputs = jax.core.eval_jaxpr(self._traced.jaxpr, self._traced.consts, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.results), outputs)


def trace(what: str, function: Callable[..., Any], model: Model, *examples: Any) -> Program:
    """Trace `function(sample, *examples)`. What it closes over is frozen as it is now."""
    shapes: dict[str, tuple[int, ...]] = {}

    def learn_names(anything: Array, *arguments: Any) -> Any:
        def look_up(name: str) -> Array:
            _check_constant(name, model)
            shapes[name] = network_of(model).parameter_shapes.get(name, ())
            return jnp.broadcast_to(real(anything), shapes[name])

        return _explained(what, function, Sample(model, look_up), *arguments)

    def of_inputs(inputs: list[Array], *arguments: Any) -> Any:
        sample = Sample(model, dict(zip(shapes, inputs, strict=True)).__getitem__)
        return _explained(what, function, sample, *arguments)

    # Accelerators multiply matrices at reduced precision unless told otherwise.
    with jax.default_matmul_precision("highest"):
        jax.eval_shape(learn_names, 0.0, *examples)
        inputs = [jax.ShapeDtypeStruct(shape, real_dtype()) for shape in shapes.values()]
        traced, results = jax.make_jaxpr(of_inputs, return_shape=True)(inputs, *examples)
    structure = str(jax.tree.structure(results))
    return Program(tuple(shapes), digest((traced, structure)), traced, results)


def _check_constant(name: str, model: Model) -> None:
    if name in model.parameters and any(
        name in each.assignments for each in network_of(model).events
    ):
        raise JaxtaufeError(
            f"An event changes the parameter {name!r}, and its value is not recorded. Make it one "
            "of the model's outputs, under another name, and read that."
        )


def _explained(what: str, function: Callable[..., Any], sample: Sample, *arguments: Any) -> Any:
    try:
        try:
            result = function(sample, *arguments)
        except (TypeError, ValueError) as error:
            if isinstance(error, jax.errors.JAXTypeError):
                raise
            try:
                # It may treat the counts as one array, as jnp.sum(n) does.
                result = function(sample[:], *arguments)
            except Exception:
                raise error from None
        return jax.tree.map(jnp.asarray, result)
    except JaxtaufeError as error:
        raise JaxtaufeError(f"In {what}: {error}") from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise JaxtaufeError(
            f"In {what}, an array is used as a plain Python value. Use jax.numpy in place of math "
            "and numpy, jnp.where in place of `if`, and & and | in place of `and` and `or`."
        ) from error
    except Exception as error:
        raise JaxtaufeError(
            f"In {what}: {type(error).__name__}: {error}. It works on one replica at one time, "
            "as `lambda n: n.X + n.Y` does."
        ) from error
