"""From runs to each replica's own estimate of each derivative."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._arguments import DevicesLike, positive_number
from ..._ensemble.host.progress import progress_bar
from ..._ensemble.job import Job
from ..._errors import JaxtaufeError, SimulationError, unknown_name
from ..._jaxpr.precision import real
from ..._model.model import Model, in_working_precision, network_of, parameter_values, with_values
from . import blind_spots
from .differences import RELATIVE_SHIFT, shifted, smooth_initial, stencil
from .estimators import (
    check_estimator,
    covariance_terms,
    coverage,
    estimator_concerns,
    mean_slopes,
    variance_slopes,
)
from .forward import ForwardMode
from .observable import Observable
from .runs import Readings, run

# A parameter or an initial count, and a position among its entries.
Entry = tuple[str, int]

_OFTEN_STRANDED = 0.05
# Above this, the slopes on the two sides of a difference are a factor of two apart.
_MOST_BEND = 2 / 3


class ReplicaEstimates(NamedTuple):
    """Each is [replica, entry of the observable], and its mean over replicas is an estimate.

    Its spread gives the standard error, since the noise of the ensemble's own mean is in it.
    """

    of_mean: np.ndarray
    of_variance: np.ndarray


class _Difference(NamedTuple):
    values: list[np.ndarray]
    weights: np.ndarray


def checked_names(model: Model, wrt: str | Sequence[str] | None) -> tuple[str, ...]:
    """The parameters and species that `wrt` names. By default, all parameters that can change."""
    if wrt is None:
        wrt = [name for name in model.parameters if name not in network_of(model).pinned]
    names = [wrt] if isinstance(wrt, str) else wrt
    if not isinstance(names, Sequence | np.ndarray | Mapping | type({}.keys())) or not len(names):
        raise JaxtaufeError(f"Name one parameter or more, as in ['k', 'lam'], not {wrt!r}.")
    known = {**model.parameters, **model.initial}
    for name in names:
        if not isinstance(name, str) or name not in (*known, *model.outputs):
            raise unknown_name("parameter or species", name, known)
        # This refuses what cannot be set.
        jax.eval_shape(lambda x, n=name: with_values(model, {n: x}), real(known.get(name, 0)))
    return tuple(dict.fromkeys(map(str, names)))


class Derivatives:
    """The runs behind the derivatives by `wrt`. Make it inside the job's precision.

    Attributes:
        values: The observable, as [replica, entry].
        estimators: The one that served for each name.
        concerns: What to warn about.
    """

    def __init__(
        self,
        job: Job,
        observable: Observable,
        wrt: Sequence[str],
        estimator: str,
        *,
        shift: float | Mapping[str, float] = RELATIVE_SHIFT,
        progress: bool | None = False,
        devices: DevicesLike = None,
    ) -> None:
        self._job, self._observable, self._devices = job, observable, devices
        self._model = model = in_working_precision(job.model)
        network = network_of(model)
        check_estimator(estimator, job.method, network, observable)
        self._chains = {name: _chain(model, name) for name in wrt}
        moved = list(dict.fromkeys(leaf for chain in self._chains.values() for leaf in chain))
        self._sizes = _difference_sizes(model, shift)
        self._hidden = blind_spots.hidden_parameters(network, observable)
        covered = coverage(estimator, network, observable, moved)
        carried = covered.carried

        forward = ForwardMode.of(job.method, estimator, network, carried) if carried else None
        self._readings, visited, concerns = run(
            job, observable, forward, progress=progress if carried else False, devices=devices
        )
        self.values, self.concerns = self._readings.values, list(concerns)
        self._columns = {entry: i for i, entry in enumerate(_entries(model, carried))}
        sides = blind_spots.edges(model, job.method, job.schedule.times, visited).sides
        self._sides = dict(zip(model.parameters, map(np.ravel, sides), strict=True))
        covered = covered._replace(unseen=covered.unseen | self._leave_out_unseen())
        self.concerns += estimator_concerns(estimator, network, covered)
        self.concerns += _small_count_concerns(model, self._readings)

        self._differences: dict[Entry, _Difference] = {}
        pending = [entry for entry in _entries(model, moved) if entry not in self._columns]
        with progress_bar(f"{model.name}, coupled", progress if pending else False) as add_share:
            for entry in pending:
                self._take_difference(entry, lambda share: add_share(share / 2 / len(pending)))
        differenced = {name for name, _ in pending}
        self.estimators = {
            name: "coupled" if differenced & set(chain) else estimator
            for name, chain in self._chains.items()
        }

    def samples(self, name: str, replicas: slice = slice(None)) -> Iterator[ReplicaEstimates]:
        """For each entry of `name`, from these `replicas` alone."""
        chain = self._chains[name]
        values = self.values[replicas].astype(np.float64)
        for position in range(next(iter(chain.values())).shape[1]):
            of_mean, of_variance = np.zeros_like(values), np.zeros_like(values)
            for leaf, slopes in chain.items():
                for row in np.flatnonzero(slopes[:, position]):
                    first, second = self._sample((leaf, int(row)), replicas, values)
                    of_mean += slopes[row, position] * first
                    of_variance += slopes[row, position] * second
            yield ReplicaEstimates(of_mean, of_variance)

    def _sample(self, entry: Entry, replicas: slice, values: np.ndarray) -> ReplicaEstimates:
        if entry in self._differences:
            of_mean, of_variance = np.zeros_like(values), np.zeros_like(values)
            squares = covariance_terms(values, values)
            for moved, weight in zip(*self._differences[entry], strict=True):
                other = moved[replicas].astype(np.float64)
                of_mean += weight * (other - values)
                of_variance += weight * (covariance_terms(other, other) - squares)
            return ReplicaEstimates(of_mean, of_variance)
        slopes, scores = (
            None if each is None else each[replicas, :, self._columns[entry]].astype(np.float64)
            for each in (self._readings.slopes, self._readings.scores)
        )
        if scores is not None:
            scores = scores[:, np.unique(self._observable.horizons, return_inverse=True)[1]]
        terms = values, np.zeros_like(values) if slopes is None else slopes, scores
        return ReplicaEstimates(mean_slopes(*terms), variance_slopes(*terms))

    def _leave_out_unseen(self) -> dict[str, str]:
        """Drop the entries that the run shows to need a difference, and give the reasons."""
        reasons = {}
        for (name, position), column in list(self._columns.items()):
            carried = [x[..., column] for x in self._readings[1:3] if x is not None]
            if self._sides[name][position]:
                reasons[name] = "a rate that it would raise is exactly zero"
            elif not all(np.isfinite(each).all() for each in carried):
                reasons[name] = "a slope on some paths is infinite or undefined"
            else:
                continue
            del self._columns[name, position]
        return reasons

    def _take_difference(self, entry: Entry, on_chunk: Callable[[float], None]) -> None:
        (name, position), model = entry, self._model
        value = np.ravel({**model.parameters, **model.initial}[name])[position]
        side = self._sides[name][position] if name in self._sides else 0
        size = np.ravel(self._sizes[name])[position]
        found = stencil(value, side, size, is_count=name in model.species)
        offsets, weights = (np.asarray(each, np.float64) for each in found)
        values = []
        for offset in offsets:
            job = replace(self._job, model=_moved(model, entry, offset))
            try:
                outcome = run(job, self._observable, on_chunk=on_chunk, devices=self._devices)
            except SimulationError as error:
                raise type(error)(
                    f"With {name}={value + offset:.6g}, which its difference needs: {error}"
                ) from None
            values.append(outcome.readings.values)
        self._differences[entry] = _Difference(values, weights)

        changes = [each - self.values.astype(np.float64) for each in values]
        remedy = f"as in shift={{{name!r}: …}}"
        if name in self._hidden and not np.any(changes):
            self.concerns.append(
                f"Changing {name!r} by {abs(offsets[1]):.3g} changed no replica, but it acts in "
                f"jumps through {self._hidden[name]}. For the slope across them give a larger "
                f"shift, {remedy}."
            )
        elif _is_bent(changes[0] / offsets[0], changes[1] / offsets[1]):
            self.concerns.append(
                f"The response to {name!r} is far from straight over a change of "
                f"{abs(offsets[1]):.3g}, so its difference may be far from the derivative. Give "
                f"a smaller shift, {remedy}."
            )


def _is_bent(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two slopes [replica, entry] surely differ by a large share of their size."""
    gap = second - first
    sure = np.abs(gap.mean(0)) - 4 * gap.std(0) / math.sqrt(len(gap))
    scale = np.abs(first + second).mean(0) / 2
    return bool((sure > _MOST_BEND * scale).any())


