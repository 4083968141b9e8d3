"""How fast the population and its environment are, from one replica's moments."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence

import jax.numpy as jnp
from jax import Array, lax

from .._averaging.moments import RateMoments
from .._jaxpr.precision import real
from .._jaxpr.rows import weighted_sums
from .._model.formula import Values
from .._model.network import Network
from .leaping import FREQUENT

_TINY = 1e-30
# The lag error is a cautious estimate, so it may be this many times the accuracy.
LAG_ALLOWANCE = 2
# Beyond this, a slow environment is an error and not a warning.
WORST_LAG_ERROR = 0.15
FOLLOW_THE_ENVIRONMENT = (
    "a method that follows the environment: 'gillespie' for a discrete one, 'gade' or 'lewis' for "
    "a continuous one"
)


def flows(network: Network, means: Sequence[Array], sign: int) -> dict[str, Array]:
    """The molecules per unit time that each species gains (`sign` 1) or loses (`sign` -1)."""
    steps: dict[str, dict[int, int]] = {}
    for r, channel in enumerate(network.channels):
        for species, step in channel.change.items():
            if sign * step > 0:
                steps.setdefault(species, {})[r] = abs(step)
    return dict(zip(steps, weighted_sums(means, list(steps.values())), strict=True))


def turnovers(network: Network, values: Values, means: Sequence[Array]) -> dict[str, Array]:
    """The rate at which one molecule is consumed, for each species that is."""
    return {
        species: flow / jnp.maximum(values[species], 1)
        for species, flow in flows(network, means, -1).items()
    }


def fastest_turnover(network: Network, values: Values, means: Sequence[Array]) -> Array:
    return largest(turnovers(network, values, means).values())


def environment_times(moments: RateMoments, window: Array) -> dict[int, Array]:
    """How long each noisy rate takes to average out, from its asymptotic moments over `window`.

    That is its correlation time, or the wait between bursts if it comes in rare ones.
    """
    return {
        r: moments.covariance(r, r)
        * (window / 2)
        / jnp.maximum(jnp.minimum(variance, moments.means[r] ** 2), _TINY)
        for r, variance in moments.variances.items()
    }


def weighted_lags(moments: RateMoments, window: Array) -> dict[int, Array]:
    """Each of `environment_times`, times the environment's share of that reaction's noise."""
    lags = {}
    for r, time in environment_times(moments, window).items():
        noise = moments.covariance(r, r) * window
        lags[r] = time * (noise / (noise + 2 * moments.means[r] + _TINY))
    return lags


def lag_error(
    network: Network,
    values: Values,
    moments: RateMoments,
    window: Array,
    age: Array | float = math.inf,
) -> Array:
    """An estimate of the relative error in variances that no step removes, at most one.

    White noise in place of the environment overstates the environment's share of a variance by
    about the ratio of the environment's time to the molecules' lifetime, or to the `age` of
    the run if that is shorter.
    """
    speeds = turnovers(network, values, moments.means)
    errors = []
    for r, lag in weighted_lags(moments, window).items():
        speed = largest(speeds[name] for name in network.channels[r].change if name in speeds)
        errors.append(lag * jnp.maximum(speed, 1 / age))
    return lax.stop_gradient(jnp.minimum(largest(errors), 1))


def largest(values: Iterable[Array]) -> Array:
    listed = list(values)
    return functools.reduce(jnp.maximum, listed) if listed else real(0)


def time_scale_concerns(tallies: Mapping[str, float], accuracy: float) -> list[str]:
    steps, found = max(tallies["steps"], 1), []
    if (error := tallies.get("lag_error", 0) / steps) > LAG_ALLOWANCE * accuracy:
        found.append(
            f"The environment is too slow for τFE: whatever the step, variances may be off by "
            f"{error:.0%} or so. Use {FOLLOW_THE_ENVIRONMENT}."
        )
    if (long := tallies.get("long_steps", 0) / steps) > FREQUENT:
        found.append(
            f"dt is too large: {long:.0%} of steps were longer than the lifetime of a molecule. "
            "Use a smaller dt."
        )
    return found
