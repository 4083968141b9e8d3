"""The independent sources of noise in a cluster of rates.

A function of independent environments is a sum of parts, each of which varies with one subset of
them and has mean zero along each (Hoeffding 1948). Parts for different subsets are uncorrelated
at every lag, so each subset is a source of its own, and its cost is that of its own members.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jaxpr.arithmetic import contract, safe_reciprocal, safe_sqrt, semidefinite_factor, total
from .._jaxpr.precision import real
from .._model.environment import Window
from .correlation import ModalCorrelation, window_share
from .expansion import HERE, MEAN, Expansion, Names, Series, coefficient_array, subsets
from .finite_window import finite_window_covariance

Columns = list[dict[int, Array]]

_MOST_UNROLLED = 8
# Functions of one continuous environment are this close to one another, however many there are.
_HIGHEST_RANK = 24


class Source(ABC):
    """Rows are numbered by position in `members`."""

    def __init__(
        self,
        expansion: Expansion,
        subset: tuple[Names, Names],
        members: list[int],
        dt: Array,
        window: Window | None,
    ) -> None:
        self.members = members
        self._expansion, self._dt, self._window = expansion, dt, window
        self._discrete, self._continuous = subset

    @abstractmethod
    def variances(self) -> Sequence[Array]:
        """Of each member at one instant."""

    @abstractmethod
    def covariance(self) -> Array:
        """Of the averages over the step."""

    def columns(self) -> Columns:
        """A factor of the covariance, with as few columns as its structure allows."""
        return factor(self.covariance(), _HIGHEST_RANK)

    def _part(self, r: int, keys: Sequence[Hashable]) -> Series:
        expansion, wanted = self._expansion, dict.fromkeys(keys)
        series = {
            states: {key: value for key, value in terms.items() if key in wanted}
            for states, terms in expansion.series[r, HERE].items()
        }
        return expansion.component(series, expansion.plan.readers[r].discrete, self._discrete)

    @functools.cached_property
    def _coefficients(self) -> list[Series]:
        keys = self._expansion.correlation(self._continuous).rows
        return [self._part(r, keys) for r in self.members]


class Switched(Source):
    """Discrete environments alone."""

    @functools.cached_property
    def _centred(self) -> list[Array]:
        chain = self._expansion.chain(self._discrete)
        parts = (self._part(r, [MEAN]) for r in self.members)
        return [chain.gather({states: x[MEAN] for states, x in part.items()}) for part in parts]

    def variances(self) -> Sequence[Array]:
        solved = self._expansion.chain(self._discrete).solved
        return [solved.mean(each, each) for each in self._centred]

    def covariance(self) -> Array:
        chain = self._expansion.chain(self._discrete)
        law = jnp.asarray(chain.solved.law)
        if self._window == "finite":
            centred = jnp.stack([jnp.asarray(each) for each in self._centred], axis=1)
            return finite_window_covariance(chain.matrix, law, centred, self._dt)
        potentials = jnp.stack([jnp.asarray(chain.solved.potential(x)) for x in self._centred])
        sources, targets = np.array(list(chain.rates), int).reshape(-1, 2).T
        jumps = potentials[:, targets] - potentials[:, sources]
        flux = law[sources] * chain.matrix[sources, targets]
        return contract("rl,sl->rs", jumps * flux, jumps) / self._dt

    def columns(self) -> Columns:
        chain = self._expansion.chain(self._discrete)
        solved, columns = chain.solved, None
        if self._window != "finite":
            potentials = [solved.potential(each) for each in self._centred]
            columns = solved.jump_factor(potentials)
            if columns is None and len(potentials) <= _MOST_UNROLLED:
                columns = semidefinite_factor(
                    [
                        [solved.jump_covariance(first, second) for second in potentials[: row + 1]]
                        for row, first in enumerate(potentials)
                    ]
                )
        if columns is None:
            return factor(self.covariance(), len(chain.states) - 1)
        scale = lax.rsqrt(self._dt)
        return [{row: entry * scale for row, entry in column.items()} for column in columns]


class Diffuse(Source):
    """Continuous environments alone. Only the coefficients change from step to step."""

    @functools.cached_property
    def _rows(self) -> list[dict[int, Array]]:
        number = {
            key: a for a, key in enumerate(self._expansion.correlation(self._continuous).rows)
        }
        return [{number[key]: c for key, c in terms.items()} for terms in self._amplitudes()]

    def _amplitudes(self) -> list[dict[Hashable, Array]]:
        return [part[()] for part in self._coefficients]

    @functools.cached_property
    def _of_items(self) -> Array:
        correlation = self._expansion.correlation(self._continuous)
        return correlation.covariance(self._expansion.places[HERE], self._dt, self._window)

    def variances(self) -> Sequence[Array]:
        entries = Entries(self._expansion.correlation(self._continuous).variance())
        return [jnp.maximum(entries.form(row, row), 0) for row in self._rows]

    def covariance(self) -> Array:
        rows = np.array([(r, a) for r, row in enumerate(self._rows) for a in row]).T
        dense = real(jnp.zeros((len(self._rows), len(self._of_items))))
        dense = dense.at[*rows].set(jnp.stack([c for row in self._rows for c in row.values()]))
        return contract("ra,ab,sb->rs", dense, self._of_items, dense)

    def columns(self) -> Columns:
        rows = self._rows
        # A quick and a careful expansion have different items, but must give like columns.
        must_match = self._expansion.has_two_forms and len(rows) <= _MOST_UNROLLED
        if len(self._of_items) <= len(rows) and not must_match:
            columns = [
                {
                    r: total(c * column[a] for a, c in row.items() if a in column)
                    for r, row in enumerate(rows)
                    if not column.keys().isdisjoint(row)
                }
                for column in factor(self._of_items, _HIGHEST_RANK)
            ]
            return [column for column in columns if column]
        if len(rows) > _MOST_UNROLLED:
            return super().columns()
        entries = Entries(self._of_items)
        lower = [[entries.form(a, b) for b in rows[: r + 1]] for r, a in enumerate(rows)]
        return semidefinite_factor(lower)


class Gated(Diffuse):
    """The interaction of two states with continuous environments: every mode decays faster."""

    def _amplitudes(self) -> list[dict[Hashable, Array]]:
        off, on = self._expansion.chain(self._discrete).law
        width = safe_sqrt(off * on)
        return [
            {key: width * (c - x[0,][key]) for key, c in x[1,].items()} for x in self._coefficients
        ]

    @functools.cached_property
    def _of_items(self) -> Array:
        spectrum = self._expansion.correlation(self._continuous)
        assert isinstance(spectrum, ModalCorrelation)
        decay = self._expansion.chain(self._discrete).decay

        def share(rates: Array) -> Array:
            x = (rates + decay) * self._dt
            return window_share(x) if self._window == "finite" else 2 / x

        return spectrum.mix(self._expansion.places[HERE], share)

    def covariance(self) -> Array:
        # The general form has no root, and so keeps its gradient where a state is never visited.
        subset = self._discrete, self._continuous
        return Mixed(self._expansion, subset, self.members, self._dt, self._window).covariance()


class Mixed(Source):
    """The interaction of discrete with continuous environments, whose correlations multiply."""

    @functools.cached_property
    def _array(self) -> Array:
        chain = self._expansion.chain(self._discrete)
        keys = self._expansion.correlation(self._continuous).rows
        return jnp.stack([coefficient_array(part, chain, keys) for part in self._coefficients])

    def variances(self) -> Sequence[Array]:
        law = jnp.asarray(self._expansion.chain(self._discrete).solved.law)
        variance = self._expansion.correlation(self._continuous).variance()
        spread = contract("ria,ab->rib", self._array * law[:, None], variance)
        return list(jnp.maximum(contract("rib,rib->r", spread, self._array), 0))

    def covariance(self) -> Array:
        spectrum = self._expansion.correlation(self._continuous)
        assert isinstance(spectrum, ModalCorrelation)
        decays, weights = spectrum.binned(self._expansion.places[HERE])
        kernels = self._expansion.chain(self._discrete).kernels(decays, self._dt, self._window)
        joint = contract("mij,mab->iajb", kernels, weights)
        return contract("rjb,sjb->rs", contract("ria,iajb->rjb", self._array, joint), self._array)


def sources(
    expansion: Expansion, members: Sequence[int], dt: Array, window: Window | None
) -> dict[tuple[Names, Names], Source]:
    """By the discrete and the continuous environments that each varies with."""
    found: dict[tuple[Names, Names], list[int]] = {}
    for r in members:
        reader, series = expansion.plan.readers[r], expansion.series[r, HERE]
        for continuous in subsets(reader.continuous):
            if not continuous or expansion.items_on(series, continuous):
                for discrete in subsets(reader.discrete):
                    found.setdefault((discrete, continuous), []).append(r)
    del found[(), ()]

    def kind(discrete: Names, continuous: Names) -> type[Source]:
        if not discrete or not continuous:
            return Switched if discrete else Diffuse
        return Gated if len(discrete) == 1 and len(expansion.chain(discrete).states) == 2 else Mixed

    return {key: kind(*key)(expansion, key, each, dt, window) for key, each in found.items()}


class Entries:
    """A matrix whose entries are each taken out once, to be used in scalar arithmetic."""

    def __init__(self, matrix: Array) -> None:
        self._entry = functools.cache(lambda a, b: matrix[a, b])

    def form(self, left: Mapping[int, Array], right: Mapping[int, Array]) -> Array:
        """leftᵀ · matrix · right, for sparse vectors."""
        return total(
            c * total(self._entry(a, b) * d for b, d in right.items()) for a, c in left.items()
        )


def factor(covariance: Array, rank: int) -> Columns:
    """Columns of F with F Fᵀ = `covariance`, whose rank is at most about `rank`."""
    size = len(covariance)
    if size <= _MOST_UNROLLED:
        return semidefinite_factor([list(covariance[row, : row + 1]) for row in range(size)])

    # Cholesky's method on the correlations. It takes the first large pivot rather than the largest,
    # so that the columns seldom jump when the covariance changes a little.
    def next_column(left: Array, _: None) -> tuple[Array, Array]:
        pivot = jnp.argmax(jnp.diagonal(left) >= 0.1 * jnp.diagonal(left).max())
        is_real = left[pivot, pivot] > 16 * jnp.finfo(left.dtype).eps
        column = left[pivot] * safe_reciprocal(safe_sqrt(left[pivot, pivot] * is_real))
        return left - column[:, None] * column, column

    widths = safe_sqrt(jnp.diagonal(covariance))
    scales = safe_reciprocal(widths)
    correlations = covariance * scales * scales[:, None]
    _, columns = lax.scan(next_column, correlations, length=max(min(rank, size), 1))
    columns *= widths * safe_reciprocal(safe_sqrt((columns**2).sum(axis=0)))
    return [dict(enumerate(column)) for column in columns]