def _small_count_concerns(model: Model, readings: Readings) -> list[str]:
    if readings.stranded is None:
        return []
    shares = readings.stranded.mean(axis=0)
    if shares.max() <= _OFTEN_STRANDED:
        return []
    return [
        f"The count of {model.species[shares.argmax()]!r} was zero at {shares.max():.0%} of "
        "outputs, and estimator 'pathwise' is biased at such small counts. Use 'score'."
    ]


def _entries(model: Model, names: Sequence[str]) -> list[Entry]:
    shapes = network_of(model).parameter_shapes
    return [(name, i) for name in names for i in range(math.prod(shapes.get(name, ())))]


def _chain(model: Model, name: str) -> dict[str, np.ndarray]:
    """The slopes [entry, entry of `name`] of all that follows `name`, which includes itself."""
    value = real({**model.parameters, **model.initial}[name])
    if not any(name in link.reads for link in network_of(model).links.values()):
        return {name: np.eye(value.size)}

    def leaves(value: jax.Array) -> list[jax.Array]:
        moved = with_values(model, {name: value})
        return [*map(real, parameter_values(moved)), *smooth_initial(moved)]

    slopes = zip([*model.parameters, *model.species], jax.jacfwd(leaves)(value), strict=True)
    return {
        leaf: np.asarray(slope, np.float64).reshape(-1, value.size)
        for leaf, slope in slopes
        if np.any(slope)
    }


