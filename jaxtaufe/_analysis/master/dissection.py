"""The order in which states are eliminated: the nested dissection of George (1973).

A slab of states, as thick as the longest jump across it, parts a box in two. Both parts go first,
by the same rule, and the slab goes last. On a plane of n states this takes about n^1.5 operations
and n·log(n) memory.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# Smaller leaves save memory, and larger ones save Python's overhead.
_LEAF = 80


class Front(NamedTuple):
    """States that are eliminated together, numbered in the order of elimination."""

    states: slice
    border: np.ndarray
    """The later states that they are linked to by then. The last is always the sink."""
    children: int
    """How many earlier fronts hand their remaining links to this one."""
    links: slice
    """The entries of the rate matrix that enter here."""


class Dissection:
    """The fronts of a chain with `rates[source, target]` and `coordinates[state, axis]`."""

    def __init__(self, rates: sparse.csr_array, coordinates: np.ndarray) -> None:
        self.size = len(coordinates)
        entries = rates.tocoo()
        axes = [np.unique(axis, return_inverse=True)[1].astype(np.int32) for axis in coordinates.T]
        reach = [np.abs(axis[entries.row] - axis[entries.col]).max(initial=0) for axis in axes]
        groups: list[tuple[np.ndarray, int]] = []
        _dissect(np.arange(self.size), np.stack(axes), np.array(reach), groups)
        self.order = np.concatenate([states for states, _ in groups])

        rank = np.empty(self.size, np.int32)
        rank[self.order] = np.arange(self.size)
        sources, targets = rank[entries.row], rank[entries.col]
        earlier = np.minimum(sources, targets)
        by_entry = np.argsort(earlier, kind="stable")
        self.sources, self.targets = sources[by_entry], targets[by_entry]
        self.rates = entries.data[by_entry]

        ends = np.cumsum([0, *(len(states) for states, _ in groups)])
        link_ends = np.searchsorted(earlier[by_entry], ends).tolist()
        later = np.maximum(self.sources, self.targets)
        self.fronts: list[Front] = []
        borders: list[np.ndarray] = []
        for n, (_, children) in enumerate(groups):
            links = slice(link_ends[n], link_ends[n + 1])
            linked = np.concatenate(
                [later[links], [self.size], *(borders.pop() for _ in range(children))]
            )
            borders.append(np.unique(linked[linked >= ends[n + 1]]))
            self.fronts.append(Front(slice(ends[n], ends[n + 1]), borders[-1], children, links))

    def memory(self, *, reusable: bool) -> float:
        """The bytes that elimination needs, for one solution or for any number of them."""
        own = np.array([front.states.stop - front.states.start for front in self.fronts], float)
        border = np.array([len(front.border) for front in self.fronts], float)
        kept = own * (own + 2 * border) if reusable else own * border
        return 8 * float(kept.sum() + 4 * ((own + border) ** 2).max())


def _dissect(
    states: np.ndarray, axes: np.ndarray, reach: np.ndarray, groups: list[tuple[np.ndarray, int]]
) -> None:
    """Append the groups of `states`, each with its number of children, children first."""
    if len(states) <= _LEAF:
        groups.append((states, 0))
        return
    lowest = axes.min(axis=1)
    extent = axes.max(axis=1) - lowest + 1
    share = np.where(extent > reach, reach / extent, np.inf)
    best = share.argmin()
    if share[best] == np.inf:
        groups.append((states, 0))
        return
    axis = axes[best]
    cut = lowest[best] + (extent[best] - reach[best]) // 2
    below, above = axis < cut, axis >= cut + reach[best]
    sides = [side for side in (below, above) if side.any()]
    for side in sides:
        _dissect(states[side], axes.compress(side, axis=1), reach, groups)
    groups.append((states[~(below | above)], len(sides)))
