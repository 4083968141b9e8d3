"""What all methods that follow the environment have in common."""

from jax import Array

from .._environments.continuous import Diffusing, Law
from .._environments.custom import Supplied
from .._model.model import Model, initial_counts, network_of, values_at
from .._model.network import Network
from .context import Context, State


def check_followable(network: Network, method: str) -> None:
    for process in network.environments:
        process.check_followable(f"method {method!r}")


def is_followable(network: Network) -> bool:
    return not any(isinstance(process, Supplied) for process in network.environments)


def diffusions(network: Network) -> dict[int, Diffusing]:
    """The continuous environments, by their position in a state."""
    return {i: each for i, each in enumerate(network.environments) if isinstance(each, Diffusing)}


def following_start(model: Model, state: State, context: Context) -> State:
    """`state`, with each environment in its state at time zero."""
    values = values_at(model, state.counts, 0.0)
    environments = network_of(model).environments
    return state._replace(
        environment=tuple(
            each.start(values, context.draws, context.checks) for each in environments
        )
    )


def following_values(model: Model, state: State, t: Array) -> dict[str, Array]:
    """Everything that formulas may read, the environments included."""
    names = [process.name for process in network_of(model).environments]
    return values_at(model, state.counts, t) | dict(zip(names, state.environment, strict=True))


def initial_law(model: Model, process: Diffusing) -> Law:
    """At the initial counts and time zero, so that a grid which is built on it never moves."""
    return process.law(values_at(model, initial_counts(model), 0.0))
