"""Conditions that compiled code must meet.

Compiled code keeps one bit for all of a step's conditions. To explain a failure, the host repeats
that one step without compiling it, and the first unmet condition raises its own message.
"""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._errors import SimulationError
from .arithmetic import total
from .fusion import once

# More are checked one by one, in the form that is vectorized for large networks.
_MOST_SHARING = 24


class Checks:
    """Collects conditions while a step is traced. With `where`, raises at the first unmet one."""

    def __init__(self, where: str | None = None) -> None:
        self._where = where
        self._conditions: list[Array] = []
        self._rates: list[Array] = []

    def require(
        self,
        condition: Array,
        cause: Callable[[], str],
        remedy: str,
        error: type[SimulationError] = SimulationError,
    ) -> None:
        """Fail unless `condition` holds. `cause` is only called with concrete values in scope."""
        if self._where is not None and not condition:
            raise error(f"{cause()} {self._where}. {remedy}")
        self._conditions.append(condition)

    def require_rate(self, rate: Array, what: str | Callable[[], str]) -> None:
        if self._where is None:
            self._rates.append(rate)
            return
        self.require(
            _is_rate(rate),
            lambda: f"The rate of {what() if callable(what) else what} is {float(rate):.6g}",
            "A rate must be finite and not negative: check its formula and the parameters.",
        )

    def passed(self) -> Array:
        conditions = [*self._conditions, *_conditions_on(self._rates)]
        return once(functools.reduce(operator.and_, conditions, jnp.asarray(True)))


def _is_rate(rate: Array) -> Array:
    return (rate >= 0) & (rate < jnp.inf)


def _conditions_on(rates: list[Array]) -> list[Array]:
    """Comparisons are slow, so a few rates share them: a NaN or an infinity shows in their sum."""
    if not 1 < len(rates) <= _MOST_SHARING:
        return list(map(_is_rate, rates))
    least = functools.reduce(lambda a, b: jnp.where(a < b, a, b), rates)
    return [least >= 0, total(rates) < jnp.inf]
