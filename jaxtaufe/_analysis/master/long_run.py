"""Where a chain ends up, and how long it takes to leave.

Both come from the time spent in each state by a chain that also leaks, 1e100 times more slowly
than its fastest rate. Elimination that never subtracts resolves so small a leak. It makes every
system regular, so absorbing states and several closed classes need no treatment of their own, and
no probability is ever measured against that of a state too rare for float64.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._errors import JaxtaufeError
from .chain import Chain
from .elimination import factorise, occupation
from .truncation import Truncation

_LEAK = 1e-100
_UNSETTLED = 1e-7


class Exit(NamedTuple):
    mean: float
    probability: float
    readings: np.ndarray


def limiting_law(chain: Chain, truncation: Truncation) -> tuple[np.ndarray, np.ndarray]:
    """The law that the start tends to, and the readings of `truncation`."""
    classes = chain.closed_classes()
    is_closed, leak = classes >= 0, _leak(chain)
    time, other = _time_spent(chain, np.stack([chain.start, is_closed / is_closed.sum()]))
    law = np.where(is_closed, time, 0) * leak

    # Within a closed class, the law must have forgotten where it began.
    totals, other_totals = (np.bincount(classes + 1, each) for each in (law, other * leak))
    expected = other * leak * totals[classes + 1] / np.maximum(other_totals, 1e-300)[classes + 1]
    unsettled = abs(1 - law.sum()) + np.abs(law - expected).sum()
    # A bound on the way to absorption decides where the chain ends, so it counts too.
    readings = truncation.largest(law, np.where(is_closed, 0, time))
    if not unsettled < _UNSETTLED:
        raise _too_slow("settle", chain, truncation.concerns(truncation.largest(time)))
    return law / law.sum(), readings


def until(chain: Chain, holds: Callable[[np.ndarray], np.ndarray], species: int) -> Chain:
    """The chain that exits when `holds` for the counts, which it must not at the start."""
    counts = chain.coordinates[:, :species]
    exits, edges = chain.exits.copy(), []
    for edge in chain.edges:
        # A jump out of bounds is known to end the passage if it meets the condition.
        rates = edge.rates.copy()
        if edge.change.any():
            arrives = holds(counts[rates.indices] + edge.change)
            exits[rates.indices[arrives]] += rates.data[arrives]
            rates.data[arrives] = 0
            rates.eliminate_zeros()
        edges.append(edge._replace(rates=rates))
    before = replace(chain, exits=exits, edges=edges).only(np.flatnonzero(~holds(counts)))
    return before.only(np.sort(before.reachable()))


def exit_time(chain: Chain, truncation: Truncation) -> Exit:
    is_trapped = chain.closed_classes() >= 0
    time = _time_spent(chain, chain.start)
    free, arrivals = np.where(is_trapped, 0, time), time * chain.exits
    readings = truncation.largest(time, free)
    # A rare passage may run along the edge and yet spend next to no time there.
    readings[:-1] = np.maximum(readings, truncation.largest(arrivals))[:-1]
    if not free.sum() * _leak(chain) < _UNSETTLED:
        raise _too_slow("meet the condition", chain, truncation.concerns(readings))
    if is_trapped.any():
        return Exit(np.inf, float(arrivals.sum()), readings)
    return Exit(float(time.sum()), 1.0, readings)


def _leak(chain: Chain) -> float:
    return _LEAK * (chain.fastest or 1)


def _time_spent(chain: Chain, starts: np.ndarray) -> np.ndarray:
    plan = chain.plan(reusable=False)
    return occupation(plan, factorise(plan, chain.exits + _leak(chain)), starts)


def _too_slow(goal: str, chain: Chain, concerns: list[str]) -> JaxtaufeError:
    remedy = " ".join(concerns) or "Ask for the distribution at the times that matter to you."
    return JaxtaufeError(
        f"The model takes longer than {_UNSETTLED / _leak(chain):.0e} units of time to {goal}, "
        f"which is beyond the solver's range. {remedy}"
    )