def _moved(model: Model, entry: Entry, offset: float) -> Model:
    name, position = entry
    amount = np.zeros(np.shape({**model.parameters, **model.initial}[name]))
    amount.flat[position] = offset
    return in_working_precision(
        shifted(model, {name: amount if name in model.species else real(amount)})
    )


def _difference_sizes(model: Model, shift: float | Mapping[str, float]) -> dict[str, Any]:
    """`shift` is a share of each value, or a mapping of absolute shifts."""
    values, given = (
        {**model.parameters, **model.initial},
        shift if isinstance(shift, Mapping) else {},
    )
    share = RELATIVE_SHIFT if isinstance(shift, Mapping) else positive_number("shift", shift)
    if not 1e-5 <= share < 0.5:
        raise JaxtaufeError(
            f"shift is a share of each value, from 1e-5 to below 0.5, not {shift!r}. For absolute "
            "shifts give a mapping, as in {'k': 2.5}."
        )
    sizes = {name: np.where(x == 0, 1, np.abs(x)) * share for name, x in values.items()}
    for name, size in given.items():
        if name not in values:
            raise unknown_name("parameter or species", name, values)
        size = positive_number(f"The shift of {name!r}", size)
        if np.any(real(values[name]) + size / 16 == real(values[name])):
            raise JaxtaufeError(f"The shift of {name!r} is lost in rounding. Give a larger one.")
        sizes[name] = np.full(np.shape(values[name]), size)
    return sizes
