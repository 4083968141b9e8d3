"""A continuous environment as a birth–death chain: linear finite elements with lumped masses.

Node i stands for the hat function φ_i. With π the stationary density and D = noise²/2, its mass is
∫φ_i π, the flux to a neighbour is ∫π D φ_i′² over the cell between them, and a reaction's rate is
its mean under φ_i π. So the mean rates are right on any grid, kinks included, and no rate of the
chain is negative. The error is a series in the squared spacing, which three grids extrapolate to
zero. Nodes are evenly spaced in ∫dσ/noise, where the process diffuses evenly.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate, special

from ..._arguments import real_array
from ..._environments.continuous import Diffusing
from ..._errors import JaxtaufeError
from ..._jaxpr.checks import Checks
from ..._model.formula import Values
from ..._model.model import Model, initial_counts, values_at
from .lattice import as_range

# The cells of each grid are in these proportions.
REFINEMENTS = (2, 3, 4)
# The environment is followed as far as a start, and this many standard deviations beyond it.
_MARGIN = 2


class CellGrid(NamedTuple):
    """Quadrature points [cell, point]. An environment without noise has one, and no cells."""

    states: Any
    slopes: Any
    """dσ/dθ, where θ runs from 0 to 1 across the cell."""

    @property
    def size(self) -> int:
        return 1 if self.states.size == 1 else len(self.states) + 1

    @property
    def by_node(self) -> Array:
        """[node, point]: the states in the cells on both sides. An end repeats its one cell."""
        if self.size == 1:
            return jnp.asarray(self.states)
        padded = jnp.concatenate([self.states[:1], self.states, self.states[-1:]])
        return jnp.concatenate([padded[:-1], padded[1:]], axis=1)


class Nodes(NamedTuple):
    """The chain on a grid, with the counts frozen."""

    states: Array
    weights: Array
    """[node, point]: a quadrature for means at the node."""
    up: Array
    down: Array


class Span:
    """The range over which a continuous environment is followed, and its grids."""

    def __init__(
        self, model: Model, process: Diffusing, bound: object, counts: np.ndarray, cells: int
    ) -> None:
        self._name = name = process.name
        values = values_at(model, initial_counts(model), 0.0)
        law = process.law(values, Checks("at the initial counts"))
        self._noise = jax.jit(jax.vmap(lambda x: process.motion({**values, name: x}).noise))
        start = process.first_state
        self.is_stationary = start is None
        self._anchor = float(law.centre if start is None else start(values))
        self._support = process.support
        if not (self._support[0] <= self._anchor <= self._support[1] and np.isfinite(self._anchor)):
            raise JaxtaufeError(
                f"Environment {name!r} starts at {self._anchor:g}. Give it a finite `start` from "
                f"{self._support[0]:g} to {self._support[1]:g}."
            )
        if process.reads & set(model.species):
            laws = jax.vmap(lambda n: process.law(values_at(model, list(n), 0.0)))(counts)
            self.low, self.high = float(jnp.nanmin(laws.low)), float(jnp.nanmax(laws.high))
        else:
            self.low, self.high = float(law.low), float(law.high)
        self.is_constant = self.low == self.high == self._anchor
        if self.is_constant:
            return
        if law.width == 0:
            raise JaxtaufeError(
                f"Environment {name!r} moves without noise, which no grid can follow. Give it "
                "some noise, or use `adiabatic=True`."
            )
        margin = _MARGIN * float(law.width)
        if self._anchor - margin > self._support[0]:
            self.low = min(self.low, self._anchor - margin)
        if self._anchor + margin < self._support[1]:
            self.high = max(self.high, self._anchor + margin)
        if bound is not None:
            self.low, self.high = self._checked_range(name, bound)

        # This mesh crowds at both ends, where the noise may vanish.
        self._mesh = np.linspace(-45, 45, 2**18)
        speed = special.expit(self._mesh) * special.expit(-self._mesh) * (self.high - self.low)
        noise = np.abs(self._noise(self._state(self._mesh)))
        pace = np.divide(speed, noise, out=np.zeros_like(speed), where=noise > 0)
        self._distance = integrate.cumulative_trapezoid(pace, self._mesh, initial=0)
        length = self._distance[-1]
        share = np.interp(self._anchor, self._state(self._mesh), self._distance) / length
        # A node lies on the start, or else on the mean, where rates often have a kink.
        whole = round(cells / REFINEMENTS[-1])
        below = int(np.clip(round(share * whole), share > 1e-4, whole - (share < 1 - 1e-4)))
        self._below, self._breaks = below, {below: share * length, 0: 0.0, whole: length}

    def grid(self, refinement: int, points: int) -> CellGrid:
        if self.is_constant:
            return CellGrid(np.full((1, 1), self._anchor), np.ones((1, 1)))
        nodes = self._nodes(refinement)
        lengths = np.diff(nodes)[:, None]
        states = self._at(nodes[:-1, None] + lengths * _quadrature(points)[0])
        return CellGrid(states, lengths * np.abs(self._noise(states.ravel())).reshape(states.shape))

    def first_node(self, refinement: int) -> int:
        return 0 if self.is_constant else self._below * refinement

    def truncations(self, refinement: int) -> Iterator[tuple[str, int]]:
        """The name and the node of each end that is not the end of the support."""
        if self.is_constant:
            return
        nodes, (lower, upper) = self._at(self._nodes(refinement)), self._support
        if self.low - lower > nodes[1] - self.low:
            yield f"the lower bound {self._name}={self.low:.4g}", 0
        if upper - self.high > self.high - nodes[-2]:
            yield f"the upper bound {self._name}={self.high:.4g}", len(nodes) - 1

    def _nodes(self, refinement: int) -> np.ndarray:
        cells, distances = zip(*sorted(self._breaks.items()), strict=True)
        return np.interp(np.arange(cells[-1] * refinement + 1) / refinement, cells, distances)

    def _at(self, distance: np.ndarray) -> np.ndarray:
        return self._state(np.interp(distance, self._distance, self._mesh))

    def _state(self, mesh: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * special.expit(mesh)

    def _checked_range(self, name: str, bound: object) -> tuple[float, float]:
        pair = real_array(f"The bounds of {name!r}", as_range(name, bound) or bound)
        lower, upper = self._support
        if pair.shape == (2,) and pair[0] < pair[1]:
            low, high = map(float, pair)
            if lower <= low <= self._anchor <= high <= upper:
                return low, high
        raise JaxtaufeError(
            f"The bounds of {name!r} must be a (lower, upper) pair around {self._anchor:g}, from "
            f"{lower:g} to {upper:g}, not {bound!r}."
        )


def nodes_at(process: Diffusing, grid: CellGrid, values: Values) -> Nodes:
    if grid.size == 1:
        return Nodes(grid.by_node, jnp.ones((1, 1)), jnp.zeros(1), jnp.zeros(1))
    theta, weights = _quadrature(grid.states.shape[1])
    motion = jnp.vectorize(lambda x: tuple(process.motion({**values, process.name: x})))

    # The logarithm of π D is the integral of drift/D.
    flat, (inner, inner_weights) = grid.states.ravel(), _quadrature(6)
    gaps = jnp.diff(flat, prepend=flat[0])
    drift, noise = motion(flat[:, None] - gaps[:, None] * inner)
    rises = gaps * (2 * drift / noise**2 * inner_weights).sum(axis=1)
    log_flux = jnp.cumsum(rises).reshape(grid.states.shape)
    log_mass = log_flux + jnp.log(2 * grid.slopes / motion(grid.states)[1] ** 2)
    log_link = jax.nn.logsumexp(log_flux + jnp.log(weights / grid.slopes), axis=1)

    nothing = jnp.full((1, len(theta)), -jnp.inf)
    left = jnp.concatenate([nothing, log_mass + np.log(weights * theta)])
    right = jnp.concatenate([log_mass + np.log(weights * (1 - theta)), nothing])
    shares = jnp.concatenate([left, right], axis=1)
    log_node = jax.nn.logsumexp(shares, axis=1)
    return Nodes(
        grid.by_node,
        jnp.exp(shares - log_node[:, None]),
        jnp.append(jnp.exp(log_link - log_node[:-1]), 0),
        jnp.append(0, jnp.exp(log_link - log_node[1:])),
    )


def extrapolate(results: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limit of results on the three grids, and a cruder one from the finer two alone."""

    def through(first: int) -> Any:
        squares = np.array(REFINEMENTS[first:], float) ** -2
        weights = np.linalg.inv(np.vander(squares, increasing=True))[0]
        return sum(w * result for w, result in zip(weights, results[first:], strict=True))

    return through(0), through(1)


@functools.cache
def _quadrature(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre on (0, 1)."""
    roots, weights = np.polynomial.legendre.leggauss(points)
    return (roots + 1) / 2, weights / 2
