"""A rough solution of a model's rate equations, on the host, so that nothing has to compile."""

import itertools
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from .._model.formula import TIME
from .._model.model import Model, network_of
from .inspection import number_from

_TOLERANCE = 0.02
# The solution ends early, so that it costs about as much as building the model did.
_MOST_STEPS, _LEAST_EVALUATIONS, _EVALUATIONS_PER_REACTION = 400, 30_000, 200
_LARGEST_COUNT = 1e12


def implicit_steps(
    slope: Callable[[float, np.ndarray], np.ndarray],
    jacobian: Callable[[float, np.ndarray], Any],
    start: np.ndarray,
    span: tuple[float, float],
    **options: float,
) -> Iterator[tuple[np.ndarray, float]]:
    """The counts and the time after each step of SciPy's stiff solver, until it ends or fails."""
    from scipy.integrate import BDF

    solver = None
    while solver is None or solver.status == "running":
        try:
            with warnings.catch_warnings(action="ignore"):
                solver = solver or BDF(
                    slope, span[0], start, span[1], rtol=_TOLERANCE, jac=jacobian, **options
                )
                solver.step()
        except (RuntimeError, ValueError):  # Its matrix is singular, or not finite.
            return
        if solver.status != "failed" and np.isfinite(solver.y).all():
            yield np.maximum(solver.y, 0), solver.t


class RateEquations:
    """Events are left out, and a rate that is unknown or not valid counts as zero."""

    def __init__(self, model: Model) -> None:
        self._channels, self._parameters = network_of(model).channels, dict(model.parameters)
        self.index = {name: i for i, name in enumerate(model.species)}
        self.start = np.array([float(count) for count in model.initial.values()])
        changes = [
            (r, self.index[name], step)
            for r, channel in enumerate(self._channels)
            for name, step in channel.change.items()
        ]
        self.reactions, self.species, self.steps = np.array(changes, int).reshape(-1, 3).T
        """Each change that a reaction makes to a species."""
        self._inputs = [sorted(c.formula.reads & self.index.keys()) for c in self._channels]
        self._known: dict[Hashable, float] = {}
        self._evaluations = 0

        # Plain mass action is worked out for all reactions at once. Rows are filled up with ones.
        self._formulas = [
            r
            for r, channel in enumerate(self._channels)
            if not channel.is_mass_action or self._inputs[r] or TIME in channel.reads
        ]
        plain = sorted(set(range(len(self._channels))) - set(self._formulas))
        rows = {
            r: [self.index[k] for k, n in self._channels[r].reactants.items() for _ in range(n)]
            for r in plain
        }
        width = max(map(len, rows.values()), default=0)
        self._constants = np.zeros(len(self._channels))
        self._factors = np.full((len(self._channels), width), len(self.start))
        for r, row in rows.items():
            self._constants[r], self._factors[r, : len(row)] = self._formula(r, {}, 0.0), row

    def rate(self, r: int, counts: Mapping[str, float], t: float) -> float:
        """Of one reaction, at whole counts."""
        channel = self._channels[r]
        self._evaluations += 1
        if any(counts[name] < needed for name, needed in channel.reactants.items()):
            return 0.0
        ways = (math.perm(int(counts[name]), n) for name, n in channel.reactants.items())
        return self._formula(r, counts, t) * (math.prod(ways) if channel.is_mass_action else 1)

    def rates(self, counts: np.ndarray, t: float) -> np.ndarray:
        rates = self._constants * np.append(counts, 1)[self._factors].prod(axis=1)
        for r in self._formulas:
            rates[r] = self._between_counts(r, counts, t)[0]
        return rates

    def solve(self, t_end: float) -> Iterator[tuple[np.ndarray, float]]:
        """The counts and the time after each step, as far as a small budget of work reaches."""
        from scipy.sparse import csc_matrix

        shape = len(self.start), len(self._channels)
        changes = csc_matrix((self.steps, (self.species, self.reactions)), shape, float)
        steps = implicit_steps(
            lambda t, x: changes @ self.rates(np.clip(x, 0, _LARGEST_COUNT), t),
            lambda t, x: changes @ self._slopes(np.clip(x, 0, _LARGEST_COUNT), t),
            np.minimum(self.start, _LARGEST_COUNT),
            (0.0, t_end),
            atol=_TOLERANCE / 10,
        )
        most = _LEAST_EVALUATIONS + _EVALUATIONS_PER_REACTION * len(self._channels)
        for counts, t in itertools.islice(steps, _MOST_STEPS):
            if not np.all(counts < _LARGEST_COUNT):
                return
            yield counts, t
            if self._evaluations > most:
                return

    def _slopes(self, counts: np.ndarray, t: float) -> Any:
        """Of the rates, as a sparse matrix [reaction, species]."""
        from scipy.sparse import csc_matrix

        factors, entries = np.append(counts, 1)[self._factors], [np.empty((3, 0))]
        for column, species in enumerate(self._factors.T):
            others = self._constants * np.delete(factors, column, axis=1).prod(axis=1)
            entries.append(np.stack([others, np.arange(len(others)), species]))
        for r in self._formulas:
            slopes = self._between_counts(r, counts, t)[1]
            entries.append(np.reshape([(x, r, i) for i, x in slopes.items()], (-1, 3)).T)
        values, rows, columns = np.concatenate(entries, axis=1)
        shape = len(self._channels), len(counts) + 1
        return csc_matrix((values, (rows.astype(int), columns.astype(int))), shape)[:, :-1]

    def _between_counts(
        self, r: int, counts: np.ndarray, t: float
    ) -> tuple[float, dict[int, float]]:
        """A rate and its slopes, interpolated, since `G == 1` only holds at a whole count."""
        names = dict.fromkeys([*self._inputs[r], *self._channels[r].reactants])
        whole, parts = {}, {}
        for name in names:
            whole[name], parts[name] = divmod(float(counts[self.index[name]]), 1)
        rate = last = self.rate(r, whole, t)
        slopes = {}
        for name in sorted(names, key=parts.__getitem__, reverse=True):
            whole[name] += 1
            slopes[self.index[name]] = slope = self.rate(r, whole, t) - last
            rate, last = rate + parts[name] * slope, last + slope
        return rate, slopes

    def _formula(self, r: int, counts: Mapping[str, float], t: float) -> float:
        formula = self._channels[r].formula
        own = {name: counts[name] for name in self._inputs[r]}
        key = (r, *own.values(), t if TIME in formula.reads else 0)
        if key not in self._known:
            values = {name: self._parameters.get(name) for name in formula.reads} | own | {TIME: t}
            rate = number_from(formula, values) or 0.0
            self._known[key] = rate if 0 < rate < math.inf else 0.0
        return self._known[key]
