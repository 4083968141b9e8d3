"""A finite Markov chain: the states that the start can reach, and the rates between them."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._errors import JaxtaufeError
from .dissection import Dissection


class Edge(NamedTuple):
    """Jumps of one kind that the truncation leaves out."""

    bound: str
    """How messages name the bound that they would cross."""
    rates: sparse.csr_array
    """[1, state]"""
    change: np.ndarray
    """Of the counts."""


@dataclass(frozen=True, eq=False)
class Chain:
    rates: sparse.csr_array
    """[source, target], with no diagonal and no stored zeros."""
    exits: np.ndarray
    """The rate at which each state leaves the chain altogether."""
    start: np.ndarray
    points: np.ndarray
    """Of each state, in the lattice."""
    coordinates: np.ndarray
    """[state, axis]: the counts, and then the state of each environment."""
    edges: list[Edge]
    cut_off: np.ndarray
    """The probability, in each state, that a rate is cut off at zero."""
    max_memory: float

    @classmethod
    def on_a_line(cls, rates: sparse.csr_array, start: np.ndarray) -> "Chain":
        """A small chain that stands alone, with no bounds."""
        numbers, nothing = np.arange(len(start)), np.zeros(len(start))
        return cls(rates, nothing, start, numbers, numbers[:, None], [], nothing, np.inf)

    @property
    def size(self) -> int:
        return len(self.start)

    @functools.cached_property
    def fastest(self) -> float:
        """The largest total rate out of a state."""
        return float((self.rates.sum(axis=1) + self.exits).max())

    def only(self, kept: np.ndarray) -> "Chain":
        """The chain on the states numbered `kept`. Jumps to any other state become exits."""
        rows, is_dropped = self.rates[kept], np.ones(self.size)
        is_dropped[kept] = 0
        return Chain(
            rows[:, kept],
            self.exits[kept] + rows @ is_dropped,
            self.start[kept],
            self.points[kept],
            self.coordinates[kept],
            [edge._replace(rates=edge.rates[:, kept]) for edge in self.edges],
            self.cut_off[kept],
            self.max_memory,
        )

    def reachable(self) -> np.ndarray:
        """The numbers of the states that the start leads to, nearest first."""
        graph = sparse.vstack([self.rates, sparse.csr_array(self.start[None])], format="csr")
        graph.resize((self.size + 1, self.size + 1))
        return csgraph.breadth_first_order(graph, self.size, return_predecessors=False)[1:]

    def closed_classes(self) -> np.ndarray:
        """The number of each state's closed class, which can never be left, or −1 for none."""
        count, classes = csgraph.connected_components(self.rates, connection="strong")
        links = self.rates.tocoo()
        is_open = np.zeros(count, bool)
        is_open[classes[links.row[classes[links.row] != classes[links.col]]]] = True
        is_open[classes[self.exits > 0]] = True
        return np.where(is_open, -1, np.cumsum(~is_open) - 1)[classes]

    def fits_in_memory(self, *, reusable: bool) -> bool:
        return self._dissection.memory(reusable=reusable) <= self.max_memory

    def plan(self, *, reusable: bool) -> Dissection:
        if not self.fits_in_memory(reusable=reusable):
            needed = self._dissection.memory(reusable=reusable)
            raise JaxtaufeError(
                f"Solving for these {self.size:,} states needs about {needed / 1e9:.3g} GB, and "
                f"the limit is {self.max_memory / 1e9:.3g} GB. The need grows fast with the number "
                "of species. Narrow the bounds, raise `max_memory`, or simulate with method "
                "'gillespie'."
            )
        return self._dissection

    @functools.cached_property
    def _dissection(self) -> Dissection:
        return Dissection(self.rates, self.coordinates)
