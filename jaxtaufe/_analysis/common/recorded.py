"""What results with a row for each replica share, whether they were just run or were opened."""

import functools
import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._ensemble.job import Job
from ..._storage.recipe import Recipe, make_recipe, plan_record, to_attributes
from .method_used import MethodUsed
from .time_course import headline


@dataclass(frozen=True, eq=False)
class StoredJob:
    """What a file keeps of a job."""

    recipe: Recipe
    sweep: Mapping[str, np.ndarray]
    labels: Mapping[str, Sequence[Hashable]]


class Recorded(MethodUsed):
    counts: np.ndarray
    diagnostics: Mapping[str, float]
    warnings: tuple[str, ...]
    _job: Job | StoredJob

    @property
    def replicas(self) -> int:
        return len(self.counts)

    @property
    def species(self) -> tuple[str, ...]:
        job = self._job
        return job.model.species if isinstance(job, Job) else tuple(job.recipe["model"]["species"])

    @property
    def seed(self) -> int:
        """The seed that was given, or the one that was chosen."""
        return self._job.seed if isinstance(self._job, Job) else self._job.recipe["seed"]

    @property
    def _plan(self) -> Recipe:
        return plan_record(self._job.plan) if isinstance(self._job, Job) else self._job.recipe

    @property
    def sweep(self) -> Mapping[str, np.ndarray]:
        """The values that differ between replicas, each as [replica, …]."""
        return self._job.sweep

    @functools.cached_property
    def _recipe(self) -> Recipe:
        return make_recipe(self._job) if isinstance(self._job, Job) else self._job.recipe

    @property
    def _headline(self) -> str:
        job = self._job
        name = job.model.name if isinstance(job, Job) else job.recipe["model"]["name"]
        swept = f", pooled over a sweep of {', '.join(self.sweep)}" if self.sweep else ""
        return headline(name, self.replicas, self._plan, self.seed) + swept

    def _coordinates(self, **axes: np.ndarray) -> dict[str, Any]:
        """Of its dataset, with any further `axes`."""
        coordinates: dict[str, Any] = {"replica": np.arange(self.replicas), **axes}
        coordinates["species"] = list(self.species)
        for name, values in self.sweep.items():
            own = [f"axis{axis}_{name}" for axis in range(values.ndim - 1)]
            coordinates[f"sweep_{name}"] = (("replica", *own), values)
        return coordinates

    def _attributes(self) -> dict[str, Any]:
        return {
            **to_attributes(self._recipe),
            "warnings": json.dumps(self.warnings),
            "diagnostics": json.dumps({name: float(x) for name, x in self.diagnostics.items()}),
        }
