"""`Run`: the paths of an ensemble, with all that is needed to repeat it."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arguments import AxesLike, whole_number
from ..._ensemble.job import Job
from ..._errors import unknown_name
from ..._model.model import Model, network_of
from ..common.recorded import Recorded, StoredJob
from ..common.time_course import TimeCourse

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from ..._storage.paths import PathLike

SAMPLE_PATHS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Run(Recorded):
    """The paths that `simulate` gives. `run["X"]` is one species or output, as [replica, time].

    Attributes:
        counts: Integers, as [replica, time, species].
        diagnostics: Totals over all replicas, such as "steps" and "limited_steps".
        warnings: The text of each warning that the run gave.
        outputs: Quantities that the model derives from the counts, each as [replica, time].
    """

    counts: np.ndarray
    _states: Mapping[str, np.ndarray]
    """Recorded environments. A discrete one is given by the numbers of its states."""
    diagnostics: Mapping[str, float]
    warnings: tuple[str, ...]
    _job: Job | StoredJob
    outputs: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def times(self) -> np.ndarray:
        job = self._job
        return np.array(job.schedule.times if isinstance(job, Job) else job.recipe["times"], float)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The model's values. Those in `sweep` took their place."""
        if isinstance(self._job, Job):
            return self._job.model.parameters
        stored = self._job.recipe["model"]["parameters"]
        return {
            name: np.array(value) if np.ndim(value) else value for name, value in stored.items()
        }

    @property
    def initial(self) -> Mapping[str, int]:
        job = self._job
        return job.model.initial if isinstance(job, Job) else dict(job.recipe["model"]["initial"])

    @functools.cached_property
    def environment(self) -> Mapping[str, np.ndarray]:
        """Each recorded environment as [replica, time]. A discrete one holds its labels."""
        return {name: self._labelled(name, states) for name, states in self._states.items()}

    @property
    def model_source(self) -> str | None:
        """The text of the model's file, if `load` read one."""
        job = self._job
        origin = (
            network_of(job.model).origin if isinstance(job, Job) else job.recipe["model"]["origin"]
        )
        return (origin or {}).get("text")

    def __getitem__(self, name: str) -> np.ndarray:
        paths = paths_of(self)
        if not isinstance(name, str) or name not in paths:
            raise unknown_name("species", name, paths)
        return paths[name]

    def __contains__(self, name: object) -> bool:
        return name in paths_of(self)

    def to_xarray(self) -> "xr.Dataset":
        """The run as a dataset with `counts` over (replica, time, species). It shares memory."""
        from .dataset import to_dataset

        labelling = self._coordinates(time=self.times), self._attributes()
        return to_dataset(self.counts, self.outputs, self._states, self._labels, *labelling)

    def plot(
        self,
        species: str | Sequence[str] | None = None,
        *,
        paths: int = SAMPLE_PATHS,
        ax: AxesLike = None,
    ) -> "Figure":
        """Draw a few paths, and the mean in a band of one standard deviation.

        Args:
            species: The species or outputs to show. By default all, and any recorded environment.
            paths: How many sample paths.
            ax: One Matplotlib Axes for all species, or one for each. By default a new figure.
        """
        from ..common.figures import chosen_names
        from .plot import plot_ensemble

        paths = whole_number("paths", paths, 0)
        shown = {name: self[name] for name in chosen_names(species, list(paths_of(self)))}
        recorded = self._states if species is None and ax is None else {}
        return plot_ensemble(
            TimeCourse.of_paths(self.times, shown),
            list(shown),
            {name: values[:paths] for name, values in shown.items()},
            environment={name: self._labelled(name, each[0]) for name, each in recorded.items()},
            title=self._headline,
            ax=ax,
        )

    def save(self, path: "PathLike") -> None:
        """Write a file, atomically. A .nc file holds the whole run, and `open_result` reads it.

        A .csv file holds only the mean and the standard deviation of each species over time.
        """
        from ..._storage import netcdf
        from ..._storage.atomic import checked_suffix
        from ..._storage.csv import write_csv

        if checked_suffix(path, (*netcdf.SUFFIXES, ".csv"), "a run") == ".csv":
            write_csv(path, TimeCourse.of_paths(self.times, paths_of(self)).columns())
        else:
            netcdf.write_dataset(path, "run", self.to_xarray())

    def repeat(
        self, model: Model | None = None, *, execute: bool = False, progress: bool | None = None
    ) -> "Run":
        """Simulate again with the same values, settings and seed. Warns if the paths differ.

        Args:
            model: The same network, for a saved run of a model that did not come from `load`.
                Its parameters and initial counts are replaced by those of the run.
            execute: Allow the Python model file in a saved run to be executed. It can do anything
                that a script can, so read `model_source` first unless you made the file.
            progress: Whether to show a progress bar.
        """
        from .repeat import repeat

        return Run(*repeat(self._job, self.counts, model, execute, progress))

    def __repr__(self) -> str:
        times = self.times
        last = TimeCourse.of_paths(times, paths_of(self), only_last=True)
        lines = [f"Run of {self._headline}", *self._reason_lines]
        if len(times) > 1:
            lines.append(f"{len(times)} times from {times[0]:g} to {times[-1]:g}")
        if self._states:
            lines.append(f"recorded environment: {', '.join(self._states)}")
        lines += [*last.final_lines(), *(f"warning: {each}" for each in self.warnings)]
        return "\n  ".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        # Traced formulas cannot be pickled, so a copy is like a run that was saved and opened.
        stored = replace(self, _job=StoredJob(self._recipe, self.sweep, self._labels))
        return vars(stored)

    @classmethod
    def _from_xarray(cls, dataset: "xr.Dataset") -> "Run":
        from .dataset import from_dataset

        return cls(*from_dataset(dataset))

    @property
    def _labels(self) -> Mapping[str, Sequence[Hashable]]:
        if not isinstance(self._job, Job):
            return self._job.labels
        processes = network_of(self._job.model).environments
        return {each.name: each.labels for each in processes if each.labels is not None}

    def _labelled(self, name: str, states: np.ndarray) -> np.ndarray:
        labels = list(self._labels.get(name, ()))
        if labels == list(range(len(labels))):
            return states
        is_mixed = len({isinstance(label, str) for label in labels}) > 1
        return np.array(labels, object if is_mixed else None)[states]


def paths_of(run: Run) -> dict[str, np.ndarray]:
    """Each species and output, as [replica, time]."""
    counts = dict(zip(run.species, np.moveaxis(run.counts, -1, 0), strict=True))
    return {**counts, **run.outputs}


def job_of_run(run: Run) -> Job:
    """Of a run that was just simulated. One that was opened has only a recipe."""
    assert isinstance(run._job, Job)
    return run._job
