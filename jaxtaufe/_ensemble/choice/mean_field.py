"""The rate equations of a model, evaluated in bulk for the choice of a method and a step."""

import functools
import math
from collections import ChainMap
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._averaging.moments import average_rates
from ..._environments.chains import solve_chain
from ..._environments.continuous import Diffusing
from ..._environments.discrete import Switching
from ..._jaxpr.arithmetic import total
from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real, real_dtype
from ..._jaxpr.rows import pack, stacked, sums_of_rows, unpack, unstacked
from ..._jaxpr.staging import compact, stage
from ..._model.formula import Values
from ..._model.model import Model, network_of, values_at
from ..._model.network import Network
from ..._model.reaction import Channel
from ..._stepping.paces import largest

# One size for every use, so that the rates compile once.
_BATCH = 128

# The programs that choose a step take far longer to compile than to run.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})


class MeanRates(NamedTuple):
    """At many points."""

    reactions: np.ndarray
    """[point, reaction], averaged over the environments. All are NaN where one is not valid."""
    switches: np.ndarray
    """The mean rate at which the discrete environments switch, all together."""
    fastest_exit: np.ndarray
    """The highest rate at which one of them leaves a state."""
    diffusion: np.ndarray
    """The pace of the fastest continuous environment."""


@dataclass(frozen=True, eq=False)
class _FractionalChannel(Channel):
    """Its rate falls to zero over the last molecule that it needs, and is true at whole counts.

    The true rate is zero below one molecule, so a gene that is on half the time would be silent.
    """

    def rate(self, values: Values) -> Array:
        return self.weigh(values, self.formula(self._sufficient(values)))

    def weigh(self, values: Values, amount: Array) -> Array:
        amount = super().weigh(self._sufficient(values), amount)
        for species, needed in self.reactants.items():
            share = jnp.minimum(values[species] - (needed - 1), 1)
            amount = jnp.where(share > 0, amount * share, 0)
        return amount

    def _sufficient(self, values: Values) -> Values:
        raised = {name: jnp.maximum(values[name], n) for name, n in self.reactants.items()}
        return ChainMap(raised, values)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=4)
def stoichiometry(network: Network) -> np.ndarray:
    """The change that one event makes, as [reaction, species]."""
    places = {name: i for i, name in enumerate(network.species)}
    changes = np.zeros((len(network.channels), len(places)))
    for r, channel in enumerate(network.channels):
        for name, step in channel.change.items():
            changes[r, places[name]] = step
    changes.flags.writeable = False
    return changes


def rates_at(
    network: Network, parameters: tuple[np.ndarray, ...], counts: np.ndarray, t: np.ndarray
) -> MeanRates:
    """At `counts[point, species]`. The parameters have a row for each point, or one for all."""
    values = np.hstack([np.zeros((1, 0))] if not parameters else [*map(_as_rows, parameters)])
    values = np.broadcast_to(values, (len(t), values.shape[1]))
    parts = []
    for first in range(0, len(t), _BATCH):
        rows = np.minimum(first + np.arange(_BATCH), len(t) - 1)
        # One array, since a call's cost goes with the number of its arguments.
        inputs = np.vstack([t[rows], counts[rows].T, values[rows].T]).astype(real_dtype())
        parts.append(np.asarray(_batch_of_rates(network, inputs))[:, : len(t) - first])
    found = np.hstack(parts, dtype=np.float64)
    return MeanRates(found[:-3].T, *found[-3:])


def mean_rates(
    network: Network, parameters: tuple[np.ndarray, ...], counts: np.ndarray, t: np.ndarray
) -> np.ndarray:
    return rates_at(network, parameters, counts, t).reactions


def _as_rows(parameter: np.ndarray) -> np.ndarray:
    return parameter.reshape(len(parameter), -1)


