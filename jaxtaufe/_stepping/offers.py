"""What a method is told of a run when `method="auto"` chooses, and how it states its cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .._jaxpr.walk import all_equations
from .._model.network import Network

_SLOW_FUNCTIONS = {
    "cos",
    "exp",
    "expm1",
    "lgamma",
    "log",
    "log1p",
    "logistic",
    "pow",
    "sin",
    "tanh",
}
_SLOW_FUNCTION_SECONDS = 12e-9


@dataclass(frozen=True)
class Outlook:
    """Estimates for one replica's whole run."""

    network: Network
    accuracy: float
    reactions: float
    """How many reactions fire."""
    switches: float
    """How often the discrete environments switch."""
    correlation_times: float
    """How many the fastest continuous environment lives through."""
    environment_pace: float
    """The fastest rate at which an environment leaves a state, or forgets it."""
    lag_error: float
    """The relative error in variances, if the environments are taken for white noise."""
    fault: str | None
    """Why no leap can be trusted on this model, if that is known."""
    step_for: Callable[[int, float], float]
    """The step at which a method of some order reaches some accuracy."""
    steps_of: Callable[[float], float]
    """How many steps of at most some length reach all the outputs."""


class Cost(NamedTuple):
    """Fitted to the benchmark's models on one CPU core. Only ratios enter a choice."""

    unit: float
    """Seconds for one step or event of one replica."""
    setup: float
    """Seconds before the first step."""


def cost_of_functions(network: Network) -> float:
    """The seconds that powers, exponentials and the like add to one evaluation of the rates."""
    slow = sum(
        any(equation.primitive.name in _SLOW_FUNCTIONS for equation in all_equations(case.program))
        for channel in network.channels
        for case in channel.formula.cases.values()
    )
    return slow * _SLOW_FUNCTION_SECONDS
