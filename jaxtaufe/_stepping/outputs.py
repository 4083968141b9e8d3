"""A model's derived outputs, read from the state of any method."""

import jax.numpy as jnp
from jax import Array

from .._jaxpr.checks import Checks
from .._model.model import Model, network_of, values_at
from .._random.draws import Draws
from .._random.threefry import Words
from .context import State
from .method import Method
from .with_events import current

# No step and no start draws from this epoch.
_OUTPUT_EPOCH = 0xFFFE


def read_outputs(
    method: Method, model: Model, state: State, t: Array, key: Words, number: Array
) -> tuple[Array, ...]:
    """The outputs of one replica at its output time `t`, whose index is `number`.

    A method that averages an environment out does not know its state. It is then drawn from the
    stationary law given the counts, so that the outputs keep their spread.
    """
    formulas = network_of(model).outputs.values()
    if not formulas:
        return ()
    model, state = current(model, state)
    values = values_at(model, state.counts, t)
    draws = Draws(key, jnp.asarray(number).astype(jnp.uint32), _OUTPUT_EPOCH)
    states = {}
    for position, process in enumerate(network_of(model).environments):
        if not any(process.name in formula.reads for formula in formulas):
            continue
        if method.follows_environment:
            states[process.name] = state.environment[position]
        else:
            first = process.start(values, draws, Checks())
            later = process.stationary_draw(values, draws, Checks())
            states[process.name] = jnp.where(t > 0, later, first)
    return tuple(formula(values | states) for formula in formulas)
