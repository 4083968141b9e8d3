"""τ-leaping (Gillespie 2001) with the environment averaged out."""

from collections.abc import Mapping
from dataclasses import dataclass

from jax import Array

from .._averaging.instant import cut_off_concerns
from .._model.model import Model, network_of
from .._stepping.context import Context, State
from .._stepping.leaping import LeapingMethod, leap, rationing_concerns, step_moments


@dataclass(frozen=True)
class Adiabatic(LeapingMethod):
    """τ-leaping on the mean rates, as if the environment were infinitely fast.

    It loses all environmental noise. Use it to see how much that noise matters.

    Args:
        accuracy: The relative error in means and variances that an automatic step aims for.
    """

    name = "adiabatic"
    keeps_noise = False

    def step(self, model: Model, state: State, t: Array, dt: Array, context: Context) -> State:
        values = context.values(model, state.counts, t + dt / 2)
        means = step_moments(network_of(model), values, dt, "asymptotic", context).means
        return State(leap(network_of(model), state.counts, [mean * dt for mean in means], context))

    def concerns(self, tallies: Mapping[str, float]) -> list[str]:
        return rationing_concerns(tallies) + cut_off_concerns(tallies)
