"""What is known of a run before it starts. Each part is worked out once, when it is needed."""

import functools
import math
from collections.abc import Mapping

import jax
import numpy as np

from ..._jaxpr.digest import digest
from ..._jaxpr.precision import real_dtype
from ..._model.model import Model, in_working_precision, network_of, with_values
from ..._model.network import Network
from ..._stepping.offers import Outlook
from .automatic_step import Step, automatic_step
from .forecast import Forecast, forecast
from .pilot import REPLICAS, Survey, representatives, survey
from .start_lag import start_lag_error
from .time_scales import TimeScales, early_lag_error, time_scales

FAILED = "a trial of leaps met a bad rate or overflowed"
_REMEMBERED = 8


class Prospects:
    """Use it in the precision that it was made in. Two are equal if all their answers are."""

    def __init__(self, model: Model, sweep: Mapping[str, np.ndarray], times: np.ndarray) -> None:
        self.model, self.times, self._sweep = model, times, sweep
        self.network: Network = network_of(model)
        self._steps: dict[tuple[int, float, bool], Step] = {}
        inputs = jax.tree.leaves(model), sweep, times, real_dtype().name
        self._key = self.network, digest(inputs)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prospects) and self._key == other._key

    @functools.cached_property
    def _members(self) -> list[Model]:
        """Those that stand for a sweep: the extremes of each name, and the two ends."""
        sweep = self._sweep
        rows = dict.fromkeys(representatives(sweep, min(2 * len(sweep) + 2, REPLICAS)).tolist())
        return [with_values(self.model, {name: sweep[name][row] for name in sweep}) for row in rows]

    @functools.cached_property
    def _start_lag_error(self) -> float:
        first = float(self.times[self.times > 0][0])
        return max(start_lag_error(in_working_precision(each), first) for each in self._members)

    @functools.cached_property
    def forecast(self) -> Forecast:
        return forecast(self._members, float(self.times[-1]))

    @functools.cached_property
    def survey(self) -> Survey:
        return survey(self.model, self._sweep, float(self.times[-1]))

    @functools.cached_property
    def scales(self) -> TimeScales:
        """From the pilot."""
        return time_scales(self.network, self.survey, bool(self._sweep))

    @functools.cached_property
    def rough_scales(self) -> TimeScales:
        """From the forecast, which knows nothing of noise."""
        return time_scales(self.network, self.forecast.survey, bool(self._sweep))

    def step(self, order: int, accuracy: float, *, is_rough: bool = False) -> Step:
        key = order, accuracy, is_rough
        if key not in self._steps:
            scales = self.rough_scales if is_rough else self.scales
            self._steps[key] = automatic_step(
                self.network, scales, order, accuracy, self.times, is_rough=is_rough
            )
        return self._steps[key]

    def outlook(self, accuracy: float, *, is_rough: bool) -> Outlook:
        """A rough one needs no pilot, and errs in favour of leaping."""
        scales, intervals = self.rough_scales if is_rough else self.scales, self._intervals
        return Outlook(
            self.network,
            accuracy,
            *self.forecast[:4],
            lag_error=max(scales.lag_error, min(early_lag_error(scales.seen, self.times), 1)),
            fault=self._fault(scales, accuracy, is_rough),
            step_for=lambda order, aim: self.step(order, aim, is_rough=is_rough).dt,
            steps_of=lambda dt: float(np.ceil(intervals / dt - 1e-6).sum()),
        )

    @property
    def _intervals(self) -> np.ndarray:
        return np.diff(self.times, prepend=0)

    def _fault(self, scales: TimeScales, accuracy: float, is_rough: bool) -> str | None:
        for event in self.network.events:
            if event.watches_counts:
                return f"a leap would miss the moment at which the counts trigger {event.title}"
        if scales.limit:
            return scales.limit
        if self._start_lag_error > accuracy:
            return "a leap would ignore the state in which an environment starts"
        if self.step(2, accuracy, is_rough=is_rough).warnings:
            return "a rate changes with time faster than an automatic step can see"
        # Where the counts explode, a leap is the quickest way to the run's own error.
        has_failed = (self.forecast.survey if is_rough else self.survey).has_failed
        if has_failed and math.isfinite(self.forecast.reactions):
            return FAILED
        return None


def prospects_of(model: Model, sweep: Mapping[str, np.ndarray], times: np.ndarray) -> Prospects:
    """The same object as an earlier call gave for the same run, so that no call pays twice."""
    return _earliest(Prospects(model, sweep, times))


@functools.lru_cache(maxsize=_REMEMBERED)
def _earliest(prospects: Prospects) -> Prospects:
    return prospects
