"""`Fit`: fitted parameters, their errors, and how the optimiser got there."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._model.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 24


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` gives.

    Attributes:
        model: The model with the fitted values.
        values: Those values, by name.
        stderr: Their standard errors, from the sampling of the data and of the simulations. It is
            infinite for a value that the data do not determine.
        covariance: Of the values, with a row and a column for each entry.
        loss: At the fitted values.
        history: A row for each step, with its loss and its values.
        comparison: A row for each fitted statistic, with its value in the data and in the model.
        seed: The seed that repeats the fit.
        method: The name of the method that simulated the model.
        warnings: The text of each warning that it gave.
        reason: Why that method was chosen, or None if it was named.
    """

    model: Model
    values: Mapping[str, Any]
    stderr: Mapping[str, Any]
    covariance: pd.DataFrame
    loss: float
    history: pd.DataFrame
    comparison: pd.DataFrame
    seed: int
    method: str
    warnings: tuple[str, ...]
    reason: str | None = None

    def plot(self) -> "Figure":
        """Draw the model against the data, and the loss and the values over the steps."""
        from .plot import plot_fit

        return plot_fit(self.comparison, self.history, self._headline)

    def __repr__(self) -> str:
        values = np.concatenate([np.ravel(each) for each in self.values.values()])
        errors, starts = np.sqrt(np.diag(self.covariance)), self.history.iloc[0, 1:]
        rows = [("", "value", "std. error", "start")]
        rows += [
            (label, f"{value:.5g}", f"{error:.2g}", f"{start:.5g}")
            for label, value, error, start in zip(
                self.covariance, values, errors, starts, strict=True
            )
        ][:_MOST_ROWS]
        width = max(len(row[0]) for row in rows)
        lines = [f"{name:{width}}" + "".join(f"{x:>13}" for x in rest) for name, *rest in rows]
        if len(values) > _MOST_ROWS:
            lines.append(f"and {len(values) - _MOST_ROWS} more")
        return "\n".join([self._headline, *lines, *(f"warning: {each}" for each in self.warnings)])

    @property
    def _headline(self) -> str:
        return (
            f"{self.model.name}: fitted to {len(self.comparison)} statistics in "
            f"{len(self.history)} steps, {self.method}, seed {self.seed}"
        )
