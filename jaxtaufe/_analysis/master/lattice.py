"""The counts that a model can take within bounds, given its conservation laws."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from scipy.optimize import linprog

from ..._arguments import whole_number
from ..._errors import JaxtaufeError
from ..._model.model import Model, network_of

_LARGEST_BOUND = 2**53


class Lattice:
    """All counts within the bounds that keep the conserved sums of the initial counts.

    Args:
        model: The model.
        bounds: An upper bound, or a (lower, upper) pair, by species.
        states_per_point: How many states of the environments go with each point.
        max_states: The most states in all.
    """

    def __init__(
        self, model: Model, bounds: Mapping[str, object], states_per_point: int, max_states: int
    ) -> None:
        self.species = model.species
        self.initial = np.array([int(count) for count in model.initial.values()], np.int64)
        self.changes = np.array(
            [
                [each.change.get(name, 0) for name in self.species]
                for each in network_of(model).channels
            ]
        )
        self.given = {
            name: _checked_range(name, bounds[name], int(count))
            for name, count in zip(self.species, self.initial, strict=True)
            if name in bounds
        }
        self.lower, self.upper = self._ranges()
        self.counts = self._enumerate(states_per_point, max_states)
        """[point, species], in an order that a shift of all points preserves."""
        self.first_point = int(np.flatnonzero((self.counts == self.initial).all(axis=1))[0])

    def destinations(self, change: np.ndarray) -> np.ndarray:
        """The point that `change` leads to from each point, or −1 if that is out of bounds."""
        reached = np.full(len(self.counts), -1, np.int32)
        reached[self._stays_within(change)] = np.flatnonzero(self._stays_within(-change))
        return reached

    def _stays_within(self, change: np.ndarray) -> np.ndarray:
        within = np.ones(len(self.counts), bool)
        for i in np.flatnonzero(change):
            after = self.counts[:, i] + change[i]
            within &= (after >= self.lower[i]) & (after <= self.upper[i])
        return within

    def _ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, with the most that the stoichiometry allows where none is given."""
        ranges = [self.given.get(name, (0, math.inf)) for name in self.species]
        lower, upper = np.array(ranges, float).T
        capped = np.isfinite(upper)
        constraints = np.vstack([-self.changes.T, self.changes.T[capped]])
        slack = np.concatenate([self.initial - lower, (upper - self.initial)[capped]])
        for i in np.flatnonzero(~capped):
            best = linprog(-self.changes[:, i], A_ub=constraints, b_ub=slack)
            if not best.success:
                name = self.species[i]
                raise JaxtaufeError(
                    f"No conservation law limits {name!r}, so it needs a bound, as in "
                    f"bounds={{{name!r}: {max(100, 2 * self.initial[i])}}}. Take one well beyond "
                    "the counts that a simulation reaches."
                )
            upper[i] = self.initial[i] + math.floor(-best.fun * (1 + 1e-9) + 1e-6)
        return lower.astype(np.int64), upper.astype(np.int64)

    def _enumerate(self, states_per_point: int, max_states: int) -> np.ndarray:
        """Add one species at a time, over the counts with which each law can still be met."""
        strides = np.maximum(np.gcd.reduce(self.changes, axis=0), 1)
        steps = self.changes // strides
        # From here on, a count is a number of strides away from the initial one.
        least, most = (
            -((self.initial - self.lower) // strides),
            (self.upper - self.initial) // strides,
        )
        widths = most - least + 1
        laws, free, dependent = _conservation_laws(steps, np.argsort(widths, kind="stable"))
        order = [*free, *dependent]
        points = np.zeros((1, 0), np.int64)
        for position, i in enumerate(order):
            low, high = np.full(len(points), least[i]), np.full(len(points), most[i])
            earlier, later = order[:position], order[position + 1 :]
            for law in laws[laws[:, i] != 0]:
                law = law * np.sign(law[i])
                extremes = np.stack([law[later] * least[later], law[later] * most[later]])
                spent = points @ law[earlier]
                low = np.maximum(low, -((spent + extremes.max(axis=0).sum()) // law[i]))
                high = np.minimum(high, -(spent + extremes.min(axis=0).sum()) // law[i])
            options = np.maximum(high - low + 1, 0)
            size = int(options.sum(dtype=float)) * states_per_point
            if size > max_states:
                size *= math.prod(int(widths[j]) for j in later if j in free)
                raise _too_large(size, bool(len(laws)), states_per_point, max_states)
            first = np.cumsum(options) - options
            added = np.arange(options.sum()) + np.repeat(low - first, options)
            points = np.column_stack([np.repeat(points, options, axis=0), added])
        return self.initial + strides * points[:, np.argsort(order)]


def as_range(name: str, bound: Any) -> tuple[object, object] | None:
    """`bound` as (lower, upper), or None if it is a single number."""
    if isinstance(bound, str) or not (isinstance(bound, Sequence) or np.ndim(bound)):
        return None
    if len(bound) != 2:
        raise JaxtaufeError(
            f"The bound of {name!r} must be one number or a (lower, upper) pair, not {bound!r}."
        )
    return bound[0], bound[1]


def _checked_range(name: str, bound: object, initial: int) -> tuple[int, int]:
    lower, upper = as_range(name, bound) or (0, bound)
    lower = whole_number(f"The lower bound of {name!r}", lower, 0, _LARGEST_BOUND)
    upper = whole_number(f"The upper bound of {name!r}", upper, lower, _LARGEST_BOUND)
    if not lower <= initial <= upper:
        raise JaxtaufeError(
            f"The initial count {name}={initial} is outside its bounds, {lower} to {upper}. "
            "Widen them, or move the start with `with_initial`."
        )
    return lower, upper


def _conservation_laws(
    steps: np.ndarray, preferred: np.ndarray
) -> tuple[np.ndarray, list[int], list[int]]:
    """Integer laws [law, species], the free species, and the one species that each law fixes.

    Species early in `preferred` stay free. Python's integers keep the elimination exact.
    """
    reactions, species = steps.shape
    rows = np.hstack([steps.T, np.eye(species, dtype=int)]).astype(object)
    free: list[int] = []
    dependent: list[int] = []
    for i in map(int, preferred):
        for j in free:
            pivot = np.flatnonzero(rows[j, :reactions])[0]
            if rows[i, pivot]:
                rows[i] = rows[i] * rows[j, pivot] - rows[j] * rows[i, pivot]
                rows[i] //= math.gcd(*rows[i])
        (free if rows[i, :reactions].any() else dependent).append(i)
    return rows[dependent, reactions:].astype(np.int64), free, dependent


def _too_large(size: int, is_estimate: bool, per_point: int, max_states: int) -> JaxtaufeError:
    text = f"{size:,}" if size < 10**15 else f"{Decimal(size):.2e}"
    share = f" ({per_point} of the environment for each set of counts)" if per_point > 1 else ""
    return JaxtaufeError(
        f"These bounds hold {'up to ' if is_estimate else ''}{text} states{share}, and the limit "
        f"is {max_states:,}. Narrow them, from below too with (lower, upper), raise `max_states`, "
        "or simulate with method 'gillespie'."
    )
