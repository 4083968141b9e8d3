"""Standard errors from groups of replicas, by the jackknife of Quenouille and Tukey.

A group holds whole replicas, so the errors are valid however samples are correlated in time.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .fold import Total


def with_each_left_out(total: Total, groups: int, merge: Callable[[Total, Total], Total]) -> Total:
    """From [group, …] to [case, …]. Case 0 has all groups, and case g + 1 lacks group g."""
    each = [{name: array[g] for name, array in total.items()} for g in range(groups)]
    heads = list(itertools.accumulate(each, merge))
    cases = [heads[-1]]
    if groups > 1:
        tails = list(itertools.accumulate(reversed(each), merge))[::-1]
        cases += [tails[1], *map(merge, heads[:-2], tails[2:]), heads[-2]]
    return {name: np.stack([case[name] for case in cases]) for name in total}


def influence(cases: np.ndarray) -> np.ndarray:
    """[group, …]: each group's pull on an estimate. The squares add up to its error's square."""
    groups = len(cases) - 1
    if not groups:
        return np.full(cases.shape, np.nan)
    return np.sqrt((groups - 1) / groups) * (cases[1:].mean(axis=0) - cases[1:])


def standard_error(cases: np.ndarray) -> np.ndarray:
    return np.sqrt((np.abs(influence(cases)) ** 2).sum(axis=0))


def estimate(name: str, dimensions: Any, cases: np.ndarray) -> dict[str, Any]:
    """A dataset's variables for an estimate and its standard error."""
    return {name: (dimensions, cases[0]), f"{name}_stderr": (dimensions, standard_error(cases))}
