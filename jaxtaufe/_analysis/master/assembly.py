"""From a model's rates on a lattice to its chain."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._environments.discrete import Switching
from ..._errors import StationaryLawError
from ..._model.model import Model, network_of
from .chain import Chain, Edge
from .grid import Span
from .lattice import Lattice
from .long_run import limiting_law
from .rates import Rates
from .truncation import Truncation


class _Links(NamedTuple):
    rates: np.ndarray
    sources: np.ndarray
    targets: np.ndarray


def assemble(
    model: Model,
    lattice: Lattice,
    spans: Mapping[str, Span] | None,
    refinement: int,
    max_memory: float,
) -> Chain:
    """The chain of all reachable states. With no `spans`, the environments are averaged out."""
    # A rate is averaged over the points of all continuous environments together.
    points = 48 if len(spans or ()) == 1 else 6
    grids = None if spans is None else {k: v.grid(refinement, points) for k, v in spans.items()}
    rates = Rates(model, grids)
    size = len(lattice.counts) * len(rates.joint)
    point, joint = np.divmod(np.arange(size, dtype=np.int32), len(rates.joint))
    environment, is_first = rates.joint[joint], point == lattice.first_point

    def check(states: np.ndarray) -> None:
        for state in states[~is_valid[states]][:1]:
            raise rates.explain(lattice.counts[point[state]], joint[state])

    reactions, switches, cut_off, is_valid = _tabulate(rates, lattice)
    links, edges = _reaction_links(lattice, reactions, point, joint)
    laws = []
    for axis, process in enumerate(() if spans is None else network_of(model).environments):
        states = environment[:, axis]
        if isinstance(process, Switching):
            first = process.first_state
        else:
            span = (spans or {})[process.name]
            first = None if span.is_stationary else span.first_node(refinement)
            for bound, node in span.truncations(refinement):
                at_end = np.flatnonzero(states == node)
                row = _row(np.ones(len(at_end)), at_end, size)
                edges.append(Edge(bound, row, np.zeros_like(lattice.initial)))
        if first is not None:
            laws.append(np.arange(rates.shape[axis]) == first)
        elif (law := _stationary_law(switches, is_first, states)) is not None:
            laws.append(law)
        else:
            check(np.flatnonzero(is_first))
            raise StationaryLawError(
                f"Environment {process.name!r} has no unique stationary law at the initial counts "
                "to start from. Give it a `start`."
            )
    start = np.zeros(size)
    start[is_first] = math.prod(
        law[states] for law, states in zip(laws, rates.joint.T, strict=True)
    )

    values, sources, targets = map(np.concatenate, zip(switches, *links, strict=True))
    matrix = sparse.csr_array((values, (sources, targets)), shape=(size, size))
    coordinates = np.hstack([lattice.counts[point], environment])
    chain = Chain(matrix, np.zeros(size), start, point, coordinates, edges, cut_off, max_memory)
    reachable = chain.reachable()
    check(reachable)
    return chain if len(reachable) == size else chain.only(np.sort(reachable))


def _reaction_links(
    lattice: Lattice, reactions: sparse.csc_array, point: np.ndarray, joint: np.ndarray
) -> tuple[list[_Links], list[Edge]]:
    """The reactions that stay within the bounds, and those that would not."""
    links, edges = [], []
    width = len(point) // len(lattice.counts)
    for r in np.flatnonzero(lattice.changes.any(axis=1)):
        change, column = lattice.changes[r], slice(*reactions.indptr[r : r + 2])
        sources, values = reactions.indices[column], reactions.data[column]
        reached = lattice.destinations(change)[point[sources]]
        inside = reached >= 0
        targets = reached[inside] * width + joint[sources[inside]]
        links.append(_Links(values[inside], sources[inside], targets))
        blocked = sources[~inside]
        for bound, crosses in _bounds_crossed(lattice, lattice.counts[point[blocked]] + change):
            row = _row(values[~inside][crosses], blocked[crosses], len(point))
            edges.append(Edge(bound, row, change))
    return links, edges


def _stationary_law(
    switches: _Links, is_first: np.ndarray, states: np.ndarray
) -> np.ndarray | None:
    """At the initial counts, of the environment that has these `states`. None if not unique."""
    rates, sources, targets = (each[is_first[switches.sources]] for each in switches)
    size = states.max() + 1
    matrix = np.zeros((size, size))
    # Environments are independent, so the states of the others only repeat the same rates.
    matrix[states[sources], states[targets]] = rates
    np.fill_diagonal(matrix, 0)
    chain = Chain.on_a_line(sparse.csr_array(matrix), np.full(size, 1 / size))
    return None if chain.closed_classes().max() else limiting_law(chain, Truncation(chain))[0]


def _tabulate(
    rates: Rates, lattice: Lattice
) -> tuple[sparse.csc_array, _Links, np.ndarray, np.ndarray]:
    """Rates [state, reaction], the environments' links, `cut_off` and `is_valid`."""
    reactions, switches, flags, first = [], [], [], 0
    for moves in rates.tabulate(lattice.counts):
        is_valid = moves.is_valid[:, None]
        reactions.append(sparse.csr_array(np.where(is_valid, moves.reactions, 0)))
        rows, columns = np.nonzero(is_valid & (moves.switches > 0))
        sources = (first + rows).astype(np.int32)
        switches.append(
            (moves.switches[rows, columns], sources, sources + moves.shifts[rows, columns])
        )
        flags.append((moves.cut_off, moves.is_valid))
        first += len(is_valid)
    cut_off, is_valid = map(np.concatenate, zip(*flags, strict=True))
    joined = _Links(*map(np.concatenate, zip(*switches, strict=True)))
    return sparse.vstack(reactions).tocsc(), joined, cut_off, is_valid


def _bounds_crossed(lattice: Lattice, counts: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each bound, with the `counts` for which it is the first to be broken."""
    left = np.ones(len(counts), bool)
    for name, (lower, upper) in lattice.given.items():
        count = counts[:, lattice.species.index(name)]
        for side, limit, beyond in (
            ("lower", lower, count < lower),
            ("upper", upper, count > upper),
        ):
            if (left & beyond).any():
                yield f"the {side} bound {name}={limit}", left & beyond
                left = left & ~beyond


def _row(values: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((values, columns, [0, len(columns)]), shape=(1, size))
