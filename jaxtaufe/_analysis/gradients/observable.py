"""A user's function of one replica's counts, traced once."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr

from ..._errors import JaxtaufeError, unknown_name
from ..._jaxpr.digest import digest
from ..._jaxpr.precision import count_dtype, real, real_dtype
from ..._jaxpr.scopes import LookUp, call_with_counts, warn_of_array_names
from ..._jaxpr.user_functions import explained, in_either_type, trace
from ..._model.model import Model, network_of
from .dependence import Names, latest, sources, thresholds

COUNTS, CAPTURED = "@counts", "@captured"
_EXAMPLE = "such as `lambda n: n.X[-1]` or `lambda n: n[-1, 0]`"


@dataclass(frozen=True)
class Observable:
    """Its results are flat. What the function closes over is an argument, as it may be traced."""

    closed: ClosedJaxpr = field(compare=False)
    digest: str
    """Of the program without what it captures, so that equal ones share compiled code."""
    shape: tuple[int, ...]
    parameter_names: tuple[str, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def captured(self) -> list[Any]:
        return list(self.closed.consts)

    def __call__(self, captured: Sequence[Any], parameters: Sequence[Any], counts: Array) -> Array:
        """[replica, entry], from `counts` [replica, time, species]."""

        def of_one(counts: Array) -> Array:
            arguments = real(counts), *map(real, parameters)
            return jax.core.eval_jaxpr(self.closed.jaxpr, captured, *arguments)[0].ravel()

        return jax.vmap(of_one)(counts)

    @functools.cached_property
    def horizons(self) -> np.ndarray:
        """For each entry, the last output that it reads. Later draws would only add noise."""
        times = self.closed.in_avals[0].shape[0]
        if times == 1:
            return np.zeros(self.size, int)
        stamps = [np.arange(times)[:, None], *(np.zeros((), int) for _ in self.parameter_names)]
        return latest(self.closed, stamps)[0].ravel()

    @functools.cached_property
    def reads(self) -> Names:
        names = [frozenset([name]) for name in (COUNTS, *self.parameter_names)]
        return sources(self.closed.jaxpr, names)[0]

    @functools.cached_property
    def in_thresholds(self) -> Names:
        """What meets the counts in a comparison or a rounding, with `(CAPTURED, position)` too."""
        captured = [(CAPTURED, position) for position in range(len(self.closed.consts))]
        steps = thresholds(_opened(self.closed), [*captured, COUNTS, *self.parameter_names])
        return frozenset().union(*(names for names in steps if COUNTS in names))


class _Parameters(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise unknown_name("parameter", name, self)


def trace_observable(function: Any, model: Model, times: int) -> Observable:
    if not callable(function):
        raise JaxtaufeError(f"The observable must be a function, {_EXAMPLE}, not {function!r}.")
    shapes, size = network_of(model).parameter_shapes, (times, len(model.species))
    inputs = {
        name: jax.ShapeDtypeStruct(shape, real_dtype())
        for name, shape in {COUNTS: size, **shapes}.items()
    }
    usage = f"It gets one replica's counts as [time, species], here of shape {size}, {_EXAMPLE}."

    warn_of_array_names(function, {*model.species, *shapes})

    def of_values(look_up: LookUp) -> Any:
        parameters = _Parameters({name: look_up(name) for name in shapes})
        of_counts = functools.partial(_call, function, parameters)
        names = {*model.species, *shapes}
        return call_with_counts(of_counts, model.species, names, look_up, look_up(COUNTS))

    def call(look_up: LookUp) -> Array:
        with explained("the observable", usage):
            result = of_values(look_up)
            if result is None or isinstance(result, str | Mapping):
                raise JaxtaufeError(
                    f"It must return a number or an array, not {type(result).__name__}."
                )
            result = jnp.asarray(result)
            if jnp.iscomplexobj(result) or not result.size:
                raise JaxtaufeError("It must return at least one number, and all real.")
            return real(result)

    def trace_with(dtype: np.dtype) -> ClosedJaxpr:
        own = inputs | {COUNTS: jax.ShapeDtypeStruct(size, dtype)}
        program = trace(call, own)
        _check_indices(of_values, own)
        if program.takes_integers:  # Derivatives reach the counts as floats.
            program = trace(lambda look_up: program({name: look_up(name) for name in own}), inputs)
        return program.closed

    closed = in_either_type(trace_with, real_dtype(), count_dtype())
    traced = Observable(closed, digest(_opened(closed)), closed.out_avals[0].shape, tuple(shapes))
    for event in network_of(model).events:
        for name in sorted(traced.reads & set(event.assignments)):
            raise JaxtaufeError(
                f"The observable reads {name!r}, which {event.title} changes, but it only sees "
                "first values. Read a parameter that stays the same."
            )
    return traced


def _opened(closed: ClosedJaxpr) -> Jaxpr:
    """The program with what it captures as its first arguments, and none of those values."""
    program = closed.jaxpr
    return program.replace(constvars=[], invars=[*program.constvars, *program.invars])


def _call(function: Callable[..., Any], parameters: Mapping[str, Array], counts: Any) -> Any:
    try:
        inspect.signature(function).bind(counts)
    except TypeError:
        return function(counts, parameters)
    except ValueError:
        pass  # It has no signature to look at.
    return function(counts)


def _check_indices(
    call: Callable[[LookUp], Any], inputs: Mapping[str, jax.ShapeDtypeStruct]
) -> None:
    """JAX reads the nearest entry for an index out of range, so try it on NumPy's arrays."""
    values = {name: np.ones(like.shape, like.dtype) for name, like in inputs.items()}
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: call(values.__getitem__))
    except IndexError as error:
        if "out of bounds" in str(error):
            raise JaxtaufeError(
                f"In the observable, {error}. The counts are [time, species], of shape "
                f"{inputs[COUNTS].shape}."
            ) from None
    except Exception:
        return  # It needs JAX's own arrays.
