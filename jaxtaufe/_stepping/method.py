"""What a method is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import JaxtaufeError
from .._jaxpr.precision import count_dtype
from .._model.model import Model, initial_counts
from .._model.network import Network
from .context import Context, State
from .offers import Cost, Outlook, cost_of_functions


class Offer(NamedTuple):
    """A method's cost for a run, and whether the run is within its range."""

    method: "Method"
    expected: float
    """Its steps or events, for one replica."""
    dt: float | None = None
    doubt: str | None = None
    """Why it may miss the accuracy."""
    is_hopeless: bool = False
    """Whether it would miss so far that an error serves better than a warning."""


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
        return State(tuple(jnp.asarray(count, count_dtype()) for count in initial_counts(model)))

    def concerns(self, tallies: Mapping[str, float]) -> list[str]:
        """The warnings that a finished run's tallies call for."""
        return []

    def offer(self, outlook: Outlook) -> Offer | None:
        """Its cost and range for a run, or None if "auto" should never take it."""
        return None

    def cost(self, network: Network) -> Cost:
        """For the choice, and the notice before a long run. This is that of one Poisson leap."""
        size = len(network.channels)
        # Compiling grows quickly with a network, until it is large enough to be vectorized.
        setup = 5 + min(size, 20) ** 2 / 25 + size / 14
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
