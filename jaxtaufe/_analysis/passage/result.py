"""`FirstPassage`: when each replica first met a condition."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arguments import AxesLike, Times, real_array
from ..._ensemble.job import Job
from ..._errors import JaxtaufeError
from ..._storage.recipe import from_attributes
from ..common.recorded import Recorded, StoredJob

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from ..._storage.paths import PathLike


@dataclass(frozen=True, eq=False, repr=False)
class FirstPassage(Recorded):
    """The times that `first_passage` gives.

    Attributes:
        times: For each replica, with `inf` where `t_max` came first.
        counts: As [replica, species], on arrival or else at `t_max`.
        t_max: When the run gave up.
        diagnostics: Totals over all replicas, such as "steps" or "events".
        warnings: The text of each warning that the run gave.
    """

    times: np.ndarray
    counts: np.ndarray
    t_max: float
    diagnostics: Mapping[str, float]
    warnings: tuple[str, ...]
    _job: Job | StoredJob

    @property
    def arrived(self) -> np.ndarray:
        """Whether each replica arrived by `t_max`."""
        return np.isfinite(self.times)

    @property
    def missing(self) -> int:
        """How many replicas did not."""
        return int(np.count_nonzero(~self.arrived))

    @property
    def mean(self) -> float:
        """The mean time. NaN if any replica is missing, since the others are the fast ones."""
        return np.nan if self.missing else float(self.times.mean())

    @property
    def stderr(self) -> float:
        """The standard error of `mean`."""
        if self.missing or self.replicas < 2:
            return np.nan
        return float(self.times.std(ddof=1) / np.sqrt(self.replicas))

    def survival(self, t: Times) -> Any:
        """The share that has not arrived by each time `t`. NaN where `t_max` hides it."""
        t = real_array("t", t)
        share = 1 - np.searchsorted(self._sorted, t, side="right") / self.replicas
        return np.where((t > self.t_max) & (share > 0), np.nan, share)[()]

    def quantile(self, share: ArrayLike) -> Any:
        """The time by which each `share` of all replicas has arrived. `inf` is beyond `t_max`."""
        share = real_array("share", share)
        if ((share < 0) | (share > 1)).any():
            raise JaxtaufeError(f"A share is from 0 to 1, such as 0.5 for the median, not {share}.")
        return self._sorted[np.maximum(np.ceil(share * self.replicas - 1e-9).astype(int) - 1, 0)]

    def to_xarray(self) -> "xr.Dataset":
        """A dataset with `times` over replica, and `counts` over (replica, species)."""
        import xarray as xr

        variables: dict[str, Any] = {
            "times": ("replica", self.times),
            "counts": (("replica", "species"), self.counts),
        }
        attributes = {**self._attributes(), "t_max": self.t_max}
        return xr.Dataset(variables, self._coordinates(), attributes)

    def plot(self, *, ax: AxesLike = None) -> "Figure":
        """Draw the density of the times, and the survival curve on a logarithmic scale.

        Args:
            ax: Two Matplotlib Axes, or one for the survival curve alone. By default a new figure.
        """
        from .plot import Passages, plot_passage

        passages = Passages(self.times, self.t_max, self._plan["dt"], self.survival)
        return plot_passage(passages, self._headline, ax)

    def save(self, path: "PathLike") -> None:
        """Write a file, atomically. A .nc file holds everything, and `open_result` reads it.

        A .csv file holds only each replica's time and counts.
        """
        from ..._storage import netcdf
        from ..._storage.atomic import checked_suffix
        from ..._storage.csv import write_csv

        if checked_suffix(path, (*netcdf.SUFFIXES, ".csv"), "first-passage times") == ".csv":
            counts = {f"{name}-count": self.counts[:, i] for i, name in enumerate(self.species)}
            write_csv(path, {"replica": np.arange(self.replicas), "time": self.times, **counts})
        else:
            netcdf.write_dataset(path, "first-passage", self.to_xarray())

    def __repr__(self) -> str:
        lines = [f"First passage of {self._headline}", *self._reason_lines]
        if self.missing:
            least = np.minimum(self.times, self.t_max).mean()
            lines.append(f"{self.missing} did not arrive by t={self.t_max:g}")
            lines.append(f"mean unknown, at least {least:.6g}")
        else:
            error = "" if np.isnan(self.stderr) else f" ± {float(f'{self.stderr:.2g}'):g}"
            lines.append(f"all arrived, mean {self.mean:.6g}{error}")
        quartiles = self.quantile([0.25, 0.5, 0.75])
        texts = [f"{t:.5g}" if t < np.inf else f"over {self.t_max:g}" for t in quartiles]
        lines.append(f"quartiles {', '.join(texts)}")
        return "\n  ".join([*lines, *(f"warning: {each}" for each in self.warnings)])

    def __getstate__(self) -> dict[str, Any]:
        # Traced formulas cannot be pickled, so a copy is like a result that was saved and opened.
        return vars(replace(self, _job=StoredJob(self._recipe, self.sweep, {})))

    @classmethod
    def _from_xarray(cls, dataset: "xr.Dataset") -> "FirstPassage":
        recipe = from_attributes(dataset.attrs)
        if not np.array_equal(dataset["replica"], np.arange(recipe["replicas"])):
            raise ValueError("its times do not match the recorded replicas")
        return cls(
            dataset["times"].values,
            dataset["counts"].transpose("replica", "species").values,
            float(dataset.attrs["t_max"]),
            json.loads(dataset.attrs["diagnostics"]),
            tuple(json.loads(dataset.attrs["warnings"])),
            StoredJob(recipe, {key: dataset[f"sweep_{key}"].values for key in recipe["sweep"]}, {}),
        )

    @functools.cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(self.times)
