"""How fast a model changes in the states that a pilot or a forecast saw, and near them."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._model.network import Network
from .limits import passed_limit
from .mean_field import mean_rates, stoichiometry
from .pilot import Snapshot, Survey

# Probes reach this many times as far from the mean as the pilot did, but stay near their counts.
_REACH, _LARGEST_MOVE = 2.5, 0.25
# Each probe takes every rate for every species, so a huge network gets few.
_MOST_RATES = 6e6


class TimeScales(NamedTuple):
    population: float
    """The shortest time in which counts relax, or a molecule is consumed."""
    environment: float
    """The longest time that a rate typically takes to average out."""
    lag_error: float
    """The estimated relative error in variances that no step removes."""
    limit: str | None
    """A limit to a count that only a rate keeps, and that a leap would overshoot."""
    seen: Snapshot


class _Probes(NamedTuple):
    """Pairs of states, a width of Poisson noise above and below some centres in each species."""

    counts: np.ndarray
    """[side, centre, species that is moved]: the count of that species."""
    rates: np.ndarray
    """[side, centre, species that is moved, reaction]"""


def time_scales(network: Network, survey: Survey, is_swept: bool) -> TimeScales:
    seen, turnover, has_failed = survey
    if has_failed:
        # The run itself will say what went wrong, and should not crawl on its way there.
        seen, turnover = jax.tree.map(lambda x: x[:1], seen), 0.0
    probes = _probes(network, seen)
    fastest = max(turnover, _fastest_relaxation(network, probes))
    spans = np.diff(seen.t[:, 0], append=seen.t[-1, 0]) + 1e-30
    typical: Any = np.max if is_swept else np.mean
    lag, environment = (
        float(typical(np.average(np.nan_to_num(x), axis=0, weights=spans)))
        for x in (seen.lag_error, seen.environment_time)
    )
    population = 1 / fastest if fastest > 0 else math.inf
    return TimeScales(population, environment, lag, passed_limit(network, *probes), seen)


def early_lag_error(seen: Snapshot, times: np.ndarray) -> float:
    """The lag error at the first output, which is larger the younger the run is."""
    first = times[times > 0][0]
    so_far = seen.early_lag[: max(np.searchsorted(seen.t[:, 0], first), 1)]
    return float(np.nan_to_num(so_far[-1]).mean() / first)


def _probes(network: Network, seen: Snapshot) -> _Probes:
    """Rare events start from the tails, so the states are stretched to reach those."""
    species = len(network.species)
    counts = np.stack(seen.counts, axis=-1).astype(np.float64)
    rng = np.random.default_rng(0)
    probes = int(np.clip(2e5 / species**2, 32, 1024))
    probes = int(np.clip(_MOST_RATES / species / len(network.channels), 2, probes))
    snapshot, replica = (rng.integers(size, size=probes) for size in seen.t.shape)
    snapshot[0] = 0
    centres = counts[snapshot, replica]
    moves = (centres - counts.mean(axis=1)[snapshot]) * rng.uniform(0, _REACH - 1, (probes, 1))
    centres += np.trunc(np.clip(moves, -_LARGEST_MOVE * centres, _LARGEST_MOVE * centres))

    offsets = np.maximum(np.floor(np.sqrt(centres)), 1)[:, :, None] * np.eye(species)
    points = np.maximum(centres[:, None] + np.stack([offsets, -offsets]), 0)
    own = np.broadcast_to(np.arange(probes)[:, None], points.shape[:-1]).ravel()
    parameters, t = jax.tree.map(lambda x: x[snapshot, replica][own], (seen.parameters, seen.t))
    rates = mean_rates(network, parameters, points.reshape(-1, species), t)
    return _Probes(points.diagonal(axis1=2, axis2=3), rates.reshape(2, probes, species, -1))


def _fastest_relaxation(network: Network, probes: _Probes) -> float:
    """The largest rate at which a disturbance decays, grows or turns.

    Slopes are taken across the width of Poisson noise, so that a threshold counts as steep and
    not as flat.
    """
    (above, below), widths = probes.rates, probes.counts[0] - probes.counts[1]
    slopes = (above - below) @ stoichiometry(network) / widths[..., None]
    valid = slopes[np.isfinite(slopes).all(axis=(1, 2))]
    return float(np.abs(np.linalg.eigvals(valid)).max(initial=0))
