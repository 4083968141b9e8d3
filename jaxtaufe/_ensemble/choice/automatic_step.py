"""The step for a leaping method, from an accuracy and the time scales along a pilot run."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._jaxpr.precision import real_dtype
from ..._model.formula import TIME
from ..._model.model import Model
from ..._model.network import Network
from .mean_field import halving_change, mean_rates, stoichiometry
from .pilot import Snapshot
from .time_scales import TimeScales

# With z = dt × the fastest rate, variances are off by about z/2 at first order, z²/5 at second.
_ERROR_CONSTANTS = {1: 1 / 2, 2: 1 / 5}
_TIME_GRID, _WORST_GRID_ERROR = 2**14, 0.1
# Where nothing decays, counts grow as powers of time, and this share of the run is their scale.
_SHARE_OF_RUN = 1 / 4
# An early output may raise the number of steps to the larger of these, and no further.
_MOST_STEPS_IN_ALL, _MOST_STEPS_PER_OUTPUT = 1024, 8
_MOST_TRANSIENT_STEPS, _MOST_EXCESS, _FEW_MOLECULES = 2**11, 32, 10.0


class Step(NamedTuple):
    dt: float
    warnings: tuple[str, ...] = ()


def automatic_step(
    network: Network,
    scales: TimeScales,
    order: int,
    accuracy: float,
    times: np.ndarray,
    *,
    is_rough: bool = False,
) -> Step:
    """For a method of this `order`. A rough step leaves out the one rule that must compile."""
    t_end, seen, warnings = float(times[-1]), scales.seen, []
    share = (accuracy / _ERROR_CONSTANTS[order]) ** (1 / order)
    dt = share * min(scales.population, _SHARE_OF_RUN * t_end)
    if any(event.watches_counts for event in network.events):
        # A trigger is seen half a step late, which is an error of first order.
        fastest = max(1 / scales.population, seen.growth.max(), 1 / t_end)
        dt = min(dt, accuracy / _ERROR_CONSTANTS[1] / fastest)
    if not is_rough:
        dt = _step_for_transients(network, seen, order, accuracy, dt, t_end)
    dt = min(dt, _step_for_first_molecules(network, seen, share, times))
    if pace := _pace_of_running_out(network, seen):
        dt = min(dt, accuracy / _ERROR_CONSTANTS[1] / pace)
    # A grid that is out of step with round times cannot alias a periodic rate.
    spacing = t_end / (_TIME_GRID + math.pi / 10)
    window = _window_for_time_dependence(network, scales, accuracy, spacing)
    if window == 0:
        warnings.append(
            f"A rate changes with time faster than the automatic step can see, within "
            f"{spacing:.2g}. Give a dt that resolves it."
        )
    return Step(round_down(min(dt, (window or 1) * spacing)), tuple(warnings))


def round_down(dt: float) -> float:
    """Two digits read well, and rounding errors in the pilot seldom change them."""
    unit = 10.0 ** (math.floor(math.log10(dt)) - 1)
    return float(f"{math.floor(dt / unit + 1e-6) * unit:.2g}")


def _step_for_first_molecules(
    network: Network, seen: Snapshot, share: float, times: np.ndarray
) -> float:
    """An empty pool whose inflow starts at zero has no time scale but that of the first output.

    After n steps of second order, its variance is up to 1/(2n²) too large.
    """
    counts = np.stack(seen.counts, axis=-1)
    parameters, t = jax.tree.map(lambda x: x[0], (seen.parameters, seen.t))
    inflows = mean_rates(network, parameters, counts[0], t) @ np.maximum(stoichiometry(network), 0)
    is_filled = ((counts > 0) & (counts[0] == 0) & (inflows == 0)).any(axis=(1, 2))
    if not is_filled.any():
        return math.inf
    first = times[times > seen.t[is_filled.argmax() - 1, 0]].min(initial=times[-1])
    most_steps = max(_MOST_STEPS_IN_ALL, _MOST_STEPS_PER_OUTPUT * len(times))
    return float(max(math.sqrt(2 * _ERROR_CONSTANTS[2]) * share * first, times[-1] / most_steps))


def _pace_of_running_out(network: Network, seen: Snapshot) -> float:
    """The largest rate at which a catalyst's last molecule goes, times that molecule's weight.

    What it made after it was gone is only taken back once the next one comes. Until then that is
    an error of first order, which matters if many replicas wait and few molecules came before.
    """
    counts, changes = np.stack(seen.counts, axis=-1), stoichiometry(network)
    peaks = np.maximum.accumulate(counts, axis=0)
    is_gone = (counts == 0) & (peaks > 0)
    weights = (is_gone.mean(axis=1) / np.maximum(peaks.mean(axis=1), 1)).max(axis=0)
    if not (species := np.flatnonzero(weights)).size:
        return 0.0
    firsts = is_gone.reshape(seen.t.size, -1)[:, species].argmax(axis=0)
    where = np.unravel_index(np.tile(firsts, 2), seen.t.shape)
    points = counts[where]
    points[np.arange(len(species)), species] = 1
    parameters, t = jax.tree.map(lambda x: x[where], (seen.parameters, seen.t))
    with_one, without = np.split(np.nan_to_num(mean_rates(network, parameters, points, t)), 2)
    takes = changes.T[species] < 0
    is_catalyst = ((without < with_one / 2) & ~takes).any(axis=1)
    return float(((with_one * takes).sum(axis=1) * weights[species] * is_catalyst).max())


def _window_for_time_dependence(
    network: Network, scales: TimeScales, accuracy: float, spacing: float
) -> float:
    """The most points of the grid over which every rate's average is close to its middle value.

    The errors are summed over as long as the population remembers, so that a pulse is not lost
    among the events of a long run.
    """
    readers: list[Any] = [*network.channels, *network.environments]
    if not any(TIME in each.reads for each in readers):
        return math.inf
    memory = int(np.clip(scales.population / spacing, _TIME_GRID // 128, _TIME_GRID // 2))
    t, seen, windows = (np.arange(_TIME_GRID) + 0.5) * spacing, scales.seen, []
    counts = np.maximum(np.stack(seen.counts, axis=-1).max(axis=0), 1)
    for replica in range(4):
        own = tuple(x[-1:, replica] for x in seen.parameters)
        rates = np.nan_to_num(mean_rates(network, own, np.tile(counts[replica], (len(t), 1)), t))
        windows.append(_longest_window(rates[:, np.ptp(rates, axis=0) > 0], memory, accuracy / 2))
    return min(windows)


def _longest_window(rates: np.ndarray, memory: int, tolerance: float) -> float:
    """In grid points, for `rates[point, reaction]`, or zero if the grid is too coarse to tell."""
    sums, window = _running_sums(rates), 0.0
    most_events = (sums[memory:] - sums[:-memory]).max(axis=0)
    for reach in np.unique(np.geomspace(1, _TIME_GRID // 8, 40).astype(int)):
        size = 2 * reach + 1
        errors = _running_sums(abs((sums[size:] - sums[:-size]) / size - rates[reach:-reach]))
        error = ((errors[memory:] - errors[:-memory]) / most_events).max(initial=0)
        if error > tolerance:
            # At a jump, the error falls in proportion to the window.
            return window or (size * tolerance / error if error < _WORST_GRID_ERROR else 0)
        window = size
    return window


def _running_sums(values: np.ndarray) -> np.ndarray:
    return np.cumsum(np.pad(values, ((1, 0), (0, 0))), axis=0)


def _step_for_transients(
    network: Network, seen: Snapshot, order: int, accuracy: float, dt: float, t_end: float
) -> float:
    """Shorten `dt` where errors add up, as in long growth or decay, by the rate equations.

    Noise makes an ensemble forget a phase that the equations keep, so the refinement is limited.
    """
    starts = np.stack(seen.counts, axis=-1)[0].astype(real_dtype())
    model = Model.tree_unflatten(network, (tuple(x[0] for x in seen.parameters), ()))
    steps = np.int32(min(math.ceil(t_end / dt), _MOST_TRANSIENT_STEPS))
    length = np.asarray(dt, real_dtype())
    change = halving_change(model, starts, length, steps, order, _FEW_MOLECULES)
    # A variance has up to three times the error of its mean.
    excess = 3 * float(change) / (1 - 2.0**-order) / accuracy
    return dt / float(np.clip(excess, 1, _MOST_EXCESS)) ** (1 / order)
