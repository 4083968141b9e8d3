"""A user's function of one replica at one output time, traced once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._ensemble.loops.runner import recorded_names
from ..._errors import JaxtaufeError
from ..._jaxpr.precision import count_dtype, real_dtype
from ..._jaxpr.scopes import TIME, LookUp, NamedCounts, call_with_counts
from ..._jaxpr.user_functions import TracedFunction, explained, in_either_type, inputs_read, trace
from ..._model.model import Model, network_of

_USAGE = "It works on one replica at one time, as `lambda n: n.X + n.Y` does."


def trace_statistic(
    what: str, function: Callable[..., Any], model: Model, *examples: Any
) -> TracedFunction:
    """Trace `function(n, *examples)`, where `n` has the records, the parameters and the time."""
    species, network = model.species, network_of(model)
    names = {*recorded_names(model, True), *model.parameters, TIME}

    def is_method(_: NamedCounts, name: str) -> bool:
        # Not `T` or `size`, which are more likely a misspelt name.
        return name not in names and callable(getattr(np.ndarray, name, None))

    def call(look_up: LookUp, *arguments: Any) -> Any:
        counts = NamedCounts(species, names, look_up, is_method)
        with explained(what, _USAGE):
            result = call_with_counts(
                lambda n: function(n, *arguments), species, names, look_up, counts
            )
            return jax.tree.map(jnp.asarray, result)

    def trace_with(dtype: np.dtype) -> TracedFunction:
        def example_of(name: str) -> jax.ShapeDtypeStruct:
            if name in model.parameters and any(name in e.assignments for e in network.events):
                raise JaxtaufeError(
                    f"An event changes the parameter {name!r}, and its value is not recorded. Make "
                    "it one of the model's outputs, under another name, and read that."
                )
            shape = network.parameter_shapes.get(name, ())
            return jax.ShapeDtypeStruct(shape, dtype if name in species else real_dtype())

        return trace(call, inputs_read(call, example_of, *examples), *examples)

    return in_either_type(trace_with, real_dtype(), count_dtype())
