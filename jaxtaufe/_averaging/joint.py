"""Independent discrete environments, taken together as one chain."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._environments.chains import Rates, rate_matrix, solve_chain
from .._jaxpr.arithmetic import total
from .._jaxpr.precision import real
from .._model.environment import Window
from .finite_window import finite_window_covariance

States = tuple[int, ...]


class JointChain:
    """A function of the joint state is a mapping from the state of each environment."""

    def __init__(self, sizes: Sequence[int], parts: Sequence[Rates]) -> None:
        self.states: list[States] = list(itertools.product(*map(range, sizes)))
        number = {states: i for i, states in enumerate(self.states)}
        self.rates = {
            (number[states], number[(*states[:axis], target, *states[axis + 1 :])]): rate
            for axis, part in enumerate(parts)
            for (source, target), rate in part.items()
            for states in self.states
            if states[axis] == source
        }
        self.solved = solve_chain(len(self.states), self.rates)

    @functools.cached_property
    def law(self) -> list[Array]:
        return list(self.solved.law)

    @property
    def matrix(self) -> Array:
        return rate_matrix(len(self.states), self.rates)

    @property
    def decay(self) -> Array:
        """The sum of all its rates. With two states, that is the one rate at which it relaxes."""
        return total(self.rates.values())

    def gather(self, function: Mapping[States, Array]) -> Any:
        return self.solved.gather([function[states] for states in self.states])

    def potential(self, function: Mapping[States, Array]) -> Any:
        """The solution of −Q h = `function` − its mean that has mean zero."""
        solved = self.solved
        return solved.centred(solved.potential(solved.centred(self.gather(function))))

    def resolvents(self, decays: Array) -> Array:
        """(decay − Q)⁻¹ as [decay, state, state]."""
        return jax.vmap(functools.partial(_resolvent, self.matrix))(decays)

    def kernels(self, decays: Array, dt: Array, window: Window | None) -> Array:
        """Ξ [decay, state, state] of centred functions whose correlation has a further decay."""
        law = jnp.asarray(self.solved.law)
        if window == "finite":
            each_state = real(jnp.eye(len(law)))
            kernel = functools.partial(finite_window_covariance, self.matrix, law, each_state, dt)
            return jax.vmap(kernel)(decays)
        half = law[:, None] * self.resolvents(decays)
        return (half + half.mT) / dt


def _resolvent(rates: Array, decay: Array) -> Array:
    """Gauss–Jordan elimination that never subtracts: a pivot is the sum of the ways out."""
    size = len(rates)
    rows = jnp.concatenate([rates, jnp.full((size, 1), decay), real(jnp.eye(size))], axis=1)
    columns = jnp.arange(2 * size + 1)

    def eliminate(k: Array, rows: Array) -> Array:
        others = jnp.where(columns == k, 0, rows)
        row = others[k] / others[k, : size + 1].sum()
        return jnp.where(columns[:size, None] == k, row, others + rows[:, k, None] * row)

    if size <= 4:
        rows = functools.reduce(lambda rows, k: eliminate(k, rows), range(size), rows)  # type: ignore[arg-type]
    else:
        rows = lax.fori_loop(0, size, eliminate, rows)
    return rows[:, size + 1 :]
