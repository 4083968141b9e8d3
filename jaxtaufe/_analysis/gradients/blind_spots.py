"""Parameters whose effect `score` and `pathwise` cannot see, or would get wrong.

Both differentiate the rates along the paths that occur. So they miss a jump in a rate, a change
in what happens at an event, and a reaction that the parameter's present value switches off.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arguments import is_traced
from ..._averaging.moments import average_rates
from ..._environments.discrete import Switching
from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real
from ..._model.formula import TIME, Formula
from ..._model.model import Model, initial_counts, network_of, parameter_values, values_at
from ..._model.network import Network
from ..._stepping.leaping import LeapingMethod
from ..._stepping.method import Method
from .dependence import Names, thresholds
from .observable import Observable

VISITED_REPLICAS = 16
_VISITED_STATES, _INVENTED_STATES = 191, 64


class Edges(NamedTuple):
    """For each parameter, an array of its shape."""

    sides: tuple[Array, ...]
    """1 or -1 where a rate is zero and would grow if the entry went that way, else 0."""
    undefined: tuple[Array, ...]
    """Where reverse mode meets 0/0 or an infinite slope."""
    undefined_in_counts: Array


def hidden_parameters(network: Network, observable: Observable) -> dict[str, str]:
    """The parameters that act through a jump, each with the place where it does."""
    found = dict.fromkeys(observable.in_thresholds, "a threshold in the observable")
    for title, names in rate_thresholds(network):
        found |= dict.fromkeys(names, f"a threshold in the rate of {title}")
    for event in network.events:
        deciding = [event.condition, event.period, event.priority, *(a.time for a in event.alarms)]
        deciding += [value for name, value in event.assignments.items() if name in network.species]
        names = frozenset(name for each in deciding if each is not None for name in each.reads)
        for value in event.assignments.values():
            names |= {name for each in _thresholds(network, value) for name in each}
        found |= dict.fromkeys(names, event.title)
    for _ in network.events:  # An assignment passes its place on to what it reads.
        for event in network.events:
            for name, value in event.assignments.items():
                if name in found and name in network.parameter_shapes:
                    found = dict.fromkeys(value.reads, event.title) | found
    return {name: found[name] for name in network.parameter_shapes if name in found}


def edges(model: Model, method: Method, times: np.ndarray, counts: Array | np.ndarray) -> Edges:
    """Look at the rates in some states of `counts` [replica, time, species], and in others."""
    counts, arrays = counts[:VISITED_REPLICAS], jnp if is_traced((model, counts)) else np
    places = np.linspace(0, counts.shape[0] * len(times) - 1, _VISITED_STATES).astype(int)
    visited = counts.reshape(-1, counts.shape[-1])[places]
    # These are not whole numbers, so that no rate is zero there by coincidence.
    generator = np.random.default_rng(0)
    invented = np.exp(generator.uniform(0, 10, (_INVENTED_STATES, counts.shape[-1])))
    moments = times[places % len(times)], generator.uniform(0, times[-1], _INVENTED_STATES), [0]
    states = arrays.concatenate([visited, invented, arrays.stack(initial_counts(model))[None]])
    is_invented = np.repeat([False, True, False], [len(each) for each in moments])
    is_averaged = isinstance(method, LeapingMethod)
    arguments = model, real(states), real(np.concatenate(moments)), is_invented
    is_own_program = not is_traced(arguments) and jax.default_backend() == "cpu"
    return (_unoptimised if is_own_program else _nested)(is_averaged, *arguments)


def _edges(
    is_averaged: bool, model: Model, states: Array, times: Array, is_invented: Array
) -> Edges:
    network = network_of(model)

    def closed_rates(parameters: tuple[Array, ...], counts: Array, t: Array) -> Array:
        own = Model.tree_unflatten(network, (parameters, initial_counts(model)))
        rates = jnp.stack(_rates(network, values_at(own, list(counts), t), is_averaged))
        # Unequal weights keep the slopes of two rates from cancelling.
        return jnp.sum(jnp.where(rates == 0, rates * np.sqrt(2 + np.arange(len(rates))), 0))

    parameters = tuple(map(real, parameter_values(model)))
    slopes, in_counts = jax.vmap(jax.grad(closed_rates, (0, 1)), (None, 0, 0))(
        parameters, states, times
    )
    sides, undefined = [], []
    for name, value, slope in zip(network.parameter_shapes, parameters, slopes, strict=True):
        is_finite = jnp.isfinite(slope)
        slope = jnp.where(is_finite, slope, 0)
        side = jnp.where(slope.max(0) > 1e-20, 1, jnp.where(slope.min(0) < -1e-20, -1, 0))
        if name in _entangled_with_events(network):
            side = jnp.where((side == 0) & (value == 0), 1, side)
        sides.append(side)
        undefined.append((~is_finite.T & ~is_invented).T.any(0))
    return Edges(tuple(sides), tuple(undefined), (~jnp.isfinite(in_counts).T & ~is_invented).any())


_nested = jax.jit(_edges, static_argnums=0)
# It does little work, so optimising it would cost far more than it saves.
_unoptimised = jax.jit(
    _edges, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0}
)


def _rates(network: Network, values: dict[str, Array], is_averaged: bool) -> Sequence[Array]:
    rates: list[Array] = []
    for process in network.environments:
        if isinstance(process, Switching):
            rates += process.transition_rates(values).values()
    if is_averaged:
        return rates + average_rates(network, values, real(1), "asymptotic", Checks()).means
    continuous = {each.name for each in network.environments if each.labels is None}
    for channel in network.channels:
        if not channel.reads & continuous:
            rates += [
                channel.weigh(values, case(values)) for case in channel.formula.cases.values()
            ]
    return rates or [real(1)]


def _entangled_with_events(network: Network) -> set[str]:
    """The parameters whose rates an event changes, so that their first values prove nothing."""
    values = {name: value for event in network.events for name, value in event.assignments.items()}
    assigned = set(values) & set(network.parameter_shapes)
    names = {
        name for event in network.events for x in event.assignments.values() for name in x.reads
    }
    for _, formula in _formulas(network):
        if formula.reads & assigned:
            names |= formula.reads - assigned
    return names


def rate_thresholds(network: Network) -> Iterator[tuple[str, Names]]:
    for title, formula in _formulas(network):
        for names in _thresholds(network, formula):
            yield title, names


def _thresholds(network: Network, formula: Formula) -> Iterator[Names]:
    """What decides each of its jumps. Among parameters alone, a jump is at no particular state."""
    continuous = {each.name: each.reads for each in network.environments if each.labels is None}
    moving = {TIME, *network.species, *continuous}
    for case in formula.cases.values():
        for names in thresholds(case.program.jaxpr, case.inputs):
            if names & moving:
                yield names.union(*(continuous[name] for name in names & set(continuous)))


def _formulas(network: Network) -> Iterator[tuple[str, Formula]]:
    for channel in network.channels:
        yield channel.title, channel.formula
    for process in network.environments:
        for formula in jax.tree.leaves(list(vars(process).values())):
            if isinstance(formula, Formula):
                yield f"environment {process.name!r}", formula
