"""Sets of species that reactions only turn into one another."""

import functools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from .._model.network import Network

T = TypeVar("T")

# The number of laws can grow exponentially. Beyond this many, only the simplest are followed.
_MOST_PARTIAL_LAWS = 500


@functools.lru_cache(maxsize=8)
def conserved_sums(network: Network, without: frozenset[str] = frozenset()) -> list[dict[str, int]]:
    """The minimal sums {species: positive weight} that no reaction changes, by Farkas's method.

    Those that hold a species in `without` are not sought, which saves most of the work.
    """
    without |= network.sums
    changes = [
        {name: step for name, step in channel.change.items() if name not in without}
        for channel in network.channels
    ]
    changes = _without_open_species(changes)
    groups = connected(network.species, changes)
    homes = {name: number for number, group in enumerate(groups) for name in group}
    own: dict[int, list[dict[str, int]]] = {}
    for change in changes:
        own.setdefault(homes[next(iter(change))], []).append(change)
    return [law for i in sorted(own) for law in _eliminate([{k: 1} for k in groups[i]], own[i])]


def connected(items: Sequence[T], links: Iterable[Iterable[T]]) -> list[tuple[T, ...]]:
    """`items`, in their order, split into the groups that `links` join."""
    groups = {item: {item} for item in items}
    for link in links:
        joined = set[T]().union(*(groups[item] for item in link if item in groups))
        groups.update(dict.fromkeys(joined, joined))
    found: dict[int, list[T]] = {}
    for item in items:
        found.setdefault(id(groups[item]), []).append(item)
    return [tuple(group) for group in found.values()]


def _without_open_species(changes: list[dict[str, int]]) -> list[dict[str, int]]:
    """A reaction that only makes, or only takes, rules out every species that it changes."""
    while open_species := {
        name
        for change in changes
        if len({step > 0 for step in change.values()}) == 1
        for name in change
    }:
        changes = [{k: v for k, v in each.items() if k not in open_species} for each in changes]
    return [change for change in changes if change]


def _eliminate(
    laws: list[dict[str, int]], changes: Iterable[Mapping[str, int]]
) -> list[dict[str, int]]:
    for change in changes:
        gains = [(law, sum(law.get(k, 0) * step for k, step in change.items())) for law in laws]
        laws = [law for law, gain in gains if gain == 0]
        pairs = [(a, b) for a in gains if a[1] > 0 for b in gains if b[1] < 0]
        for (rising, up), (falling, down) in sorted(pairs, key=lambda p: len(p[0][0] | p[1][0])):
            names = rising.keys() | falling.keys()
            if len(laws) < _MOST_PARTIAL_LAWS and not any(law.keys() <= names for law in laws):
                weights = Counter({name: -down * weight for name, weight in rising.items()})
                weights.update({name: up * weight for name, weight in falling.items()})
                divisor = math.gcd(*weights.values())
                laws.append({name: weight // divisor for name, weight in weights.items()})
    return laws
