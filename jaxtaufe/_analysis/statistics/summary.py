"""`Summary`: the statistics of an ensemble, with the record of how they were made."""

import functools
import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

import numpy as np

from ..._arguments import AxesLike, positive_number
from ..._ensemble.job import Job
from ..._errors import JaxtaufeError, unknown_name
from ..._storage.recipe import Recipe, from_attributes, make_recipe, plan_record, to_attributes
from ..common.method_used import MethodUsed
from ..common.time_course import TimeCourse, headline

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from ..._storage.paths import PathLike

_MOST_ROWS = 12
# What a printed summary shows of each kind of statistic.
_SHOWN = {
    "moments": ("mean", "sd"),
    "histogram": ("quantiles", "outside"),
    "sojourn": ("mean", "occupancy"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Summary(MethodUsed):
    """What `summarize` gives. `summary["moments"]` is that statistic's xarray.Dataset.

    Each estimate in a dataset, such as `["mean"]`, has a standard error, `["mean_stderr"]`.

    Attributes:
        diagnostics: Totals over all replicas, such as "steps" and "limited_steps".
        warnings: The text of each warning that the run gave.
    """

    _results: Mapping[str, "xr.Dataset"]
    diagnostics: Mapping[str, float]
    warnings: tuple[str, ...]
    _source: Job | Recipe
    _settings: Mapping[str, Any]

    @property
    def times(self) -> np.ndarray:
        source = self._source
        return (
            source.schedule.times if isinstance(source, Job) else np.array(source["times"], float)
        )

    @property
    def replicas(self) -> int:
        return self._setting("replicas")

    @property
    def seed(self) -> int:
        """The seed that was given, or the one that was chosen."""
        return self._setting("seed")

    @property
    def _plan(self) -> Recipe:
        return plan_record(self._source.plan) if isinstance(self._source, Job) else self._source

    @property
    def burn_in(self) -> float:
        return self._settings["burn_in"]

    def __getitem__(self, name: str) -> "xr.Dataset":
        if not isinstance(name, str) or name not in self._results:
            raise unknown_name("statistic", name, self._results)
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def interval(
        self, statistic: str, estimate: str, *, level: float = 0.95
    ) -> tuple["xr.DataArray", "xr.DataArray"]:
        """The ends of a confidence interval, as in `interval("moments", "mean")`.

        It is Student's, so it allows for the error being estimated from few groups.
        """
        from scipy.special import stdtrit

        result = self[statistic]
        if f"{estimate}_stderr" not in result:
            known = [str(name) for name in result.data_vars if f"{name}_stderr" in result]
            raise unknown_name("estimate", estimate, known)
        if positive_number("level", level) >= 1:
            raise JaxtaufeError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        width = stdtrit(result.attrs["degrees_of_freedom"], (1 + level) / 2)
        value, error = result[estimate], result[f"{estimate}_stderr"]
        return value - width * error, value + width * error

    def plot(
        self, statistics: str | Sequence[str] | None = None, *, ax: AxesLike = None
    ) -> "Figure":
        """Draw the statistics with these names, or all of them.

        Args:
            ax: One Matplotlib Axes, or one for each panel. By default a new figure.
        """
        from .plot import plot_statistics

        names = list(self) if statistics is None else statistics
        names = names if isinstance(names, list | tuple) else [names]  # type: ignore[list-item]
        return plot_statistics(self, [str(each) for each in names], self._headline, ax)

    def to_xarray(self) -> "xr.Dataset":
        """All statistics in one dataset, with names such as "moments.mean"."""
        import xarray as xr

        variables, coordinates = {}, []
        for name, result in self._results.items():
            for key, variable in result.variables.items():
                dimensions = [_joined(name, each) for each in variable.dims]
                variables[_joined(name, key)] = (dimensions, variable.values)
            coordinates += [_joined(name, key) for key in result.coords]
        attributes = {
            **to_attributes(self._recipe),
            "statistics": json.dumps({name: each.attrs for name, each in self._results.items()}),
            "diagnostics": json.dumps(dict(self.diagnostics)),
            "warnings": json.dumps(self.warnings),
        }
        return xr.Dataset(variables, attrs=attributes).set_coords(coordinates)

    def save(self, path: "PathLike") -> None:
        """Write a file, atomically. A .nc file holds everything, and `open_result` reads it.

        A .csv file holds only the mean and the standard deviation over time, from `Moments`.
        """
        from ..._storage import netcdf
        from ..._storage.atomic import checked_suffix
        from ..._storage.csv import write_csv

        if checked_suffix(path, (*netcdf.SUFFIXES, ".csv"), "a summary") != ".csv":
            netcdf.write_dataset(path, "summary", self.to_xarray())
        elif course := course_of(self, *self):
            write_csv(path, course.columns())
        else:
            raise JaxtaufeError(
                "A .csv file holds moments over time, and this summary has none. Save it as .nc, "
                "or write one estimate with summary[name][estimate].to_pandas().to_csv(path)."
            )

    def __repr__(self) -> str:
        lines, times = [f"Summary of {self._headline}", *self._reason_lines], self.times
        if len(times) > 1:
            burn_in = f", with a burn-in of {self.burn_in:g}" if self.burn_in else ""
            lines.append(f"{len(times)} times from {times[0]:g} to {times[-1]:g}{burn_in}")
        for name, result in self._results.items():
            estimates = [str(key) for key in result.data_vars if f"{key}_stderr" in result]
            lines.append(f"[{name!r}]: {', '.join(estimates)}")
            course = course_of(self, name)
            lines += [
                f"  {x}" for x in (course.final_lines() if course else _lines(result, estimates))
            ]
        return "\n  ".join([*lines, *(f"warning: {each}" for each in self.warnings)])

    def __getstate__(self) -> dict[str, Any]:
        # Traced formulas cannot be pickled, so a copy is like a summary that was saved and opened.
        return vars(replace(self, _source=self._recipe))

    @classmethod
    def _from_xarray(cls, dataset: "xr.Dataset") -> "Summary":
        import xarray as xr

        results, attributes = {}, dataset.attrs
        for name, own in json.loads(attributes["statistics"]).items():
            keys = [key for key in dataset.variables if _parted(key)[0] == name]
            variables = {
                _parted(key)[1]: (
                    [_parted(each)[1] for each in dataset[key].dims],
                    dataset[key].values,
                )
                for key in keys
            }
            coordinates = [_parted(key)[1] for key in keys if key in dataset.coords]
            results[name] = xr.Dataset(variables, attrs=own).set_coords(coordinates)
        recipe, warnings = from_attributes(attributes), tuple(json.loads(attributes["warnings"]))
        settings = {"burn_in": recipe["burn_in"]}
        return cls(results, json.loads(attributes["diagnostics"]), warnings, recipe, settings)

    def _only_result(self) -> "xr.Dataset":
        """For `jensen_shannon`, which may be given a whole summary."""
        found = [name for name, result in self._results.items() if "probability" in result]
        if len(found) != 1:
            raise JaxtaufeError(
                f"The summary holds {len(found)} distributions, and one is needed. Pass a "
                f"histogram by its name, as summary[name]. The names are: {', '.join(self)}."
            )
        return self[found[0]]

    def _setting(self, name: str) -> Any:
        source = self._source
        return getattr(source, name) if isinstance(source, Job) else source[name]

    @functools.cached_property
    def _recipe(self) -> Recipe:
        source = self._source
        return make_recipe(source, **self._settings) if isinstance(source, Job) else source

    @property
    def _headline(self) -> str:
        model, sweep = self._setting("model"), self._setting("sweep")
        name = model["name"] if isinstance(model, dict) else model.name
        swept = f", pooled over a sweep of {', '.join(sweep)}" if sweep else ""
        return headline(name, self.replicas, self._plan, self.seed) + swept


def course_of(summary: Summary, *names: str) -> TimeCourse | None:
    """The moments over time among these statistics."""
    means: dict[str, np.ndarray] = {}
    sds: dict[str, np.ndarray] = {}
    for result in map(summary.__getitem__, names):
        if result.attrs["statistic"] == "moments" and "time" in result.dims:
            labels = list(map(str, result["observable"].values))
            means |= dict(zip(labels, result["mean"].values.T, strict=True))
            sds |= dict(zip(labels, result["sd"].values.T, strict=True))
    source = summary._source
    species = source.model.species if isinstance(source, Job) else source["model"]["species"]
    constants = frozenset(
        name
        for name in means.keys() - set(species)
        if means[name].size * summary.replicas > 1
        and not np.ptp(means[name])
        and not np.nan_to_num(sds[name]).any()
    )
    return TimeCourse(summary.times, summary.replicas, means, sds, constants) if means else None


def job_of_summary(summary: Summary) -> Job:
    """Of a summary that was just made. One that was opened has only a recipe."""
    assert isinstance(summary._source, Job)
    return summary._source


def _joined(statistic: str, name: Hashable) -> str:
    """NetCDF forbids some characters, such as the one in "X/Y"."""
    return ".".join(quote(str(each), safe="+") for each in (statistic, name))


def _parted(name: Hashable) -> tuple[str, str]:
    statistic, _, rest = str(name).partition(".")
    return unquote(statistic), unquote(rest)


def _lines(result: "xr.Dataset", estimates: list[str]) -> list[str]:
    """The estimates that are few enough to print."""
    lines = []
    for name in _SHOWN.get(result.attrs["statistic"], estimates):
        if name not in result or result[name].size > _MOST_ROWS:
            continue
        value, error = result[name], result[f"{name}_stderr"]
        for index in np.ndindex(value.shape):
            labels = [str(value[axis].values[i]) for axis, i in zip(value.dims, index, strict=True)]
            where = f" [{', '.join(labels)}]" if labels else ""
            lines.append(f"{name}{where} = {value.values[index]:.6g} ± {error.values[index]:.2g}")
    return lines
