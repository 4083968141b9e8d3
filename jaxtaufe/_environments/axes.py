"""A continuous environment as the quadrature sees it: a law and its modes, along a coordinate z."""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from .._arguments import Numeric

# "full" is for work done once, "medium" for two environments at a time, and "lean" for each step.
Effort = Literal["full", "medium", "lean"]


class Grid(NamedTuple):
    edges: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    """Of length in z. The density is not included."""
    modes: int
    inner: tuple[float, float]
    """An integrand that is still large outside this range is not covered by the grid."""


class Axis(ABC):
    """Modes are the orthonormal eigenfunctions of the generator, without the constant one."""

    name: str
    is_linear: bool
    """Whether `state` is linear in z."""
    middle: Numeric
    bulk: tuple[Numeric, Numeric]
    """The range of z that holds all but about 1e-6 of the law."""
    centre: Array
    """The environment's mean."""
    reference: Array
    """The value of `state` there."""

    @abstractmethod
    def grid(self, effort: Effort, is_smooth: bool) -> Grid: ...

    @abstractmethod
    def state(self, z: Array) -> Array:
        """The value of the environment's input in the graph."""

    @abstractmethod
    def density(self, z: Array) -> Array:
        """In z, up to a constant factor."""

    @abstractmethod
    def resolution(self, z: Array) -> Array:
        """A small change in z that rounding cannot hide from a rate."""

    @abstractmethod
    def modes(self, z: Array | np.ndarray, count: int) -> Array:
        """The slowest modes, as [z, mode]."""

    @abstractmethod
    def rates(self, count: int) -> tuple[Array, Array]:
        """How fast those modes decay, and the slowest of the rest, in units of the speed."""


def panel_grid(edges: np.ndarray, order: int, modes: int, inner: tuple[float, float]) -> Grid:
    return Grid(edges, *panel_nodes(edges[:-1], edges[1:], order), modes, inner)


def panel_nodes(starts: Any, stops: Any, order: int) -> tuple[Any, Any]:
    """The nodes and weights of a Gauss–Legendre rule on each interval."""
    nodes, weights = (each.astype(starts.dtype) for each in np.polynomial.legendre.leggauss(order))
    half = (stops - starts)[:, None] / 2
    return (starts[:, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
