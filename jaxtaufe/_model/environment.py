"""What every environment offers, so that methods need not ask what kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple

from jax import Array

from .._errors import JaxtaufeError, unknown_name
from .._jaxpr.checks import Checks
from .._random.draws import Draws
from .formula import Values, Vocabulary
from .reaction import Channel

Window = Literal["asymptotic", "finite"]


class Jump(NamedTuple):
    """One way for an environment to leave its present state."""

    rate: Array
    target: Array


class Surroundings(NamedTuple):
    """The parts of the model that an environment belongs to."""

    environments: Sequence["Process"]
    channels: Sequence[Channel]
    species: Sequence[str]


class Process(ABC):
    """An environment as a model holds it, with its formulas traced."""

    name: str
    labels: Sequence[Hashable] | None
    """The states, or None if the environment is continuous."""
    reads: frozenset[str]
    """The names that its own dynamics depend on."""

    def check(self, around: Surroundings) -> None:  # noqa: B027
        """Refuse a network that it cannot be part of."""

    def check_followable(self, follower: str) -> None:  # noqa: B027
        """Refuse `follower`, such as "method 'gade'", if there are no dynamics to follow."""

    @abstractmethod
    def stationary_draw(self, values: Values, draws: Draws, checks: Checks) -> Array:
        """A state from the stationary law, with the counts frozen."""

    @abstractmethod
    def start(self, values: Values, draws: Draws, checks: Checks) -> Array:
        """The state at time zero, for methods that follow the environment."""

    @abstractmethod
    def jumps(self, values: Values, checks: Checks) -> list[Jump]:
        """The ways out of the state `values[self.name]`."""

    @abstractmethod
    def describe(self) -> list[str]:
        """Its lines in a printed model."""


class Environment(ABC):
    """An environment as users write it."""

    name: str

    @property
    def _labels(self) -> Sequence[Hashable] | None:
        """The states, or None if the environment is continuous."""
        return None

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of a continuous environment's value, as rates see it."""
        return ()

    @abstractmethod
    def _trace(self, vocabulary: Vocabulary) -> Process: ...


def vocabulary_of(environments: Sequence[Environment]) -> Vocabulary:
    """The names by which formulas read these environments."""
    return Vocabulary(
        {each.name: each._shape for each in environments if each._labels is None},
        {each.name: each._labels for each in environments if each._labels is not None},
    )


def trace_environment(environment: Environment, vocabulary: Vocabulary) -> Process:
    return environment._trace(vocabulary)


def check_window(window: object) -> None:
    if window is not None and window not in ("asymptotic", "finite"):
        raise unknown_name("window", window, ["asymptotic", "finite"])


def check_environments(around: Surroundings) -> None:
    """Refuse environments that are not independent, or that do not suit the network."""
    names = {process.name for process in around.environments}
    for process in around.environments:
        for other in sorted(process.reads & names):
            if other == process.name:
                raise JaxtaufeError(
                    f"The settings of environment {other!r} read {other!r} itself. For a drift or "
                    "a noise that depends on the state, use `Diffusion`."
                )
            raise JaxtaufeError(
                f"The dynamics of environment {process.name!r} read environment {other!r}, but "
                "environments must be independent. Join two discrete ones into one whose states "
                "are the pairs, or make the slower one a species."
            )
        process.check(around)
