"""What a method is, and what the driver hands to it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import JaxtaufeError
from .._model.model import Model, Network, values_at
from .._random.draws import Draws
from .._tracing.checks import Checks
from .._tracing.precision import count_dtype, real
from .offers import Cost, Offer, Outlook, cost_of_functions


class State(NamedTuple):
    """One replica. Each species is its own array, so that replicas fill the vector lanes."""

    counts: tuple[Array, ...]
    environment: tuple[Array, ...] = ()
    """The state of each environment, in methods that follow them."""
    memory: Any = ()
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


class Method(ABC):
    """A frozen dataclass of options. Compiled code is cached by its value."""

    name: ClassVar[str]
    follows_environment: ClassVar[bool] = False

    def with_step(self, dt: float) -> "Method":
        """Itself, given the user's `dt`. Only an event method with a step of its own needs it."""
        return self

    def check(self, model: Model) -> None:  # noqa: B027
        """Refuse a model that this method would get wrong."""

    def init(self, model: Model, context: Context) -> State:
        return State(tuple(jnp.asarray(count, count_dtype()) for count in model._initial))

    def concerns(self, tallies: Mapping[str, float]) -> list[str]:
        """The warnings that a finished run's tallies call for."""
        return []

    def offer(self, outlook: Outlook) -> Offer | None:
        """Its cost and range for a run, or None if "auto" should never take it."""
        return None

    def cost(self, network: Network) -> Cost:
        """For the choice, and the notice before a long run. This is that of one Poisson leap."""
        size = len(network.channels)
        # Compiling grows quickly with a network, until it is large enough to be rolled up.
        setup = 5 + min(size, 20) ** 2 / 25 + size / 25
        return Cost(1e-9 * (2 + 8 * size) + cost_of_functions(network), setup)


class FixedStepMethod(Method):
    """All replicas advance together, by steps that the driver chooses."""

    def default_step(self, visited: Model, times: np.ndarray, t_end: float) -> float:
        """The step when none is given, from the states of a pilot run as [snapshot, replica]."""
        raise JaxtaufeError(f"Method {self.name!r} needs a step. Give dt.")

    @abstractmethod
    def step(self, model: Model, state: State, t: Array, dt: Array, context: Context) -> State:
        """The state at `t + dt`."""


class EventMethod(Method):
    """Each replica advances from event to event, on its own clock."""

    max_events: float

    def cost(self, network: Network) -> Cost:
        size = len(network.channels) + 2 * len(network.environments)
        unit = 1e-9 * (8 + 1.5 * size) + cost_of_functions(network)
        return Cost(unit * (1.5 if network.events else 1), 3 + size / 40)

    @abstractmethod
    def step(self, model: Model, state: State, t: Array, context: Context) -> tuple[Array, State]:
        """The wait until the next event, and the state after it."""
