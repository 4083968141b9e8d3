"""The moments of all of a model's rates, put together from those of its environments."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._environments.ornstein_uhlenbeck import NUDGE
from .._jaxpr.arithmetic import total
from .._jaxpr.checks import Checks
from .._jaxpr.fusion import once
from .._jaxpr.precision import real
from .._model.environment import Window
from .._model.formula import Values
from .._model.network import Network
from .drift import rate_drifts as rate_drifts
from .expansion import HERE, MEAN, Expansion, add_to, expand
from .noise import Source, sources
from .structure import noise_structure


class RateMoments:
    """The mean of every rate over one step, and the noise of those that read an environment."""

    def __init__(self, means: list[Array]) -> None:
        self.means = means
        self.blocks: list[list[dict[int, Array]]] = []
        """For each independent source of noise, sparse columns {reaction: entry} of a factor."""
        self.variances: dict[int, Array] = {}
        """Of each noisy rate at one instant, before any averaging."""
        self.cut_offs: dict[int, Array] = {}
        """The probability that a continuous environment makes each of its rates negative."""

    @property
    def columns(self) -> list[dict[int, Array]]:
        return [column for block in self.blocks for column in block]

    @property
    def cut_off(self) -> Array | None:
        return functools.reduce(jnp.maximum, self.cut_offs.values()) if self.cut_offs else None

    def covariance(self, first: int, second: int) -> Array:
        return total(
            column[first] * column[second]
            for column in self.columns
            if first in column and second in column
        )


def average_rates(
    network: Network, values: Values, dt: Array, window: Window | None, checks: Checks
) -> RateMoments:
    """With no `window`, it is the paper's: finite where only continuous environments act."""

    def entries(source: Source) -> dict[Any, Array]:
        return {
            (k, source.members[row]): entry
            for k, column in enumerate(source.columns())
            for row, entry in column.items()
        }

    moments, noise = _average(network, values, dt, window, checks, entries)
    for block in noise.values():
        columns: dict[int, dict[int, Array]] = {}
        for (k, r), entry in block.items():
            columns.setdefault(k, {})[r] = once(entry)
        moments.blocks.append(list(columns.values()))
    for r in moments.variances:
        moments.means[r] = once(moments.means[r])
    return moments


def rate_covariance(
    network: Network, values: Values, dt: Array, window: Window | None, checks: Checks
) -> tuple[RateMoments, Array]:
    """The moments with the covariance as a matrix, whose gradient a singular factor would lose."""

    def matrix(source: Source) -> dict[Any, Array]:
        return {tuple(source.members): source.covariance()}

    moments, noise = _average(network, values, dt, window, checks, matrix)
    covariance = real(jnp.zeros((len(moments.means),) * 2))
    for block in noise.values():
        for members, part in block.items():
            covariance = covariance.at[np.ix_(members, members)].add(part)
    return moments, (covariance + covariance.T) / 2


def _average(
    network: Network,
    values: Values,
    dt: Array,
    window: Window | None,
    checks: Checks,
    describe: Callable[[Source], dict[Any, Array]],
) -> tuple[RateMoments, dict[Any, dict[Any, Array]]]:
    """The moments without their noise, and what `describe` makes of each source of noise."""

    def use(members: list[int], expansion: Expansion) -> dict[Any, Array]:
        results: dict[Any, Array] = {}
        for r in members:
            names = expansion.plan.readers[r].discrete
            means = {states: {MEAN: x[MEAN]} for states, x in expansion.series[r, HERE].items()}
            results["mean", r] = expansion.marginal(means, names, ())[()][MEAN]  # type: ignore[arg-type]
            if r in expansion.cut_off:
                results["cut", r] = expansion.marginal(expansion.cut_off[r], names, ())[()][MEAN]
        for key, source in sources(expansion, members, dt, window).items():
            variances = zip(source.members, source.variances(), strict=True)
            add_to(results, {("variance", r): variance for r, variance in variances})
            results |= {("noise", (key, at)): x for at, x in describe(source).items()}
        return results

    plan, moments = noise_structure(network), RateMoments([real(0)] * len(network.channels))
    noise: dict[Any, dict[Any, Array]] = {}
    targets: dict[str, Any] = {
        "mean": moments.means,
        "variance": moments.variances,
        "cut": moments.cut_offs,
    }
    for members in plan.clusters:
        moments.variances |= dict.fromkeys(members, real(0))
        finish = functools.partial(use, members)
        results = expand(network, {HERE: members}, {HERE: {**values, NUDGE: 0}}, checks, finish)
        for kind, where in sorted(results):
            if kind == "noise":
                noise.setdefault(where[0], {})[where[1]] = results[kind, where]
            else:
                targets[kind][where] = results[kind, where]
    for r, channel in enumerate(network.channels):
        if r not in plan.readers:
            moments.means[r] = channel.rate(values)
            checks.require_rate(moments.means[r], channel.title)
    return moments, noise
