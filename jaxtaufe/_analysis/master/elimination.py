"""The time that a leaking Markov chain spends in each state: x (leak − Q) = source.

This is multifrontal elimination (Duff and Reid, 1983) in the manner of Grassmann, Taksar and
Heyman (1985). No diagonal is stored: each pivot is the sum of the rates that leave its state.
Nothing is subtracted, so every entry of x has a small relative error, however stiff or metastable
the chain is. A general sparse solver loses the digits of (fastest rate × longest time).
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .dissection import Dissection, Front

_LARGEST_LOOP = 48
_LARGEST_LAPACK = 128
_LAPACK_TOLERANCE = 1e-11
# Products of smaller probabilities would be subnormal numbers, which are very slow.
_NEGLIGIBLE = 1e-150


class Factor(NamedTuple):
    """What remains of a front."""

    front: Front
    stay: np.ndarray
    """[own, own]: the time in each state, from each start, until the border is reached."""
    onward: np.ndarray
    """[own, border]: the probability of leaving to each state of the border."""
    visits: np.ndarray
    """[border, own]: the time in each state, per unit of time in a state of the border."""


def factorise(plan: Dissection, leak: np.ndarray | float) -> Iterator[Factor]:
    """The factors, one at a time. `leak` is each state's positive rate into the sink."""
    leak = np.broadcast_to(leak, plan.size)[plan.order]
    position = np.empty(plan.size + 1, np.intp)
    waiting: list[tuple[np.ndarray, np.ndarray]] = []
    for front in plan.fronts:
        own = front.states.stop - front.states.start
        size = own + len(front.border)
        position[front.states], position[front.border] = np.arange(own), np.arange(own, size)
        rates = np.zeros((size, size))
        links = front.links
        rates[position[plan.sources[links]], position[plan.targets[links]]] = plan.rates[links]
        rates[:own, -1] = leak[front.states]
        for _ in range(front.children):
            border, remainder = waiting.pop()
            places = position[border]
            np.add.at(rates.ravel(), (places[:, None] * size + places).ravel(), remainder.ravel())

        stay = _time_until_exit(rates[:own, :own], rates[:own, own:].sum(axis=1))
        onward = _flushed(stay @ rates[:own, own:])
        remainder = rates[own:, :own] @ onward
        remainder += rates[own:, own:]
        waiting.append((front.border, remainder))
        yield Factor(front, stay, onward, rates[own:, :own] @ stay)


def occupation(plan: Dissection, factors: Iterable[Factor], source: np.ndarray) -> np.ndarray:
    """x for each `source[..., state]`. Factors that are not in a list are freed along the way."""
    x = np.zeros((plan.size + 1, *source.shape[:-1]))
    x[:-1] = source.T[plan.order]
    way_back = []
    for front, stay, onward, visits in factors:
        arriving = x[front.states]
        x[front.border] += onward.T @ arriving
        x[front.states] = stay.T @ arriving
        way_back.append((front, visits))
    for front, visits in reversed(way_back):
        x[front.states] += visits.T @ x[front.border]
    result = np.empty(source.shape)
    result.T[plan.order] = x[:-1]
    return result


def _flushed(probabilities: np.ndarray) -> np.ndarray:
    probabilities[probabilities < _NEGLIGIBLE] = 0
    return probabilities


def _time_until_exit(rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """The inverse of −Q, for a dense chain. The diagonal of `rates` is ignored."""
    size = len(exits)
    if size == 0:
        return np.zeros((0, 0))
    if size <= _LARGEST_LAPACK and (stay := _by_lapack(rates, exits)) is not None:
        return stay
    if size <= _LARGEST_LOOP:
        return _state_by_state(rates, exits)
    a, b = slice(size // 2), slice(size // 2, size)
    first = _time_until_exit(rates[a, a], exits[a] + rates[a, b].sum(axis=1))
    onward, visits = _flushed(first @ rates[a, b]), rates[b, a] @ first
    stay = np.empty((size, size))
    stay[b, b] = _time_until_exit(rates[b, b] + rates[b, a] @ onward, exits[b] + visits @ exits[a])
    stay[b, a] = stay[b, b] @ visits
    stay[a, b] = onward @ stay[b, b]
    stay[a, a] = first + onward @ stay[b, a]
    return stay


def _by_lapack(rates: np.ndarray, exits: np.ndarray) -> np.ndarray | None:
    """The fast way, which subtracts. None if that has gained or lost any probability."""
    matrix = -rates
    np.fill_diagonal(matrix, 0)
    np.fill_diagonal(matrix, exits - matrix.sum(axis=1))
    # The transpose is diagonally dominant by columns, so no rows are swapped.
    factors, swaps, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
    if singular:
        return None
    stay = lapack.dgetri(factors, swaps, overwrite_lu=True)[0].T
    is_sound = stay.min() >= 0 and np.abs(stay @ exits - 1).max() < _LAPACK_TOLERANCE
    return stay if is_sound else None


def _state_by_state(rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
    size = len(exits)
    left = np.column_stack([rates, exits])
    pivots = np.empty(size)
    for k in range(size):
        leaving, entering = left[k, k + 1 :], left[k + 1 :, k]
        pivots[k] = leaving.sum()
        entering /= pivots[k]
        left[k + 1 :, k + 1 :] += entering[:, None] * leaving
    factors = -left[:, :size]
    np.fill_diagonal(factors, pivots)
    # Inverting these triangles only ever adds terms of one sign.
    return lapack.dgetri(factors, np.arange(size, dtype=np.int32))[0]
