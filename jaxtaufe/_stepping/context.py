"""One replica's state, and what the loop hands to a method for one step."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jax import Array

from .._arguments import PyTree
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real
from .._model.model import Model, values_at
from .._random.draws import Draws


class State(NamedTuple):
    """One replica. Each species is its own array, so that replicas fill the vector lanes."""

    counts: tuple[Array, ...]
    environment: tuple[Array, ...] = ()
    """The state of each environment, in methods that follow them."""
    memory: PyTree = ()
    """Whatever else the method carries from step to step."""


class Context:
    """The random draws of one step, and the checks and diagnostics that it reports.

    Gradient estimators override `values` and `noisy_rates`, to attach derivatives to them.
    """

    def __init__(self, draws: Draws, checks: Checks) -> None:
        self.draws, self.checks = draws, checks
        self.tallies: dict[str, Array] = {}

    def tally(self, name: str, amount: Array) -> None:
        """Add to a diagnostic, which the driver sums over steps and replicas."""
        amount = real(amount)
        self.tallies[name] = self.tallies[name] + amount if name in self.tallies else amount

    def values(self, model: Model, counts: Sequence[Array], t: Array) -> dict[str, Array]:
        """What the formulas of a leap read."""
        return values_at(model, counts, t)

    def noisy_rates(
        self, means: Sequence[Array], columns: Sequence[Mapping[int, Array]], length: Array
    ) -> list[Array]:
        """Gaussian rates for a leap of this `length`, from sparse columns of a factor."""
        rates = list(means)
        for column in columns:
            kick = self.draws.normal()
            for r, entry in column.items():
                rates[r] = rates[r] + entry * kick
        return rates