def _rates(model: Model, counts: Array, t: Array) -> Array:
    """[reaction, point] at `counts[species, point]`. The model holds each point's parameters."""

    def at_one(own: Model, counts: list[Array], t: Array) -> tuple[list[Array], Array]:
        checks, values = Checks(), values_at(own, counts, t)
        means = average_rates(network_of(own), values, real(1), "asymptotic", checks).means
        return means, checks.passed()

    means, passed = jax.vmap(at_one)(model, unstacked(counts), t)
    return jnp.where(passed, stacked(means), jnp.nan)


def _environment_paces(model: Model, counts: list[Array], t: Array) -> list[Array]:
    values, switches, exits, paces = values_at(model, counts, t), real(0), [], []
    for process in network_of(model).environments:
        if isinstance(process, Diffusing):
            paces.append(process.law(values).pace)
        elif isinstance(process, Switching):
            rates = process.transition_rates(values)
            law = solve_chain(len(process.labels), rates).law
            switches += total(law[source] * rate for (source, _), rate in rates.items())
            sources = dict.fromkeys(source for source, _ in rates)
            exits += [total(x for pair, x in rates.items() if pair[0] == s) for s in sources]
    return [switches, largest(exits), largest(paces)]


@functools.partial(quick_jit, static_argnums=0)
def _batch_of_rates(network: Network, inputs: Array) -> Array:
    """The fields of `MeanRates` as rows, from rows of the time, the counts and the parameters."""
    channels = tuple(_FractionalChannel(**vars(channel)) for channel in network.channels)
    fractional, species = replace(network, channels=channels), len(network.species)

    def evaluate(t: Array, counts: Array, entries: Array) -> Array:
        rows = iter(unstacked(entries) if len(entries) else ())
        parameters = tuple(
            jnp.stack([next(rows) for _ in range(math.prod(shape))], -1).reshape(-1, *shape)
            if shape
            else next(rows)
            for shape in network.parameter_shapes.values()
        )
        model = Model.tree_unflatten(fractional, (parameters, ()))
        paces = jax.vmap(_environment_paces)(model, unstacked(counts), t)
        return jnp.concatenate([_rates(model, counts, t), jnp.stack(paces)])

    return compact(evaluate)(inputs[0], inputs[1 : 1 + species], inputs[1 + species :])


@quick_jit
def halving_change(
    model: Model, starts: Array, dt: Array, steps: Array, order: int, floor: float
) -> Array:
    """The largest relative change in the solutions when `dt` is halved.

    The `order` is 1 for Euler's rule and 2 for the midpoint rule.
    `model` holds the parameters for each of `starts[start, species]`. Counts below `floor` are
    judged against it. A solution that leaves the range of its rates is followed no further.
    """
    changes = stoichiometry(network_of(model)).T.astype(int)
    weights = [{r: step for r, step in enumerate(row) if step} for row in changes.tolist()]
    # Each start is followed twice: by whole steps in the first half, and by half steps after it.
    twice = compact(lambda: pack(jax.tree.map(lambda x: jnp.concatenate([x, x]), model)))()
    first = jnp.concatenate([starts, starts]).T
    is_halved = jnp.arange(first.shape[1]) >= len(starts)
    rates = stage(lambda counts, t: _rates(unpack(twice), counts, t), first, first[0])

    def half_step(number: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, worst = carried
        is_second = number % 2 == 1
        length = jnp.where(is_halved, dt / 2, jnp.where(is_second, dt, 0))
        middle = real(number + 1) * dt / 2 - length / 2

        # The two stages share a loop so that the rates compile once.
        def one_stage(k: Array, guess: Array) -> Array:
            velocity = sums_of_rows(rates(jnp.maximum(guess, 0), middle), weights)
            return counts + velocity * length * jnp.where(k, 1, 0.5)

        counts = lax.fori_loop(2 - order, 2, one_stage, counts)
        coarse, fine = jnp.split(counts, 2, axis=1)
        change = (jnp.abs(coarse - fine) / jnp.maximum(fine, floor)).max(axis=0)
        return counts, jnp.where(is_second, jnp.fmax(worst, change), worst)

    return lax.fori_loop(0, 2 * steps, half_step, (first, real(jnp.zeros(len(starts)))))[1].max()
