"""`Sensitivity`: derivatives of a statistic, with their standard errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._arguments import AxesLike
from ..._ensemble.job import Job
from ..._storage.recipe import Recipe, plan_record
from ..common.method_used import MethodUsed
from ..common.time_course import headline

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Of the mean and the variance: the statistic, and its slopes in the two.
_STATISTICS: dict[str, Callable[[Any, Any], tuple[Any, Any, Any]]] = {
    "mean": lambda m, v: (m, 1, 0),
    "variance": lambda m, v: (v, 0, 1),
    "Fano factor": lambda m, v: (v / m, -v / m**2, 1 / m),
    "coefficient of variation": lambda m, v: (v**0.5 / m, -(v**0.5) / m**2, 0.5 / (v**0.5 * m)),
}
_MOST_ROWS = 24


class Estimates(NamedTuple):
    """The mean, the variance and their two derivatives, on the leading axes."""

    means: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, of_mean: np.ndarray, of_variance: np.ndarray) -> "Estimates":
        """From arrays [replica, entry] of the observable and of its two derivatives."""
        count = len(values)
        squares = (values - values.mean(axis=0)) ** 2 * (count / (count - 1))
        samples = np.stack([values, squares, of_mean, of_variance])
        means = samples.mean(axis=1)
        samples -= means[:, None]
        return cls(means, np.einsum("are,bre->abe", samples, samples) / (count * (count - 1)))

    @classmethod
    def stacked(
        cls, entries: Sequence["Estimates"], observed: tuple[int, ...], shape: tuple[int, ...]
    ) -> "Estimates":
        """For the `entries` of a parameter of this `shape`. The observable is `observed`."""
        means, covariance = (np.stack(each, axis=-1) for each in zip(*entries, strict=True))
        return cls(means.reshape(4, *observed, *shape), covariance.reshape(4, 4, *observed, *shape))

    def propagate(self, function: Callable[..., Any]) -> tuple[Any, Any]:
        """The value and the standard error of a `function` of the four, to first order."""
        with np.errstate(all="ignore"):
            value = function(*self.means)
            # A complex step gives each slope with no error of differencing.
            steps = 1e-30 * np.where(self.means == 0, 1, np.abs(self.means))
            units = np.eye(4).reshape(4, 4, *[1] * (self.means.ndim - 1))
            slopes = np.stack([function(*self.means + 1j * unit * steps).imag for unit in units])
            slopes = slopes / steps
            variance = np.einsum("a...,ab...,b...->...", slopes, self.covariance, slopes)
            error = np.where(np.isfinite(value), np.sqrt(np.maximum(variance, 0)), np.nan)
        return _plain(value), _plain(error)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(MethodUsed):
    """The derivatives that `sensitivity` gives.

    Each is a float, or an array whose shape is the observable's and then the parameter's. A ratio
    is NaN or infinite where its denominator is zero.

    Attributes:
        statistic: What is differentiated: the observable's "mean", "variance", and so on.
        estimators: For each name, the estimator that served.
        warnings: The text of each warning that the runs gave.
    """

    statistic: str
    estimators: Mapping[str, str]
    warnings: tuple[str, ...]
    _job: Job
    _estimates: Mapping[str, Estimates]

    @property
    def value(self) -> Any:
        """The statistic itself."""
        return self._value()[0]

    @property
    def value_stderr(self) -> Any:
        return self._value()[1]

    @property
    def gradient(self) -> dict[str, Any]:
        """The derivative by each name."""
        return {name: self._derivative(name)[0] for name in self._estimates}

    @property
    def stderr(self) -> dict[str, Any]:
        """The standard error of each `gradient`."""
        return {name: self._derivative(name)[1] for name in self._estimates}

    @property
    def log_gradient(self) -> dict[str, Any]:
        """d log(value) / d log(parameter): the change in percent for a change of one percent."""
        return {name: self._derivative(name, log=True)[0] for name in self._estimates}

    @property
    def log_stderr(self) -> dict[str, Any]:
        """The standard error of each `log_gradient`."""
        return {name: self._derivative(name, log=True)[1] for name in self._estimates}

    @property
    def variance(self) -> "Sensitivity":
        """The same for the observable's variance, from the same runs."""
        return replace(self, statistic="variance")

    @property
    def fano(self) -> "Sensitivity":
        """The same for its variance over its mean."""
        return replace(self, statistic="Fano factor")

    @property
    def cv(self) -> "Sensitivity":
        """The same for its standard deviation over its mean."""
        return replace(self, statistic="coefficient of variation")

    @property
    def seed(self) -> int:
        return self._job.seed

    @property
    def replicas(self) -> int:
        return self._job.replicas

    @property
    def _plan(self) -> Recipe:
        return plan_record(self._job.plan)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each entry of each parameter, and for each entry of an array observable."""
        import pandas as pd

        frame = pd.DataFrame(self._rows())
        return frame if np.ndim(self.value) else frame.drop(columns="entry")

    def plot(
        self,
        entry: int | Sequence[int] | None = None,
        *,
        log: bool = True,
        top: int = 20,
        ax: AxesLike = None,
    ) -> "Figure":
        """Draw the derivatives by rank, with bars of two standard errors.

        Args:
            entry: The index of one entry of an array observable. By default the last.
            log: Whether to draw the logarithmic ones, which can be compared across units.
            top: The most parameters to show.
            ax: A Matplotlib Axes. By default a new figure.
        """
        from .plot import plot_ranking

        rows, shape = list(self._rows()), np.shape(self.value)
        return plot_ranking(rows, shape, self.statistic, self._headline, entry, log, top, ax)

    def __repr__(self) -> str:
        lines, shape = [self._headline, *self._reason_lines], np.shape(self.value)
        last = tuple(size - 1 for size in shape)
        where = f" of entry {list(last)}, in shape {shape}" if shape else ""
        value, error = (np.asarray(each)[last] for each in self._value())
        lines.append(f"{self.statistic}{where}: {value:.6g} ± {error:.2g}")
        rows = [row for row in self._rows() if row["entry"] == last]
        table = [("", "gradient", "std. error", "log gradient", "std. error", "estimator")]
        for row in rows[:_MOST_ROWS]:
            numbers = [row[key] for key in ("gradient", "stderr", "log_gradient", "log_stderr")]
            texts = [f"{x + 0:.{digits}g}" for x, digits in zip(numbers, (5, 2, 4, 2), strict=True)]
            table.append((row["parameter"], *texts, row["estimator"]))  # type: ignore[arg-type]
        width = max(len(row[0]) for row in table)
        lines += [f"{name:{width}}" + "".join(f"{x:>14}" for x in rest) for name, *rest in table]
        if len(rows) > _MOST_ROWS:
            lines.append(f"and {len(rows) - _MOST_ROWS} more")
        return "\n".join([*lines, *(f"warning: {each}" for each in self.warnings)])

    @property
    def _headline(self) -> str:
        return headline(self._job.model.name, self.replicas, self._plan, self.seed)

    def _at(self, name: str) -> np.ndarray:
        return np.asarray({**self._job.model.parameters, **self._job.model.initial}[name], float)

    def _value(self) -> tuple[Any, Any]:
        name, estimates = next(iter(self._estimates.items()))
        found = estimates.propagate(lambda m, v, *_: _STATISTICS[self.statistic](m, v)[0])
        first: Any = (..., *[0] * self._at(name).ndim)
        value, error = (_plain(np.asarray(x)[first]) for x in found)
        return value, error

    def _derivative(self, name: str, *, log: bool = False) -> tuple[Any, Any]:
        def derivative(
            mean: np.ndarray, variance: np.ndarray, of_mean: np.ndarray, of_variance: np.ndarray
        ) -> np.ndarray:
            value, by_mean, by_variance = _STATISTICS[self.statistic](mean, variance)
            slope = by_mean * of_mean + by_variance * of_variance
            return slope * self._at(name) / value if log else slope

        return self._estimates[name].propagate(derivative)

    def _rows(self) -> list[dict[str, Any]]:
        rows, observed = [], np.shape(self.value)
        for name in self._estimates:
            found = [*self._derivative(name), *self._derivative(name, log=True)]
            columns = dict(
                zip(("gradient", "stderr", "log_gradient", "log_stderr"), found, strict=True)
            )
            for index in np.ndindex(self._at(name).shape):
                label = f"{name}{list(index)}" if index else name
                for entry in np.ndindex(observed):
                    numbers = {key: np.asarray(x)[*entry, *index] for key, x in columns.items()}
                    rows.append(
                        {"parameter": label, "entry": entry, **numbers}
                        | {"estimator": self.estimators[name]}
                    )
        return rows


def _plain(value: Any) -> Any:
    return value if np.ndim(value) else float(value)
