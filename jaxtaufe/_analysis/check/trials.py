"""The timed runs that a check compares."""

import itertools
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._errors import JaxtaufeWarning
from ..._model.model import Model
from ..._stepping.method import Method
from ..simulate.simulate import simulate

# One size for every run, so that each method compiles once.
_CHUNK = 256
_GROWTH = 4


def quietly() -> AbstractContextManager[object]:
    """Hold back our warnings, which the verdict reports."""
    return warnings.catch_warnings(action="ignore", category=JaxtaufeWarning)


class Trial(NamedTuple):
    times: np.ndarray
    counts: np.ndarray
    """[replica, time, species]"""
    seconds: float
    """Without compilation."""
    tallies: Mapping[str, float]
    concerns: tuple[str, ...]

    @property
    def cost(self) -> float:
        """Seconds for one replica and one unit of time."""
        return self.seconds / len(self.counts) / self.times[-1]


@dataclass
class TimedRuns:
    """Runs one model, each time on a new seed, so that all samples are independent."""

    model: Model
    dtype: str
    progress: bool | None
    seeds: Iterator[int]

    @classmethod
    def of(cls, model: Model, seed: int, dtype: str, progress: bool | None) -> "TimedRuns":
        return cls(model, dtype, progress, (each % 2**64 for each in itertools.count(seed)))

    def run(self, method: Method, dt: float | None, times: np.ndarray, replicas: int) -> Trial:
        self._timed(method, dt, times[:1] * 1e-9, _CHUNK, 0)
        return self._timed(method, dt, times, replicas, next(self.seeds))

    def run_within(
        self, seconds: float, method: Method, times: np.ndarray, replicas: int
    ) -> Trial | None:
        """As many replicas as the time allows, or else a few to as many of `times` as it allows."""
        batch = min(_CHUNK, replicas)
        self._timed(method, None, times[:1] * 1e-9, _CHUNK, 0)
        deadline = time.perf_counter() + seconds

        # The cost may change along the way, so no run goes far beyond the last.
        horizon, seed = times[0] / _GROWTH**6, next(self.seeds)
        while True:
            reached = times[times <= horizon]
            outputs = reached if reached.size else np.array([horizon])
            last = self._timed(method, None, outputs, batch, seed)
            trial = last if reached.size else None
            affordable = (deadline - time.perf_counter()) / (last.cost * batch)
            if horizon >= times[-1] or affordable < 2 * horizon:
                break
            horizon = min(_GROWTH * horizon, affordable)
            if horizon > times[-1] / 2 and affordable > times[-1]:
                horizon = times[-1]
        if trial is None:
            return None

        parts = [trial]
        while (missing := replicas - sum(len(part.counts) for part in parts)) > 0:
            affordable = (deadline - time.perf_counter()) / (parts[-1].cost * trial.times[-1])
            size = min(missing, int(affordable // _CHUNK) * _CHUNK, _GROWTH * len(parts[-1].counts))
            if size <= 0:
                break
            parts.append(self._timed(method, None, trial.times, size, next(self.seeds)))
        counts = np.concatenate([part.counts for part in parts])
        return trial._replace(counts=counts, seconds=sum(part.seconds for part in parts))

    def _timed(
        self, method: Method, dt: float | None, times: np.ndarray, replicas: int, seed: int
    ) -> Trial:
        began = time.perf_counter()
        with quietly():
            run = simulate(
                self.model,
                times,
                replicas,
                seed,
                method,
                dt,
                dtype=self.dtype,
                progress=self.progress,
                chunk_size=_CHUNK,
            )
        return Trial(times, run.counts, time.perf_counter() - began, run.diagnostics, run.warnings)
