"""Differences of second order between runs that share their random numbers."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._jaxpr.precision import count_dtype, real
from ..._model.model import Model, initial_counts, network_of, values_at
from .dependence import unrounded
from .draw_slopes import slope_only

RELATIVE_SHIFT = 0.02


class Stencil(NamedTuple):
    """The derivative at x is Σ weight · (f(x + offset) − f(x)). Each field is [2, …]."""

    offsets: Array
    weights: Array


def stencil(
    value: ArrayLike, side: ArrayLike, size: ArrayLike, *, is_count: bool = False
) -> Stencil:
    """Central, unless the value can only go to one `side`. At zero it is taken to go up."""
    value = real(value)
    if is_count:
        size = jnp.maximum(jnp.rint(size), 1)
    is_low = value < size if is_count else (value >= 0) & (value < size)
    side = jnp.where((side == 0) & is_low, 1, side)
    offsets = jnp.stack([jnp.where(side == 0, -1, 2 * side), jnp.where(side == 0, 1, side)]) * size
    a, b = offsets if is_count else (value + offsets) - value
    return Stencil(jnp.stack([a, b]), jnp.stack([b / (a * (b - a)), -a / (b * (b - a))]))


def relative_size(value: ArrayLike) -> Array:
    """Zero has no scale of its own, so there the shift is absolute."""
    return jnp.where(value == 0, 1, jnp.abs(real(value))) * RELATIVE_SHIFT


def shifted(model: Model, amounts: Mapping[str, ArrayLike]) -> Model:
    """`model` with these amounts added, by name. Only the counts that are sums of others follow."""
    network = network_of(model)
    moved = tuple(real(x) + amounts.get(name, 0) for name, x in model.parameters.items())
    initial = {
        name: jnp.asarray(x, count_dtype()) + jnp.asarray(amounts.get(name, 0), count_dtype())
        for name, x in model.initial.items()
    }
    for name, link in network.links.items():
        if name in network.sums:
            values = values_at(model, list(initial.values()), 0.0)
            initial[name] = jnp.rint(link(values)).astype(count_dtype())
    return Model.tree_unflatten(network, (moved, tuple(initial.values())))


def smooth_initial(model: Model) -> tuple[Array, ...]:
    """The initial counts as floats. A linked one has its formula's slope, without the rounding."""
    network, values = network_of(model), values_at(model, initial_counts(model), 0.0)
    for name, link in network.links.items():
        if name in network.species and name not in network.sums:
            (case,) = link.cases.values()
            program = unrounded(case.program)
            arguments = [values[each] for each in case.inputs]
            (smooth,) = jax.core.eval_jaxpr(program.jaxpr, program.consts, *arguments)
            values[name] = values[name] + slope_only(real(smooth))
    return tuple(values[name] for name in network.species)
