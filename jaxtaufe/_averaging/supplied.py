"""The correlation of signals whose moments the user supplies."""

import functools
from collections.abc import Hashable, Sequence

import jax.numpy as jnp
from jax import Array

from .._environments.custom import DT, Supplied
from .._errors import JaxtaufeError
from .._jaxpr.arithmetic import semidefinite_factor, total
from .._jaxpr.checks import Checks
from .._model.environment import Window
from .._model.formula import Values
from .correlation import Correlation


class SuppliedCorrelation(Correlation):
    def __init__(
        self, process: Supplied, values: Values, signals: Sequence[Hashable], checks: Checks
    ) -> None:
        self.rows = self.columns = signals
        self._process, self._values, self._checks = process, values, checks

    def variance(self) -> Array:
        return self._matrix("variance", self._values)

    def integral(self, values: Values) -> Array:
        # How the moments change from place to place is the part of the user's `drift`.
        return self._matrix("intensity", self._values) / 2

    def covariance(self, values: Values, dt: Array, window: Window | None) -> Array:
        if window != "asymptotic" and "finite" in self._process.settings:
            return self._matrix("finite", {**values, DT: dt})
        if window == "finite":
            raise JaxtaufeError(
                f"Environment {self._process.name!r} has no finite window. Give it `finite`, or "
                "use window='asymptotic'."
            )
        return self._matrix("intensity", values) / dt

    def _matrix(self, key: str, values: Values) -> Array:
        formulas, order = self._process.settings[key], range(len(self.rows))
        rows = [[formulas[i, j](values) for j in order] for i in order]
        columns, fits = semidefinite_factor(rows), []
        for i, j in formulas:
            rebuilt = total(x[i] * x[j] for x in columns if i in x and j in x)
            fits.append((rebuilt - rows[i][j]) ** 2 <= 1e-6 * rows[i][i] * rows[j][j])
        matrix = jnp.stack([jnp.stack(row) for row in rows])
        self._checks.require(
            functools.reduce(jnp.logical_and, fits),
            lambda: f"`{key}` of environment {self._process.name!r} is {matrix.squeeze().tolist()}",
            "A covariance must be finite, symmetric and positive semidefinite.",
        )
        return matrix
