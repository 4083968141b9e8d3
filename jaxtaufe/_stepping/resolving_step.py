"""A fixed step that is short enough to follow the environment and the reactions."""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._averaging.instant import instant_rate
from .._environments.continuous import Diffusing
from .._jaxpr.arithmetic import total
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real, real_dtype
from .._model.formula import Values
from .._model.model import Model, initial_counts, network_of, values_at
from .euler import DEFAULT_SHARE
from .paces import fastest_turnover, largest

_POINTS, _FEWEST_STEPS, _FEW_MOLECULES = 4096, 1000, 10
_WIDTHS = np.array([-2.0, -1, 0, 1, 2])


def resolving_step(
    visited: Model, times: np.ndarray, t_end: float, *, single_events: bool
) -> float:
    """A round step for the states that a pilot run `visited`, as leaves [snapshot, replica, …].

    With `single_events`, it is short even for the wait between two events of a reaction.
    """
    # One size for every pilot, so that it compiles once.
    rows = np.linspace(0, times.size - 1, _POINTS).round().astype(int)
    points = jax.tree.map(
        lambda x: x.reshape(times.size, *x.shape[2:])[rows].astype(real_dtype()), (visited, times)
    )
    for_single, for_leaps = map(np.asarray, _paces(*points))
    paces = for_single if single_events else for_leaps
    fastest = float(paces.max(where=np.isfinite(paces), initial=0))
    longest = min(DEFAULT_SHARE / fastest if fastest else math.inf, (t_end or 1) / _FEWEST_STEPS)
    exponent = math.floor(math.log10(longest) + 1e-4)
    steps = [float(f"{digit}e{exponent}") for digit in (1, 2, 5)]
    return max(step for step in steps if step <= 1.001 * longest)


@jax.jit
@jax.vmap
def _paces(model: Model, t: Array) -> tuple[Array, Array]:
    """The fastest rate that a step must resolve, with single events and with leaps."""
    network, values = network_of(model), values_at(model, initial_counts(model), t)
    probes, paces = {}, []
    for process in network.environments:
        if isinstance(process, Diffusing):
            law = process.law(values)
            probes[process.name] = jnp.clip(
                law.centre + law.width * real(_WIDTHS), law.low, law.high
            )
            paces.append(law.pace)
        else:
            probes[process.name] = jnp.arange(len(process.labels or ()), dtype=jnp.int32)

    def highest(function: Callable[[Values], Array], reads: frozenset[str]) -> Array:
        return _highest(function, values, {name: probes[name] for name in probes if name in reads})

    for process in network.environments:
        if not isinstance(process, Diffusing):
            paces.append(
                highest(
                    lambda at, p=process: total(jump.rate for jump in p.jumps(at, Checks())),  # type: ignore[misc]
                    process.reads | {process.name},
                )
            )
    rates = [
        highest(functools.partial(instant_rate, network, channel), channel.reads)
        for channel in network.channels
    ]
    growths = [
        step * rate / (values[species] + _FEW_MOLECULES)
        for channel, rate in zip(network.channels, rates, strict=True)
        for species, step in channel.change.items()
        if step > 0 and species in channel.reads
    ]
    turnover = fastest_turnover(network, values, rates)
    return largest([*paces, *rates]), largest([*paces, *growths, turnover])


def _highest(
    function: Callable[[Values], Array], values: Values, probes: Mapping[str, Array]
) -> Array:
    """Over every combination of the environments' `probes`."""
    if not probes:
        return function(values)
    (name, states), *rest = probes.items()
    return jax.vmap(lambda x: _highest(function, {**values, name: x}, dict(rest)))(states).max()
