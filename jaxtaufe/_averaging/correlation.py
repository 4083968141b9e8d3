"""How the covariance of some functions of continuous environments decays in time."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._environments.axes import panel_nodes
from .._environments.continuous import Diffusing
from .._jaxpr.arithmetic import contract
from .._jaxpr.precision import real
from .._model.environment import Window
from .._model.formula import Values
from .quadrature import Rule
from .tables import AtomTable, joint_weights

_TAIL_SHARES, _TAIL_WEIGHTS = panel_nodes(np.zeros(1), np.ones(1), 16)
_BINS = 14


class Correlation(ABC):
    """Matrices [row, column] over some functions with mean zero."""

    rows: Sequence[Hashable]
    columns: Sequence[Hashable]

    @abstractmethod
    def variance(self) -> Array:
        """At one instant."""

    @abstractmethod
    def integral(self, values: Values) -> Array:
        """Of the correlation over all positive lags."""

    @abstractmethod
    def covariance(self, values: Values, dt: Array, window: Window | None) -> Array:
        """Of the averages over `dt`."""


@dataclass(frozen=True)
class ModalCorrelation(Correlation):
    """The correlation is Σ left[:, k] right[:, k]ᵀ exp(−rate_k t), and a tail of faster modes.

    The tail's total is known, from the variance. Its share above a rate μ falls as μ^(−1/2) for
    a function with a step, and as μ^(−3/2) for one with a kink.
    """

    processes: Sequence[Diffusing]
    rules: Sequence[Rule]
    rows: Sequence[Hashable]
    columns: Sequence[Hashable]
    left: Array
    right: Array
    tail: Array

    @classmethod
    def of(
        cls, processes: Sequence[Diffusing], rules: Sequence[Rule], tables: Sequence[AtomTable]
    ) -> "ModalCorrelation":
        """Of the parts of the items in `tables` that vary with exactly these environments."""
        names, items = [each.name for each in processes], [x for t in tables for x in t.items]
        modes = stacked = jnp.concatenate([table.component(names) for table in tables])
        for rule in rules:
            modes = rule.project(jnp.moveaxis(modes, 1, -1))
        modes, flat = modes.reshape(len(items), -1), stacked.reshape(len(items), -1)
        variance = contract("an,bn->ab", flat * joint_weights(rules).ravel(), flat)
        tail = variance - contract("ak,bk->ab", modes, modes)
        return cls(processes, rules, items, items, modes, modes, tail)

    def variance(self) -> Array:
        return self._weighted(real(1), real(1))

    def integral(self, values: Values) -> Array:
        unit, rates, cut = self._rates(values)
        return self._weighted(1 / rates, 1 / self._tail_rate(cut)) / unit

    def covariance(self, values: Values, dt: Array, window: Window | None) -> Array:
        if window == "asymptotic":
            return self.integral(values) * (2 / dt)
        unit, rates, cut = self._rates(values)
        beyond = window_share(unit * dt * cut * real(_TAIL_SHARES ** (-1 / self._tail_power)))
        return self._weighted(window_share(unit * dt * rates), (beyond * real(_TAIL_WEIGHTS)).sum())

    def mix(self, values: Values, function: Callable[[Array], Array]) -> Array:
        """The sum over modes of their weights times a smooth `function` of their rates."""
        rates, weights = self.binned(values)
        return contract("m,mab->ab", function(rates), weights)

    def binned(self, values: Values) -> tuple[Array, Array]:
        """A few rates, with weights [rate, row, column] that stand in for the whole spectrum.

        They come from Chebyshev interpolation in the logarithm of the rate.
        """
        unit, rates, cut = self._rates(values)
        logs = jnp.log(jnp.append(rates, self._tail_rate(cut)))
        low, span = logs[0], logs.max() - logs[0]
        x = 2 * (logs - low) / span - 1
        polynomials = [jnp.ones_like(x), x]
        while len(polynomials) < _BINS:
            polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
        nodes = np.polynomial.chebyshev.chebpts2(_BINS)
        to_nodes = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _BINS - 1))
        shares = contract("pk,pj->jk", jnp.stack(polynomials), real(to_nodes))
        weights = contract("jak,bk->jab", shares[:, None, :-1] * self.left, self.right)
        bins = unit * jnp.exp(low + span * real((nodes + 1) / 2))
        return bins, weights + shares[:, -1, None, None] * self.tail

    @property
    def _tail_power(self) -> float:
        return 0.5 if any(rule.has_steps for rule in self.rules) else 1.5

    def _tail_rate(self, cut: Array) -> Array:
        """The one rate that gives the tail its true integral."""
        return cut * (1 + 1 / self._tail_power)

    def _rates(self, values: Values) -> tuple[Array, Array, Array]:
        """A unit, and in it the rate of each mode and the rate at which the tail begins."""
        unit, *others = (process.speed(values) for process in self.processes)
        speeds = [real(1), *(speed / unit for speed in others)]
        rates, excesses = [], []
        for speed, rule in zip(speeds, self.rules, strict=True):
            own, cut = rule.axis.rates(rule.grid.modes)
            rates.append(speed * own)
            excesses.append(speed * (cut - own[0]))
        joint = functools.reduce(lambda a, b: a[..., None] + b, rates).ravel()
        return unit, joint, joint[0] + functools.reduce(jnp.minimum, excesses)

    def _weighted(self, modes: Array, tail: Array) -> Array:
        return contract("ak,bk->ab", self.left * modes, self.right) + tail * self.tail


def window_share(x: Array) -> Array:
    """The share of a mode's variance that is left in its average over `x` decay times."""
    is_short = x < 0.3
    short, long = jnp.where(is_short, x, 0), jnp.where(is_short, 1, x)
    series = real(0)
    for k in reversed(range(11)):
        series = 2 / math.factorial(k + 2) - short * series
    return jnp.where(is_short, series, 2 / long * (1 + jnp.expm1(-long) / long))
