"""τFE as Berríos-Caro and Galla (2021) published it."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from .._averaging.instant import cut_off_concerns
from .._jaxpr.fusion import once
from .._model.environment import Window, check_window
from .._model.model import Model, network_of
from .._stepping.context import Context, State
from .._stepping.leaping import FREQUENT, LeapingMethod, leap, rationing_concerns, step_moments
from .._stepping.paces import FOLLOW_THE_ENVIRONMENT

# A step of five correlation times leaves this share of a rate's variance in its average.
_MOST_VARIANCE_LEFT = 2 / 5


@dataclass(frozen=True)
class TauFE(LeapingMethod):
    """τ-leaping with Gaussian rates that keep the noise of a fast environment.

    Use it when dt is long for the environment and short for the population. Its error is of first
    order in dt. With no environment it is ordinary τ-leaping.

    Args:
        window: "asymptotic" or "finite". The default is the paper's: asymptotic for a discrete
            environment and finite for a continuous one.
        accuracy: The relative error in means and variances that an automatic step aims for.
    """

    name = "taufe"
    window: Window | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_window(self.window)

    def step(self, model: Model, state: State, t: Array, dt: Array, context: Context) -> State:
        values = context.values(model, state.counts, t + dt / 2)
        moments = step_moments(network_of(model), values, dt, self.window, context)
        rates = context.noisy_rates(moments.means, moments.columns, dt)

        if moments.variances:
            is_clipped = is_short = jnp.asarray(False)
            for r, variance in moments.variances.items():
                rates[r] = once(rates[r])
                is_clipped |= rates[r] < 0
                is_short |= moments.covariance(r, r) > _MOST_VARIANCE_LEFT * variance
                rates[r] = jnp.maximum(rates[r], 0)
            context.tally("clipped_steps", is_clipped)
            context.tally("short_steps", is_short)
        return State(leap(network_of(model), state.counts, [rate * dt for rate in rates], context))

    def concerns(self, tallies: Mapping[str, float]) -> list[str]:
        found = rationing_concerns(tallies) + cut_off_concerns(tallies)
        short, clipped = (
            tallies.get(name, 0) / max(tallies["steps"], 1)
            for name in ("short_steps", "clipped_steps")
        )
        if short > FREQUENT:
            found.append(
                f"λ·dt is too small for τFE: {short:.0%} of steps were shorter than about five "
                "correlation times of the environment. Use a larger dt, with output times at "
                f"least that far apart, or 'taufe2', or {FOLLOW_THE_ENVIRONMENT}."
            )
        if clipped > FREQUENT:
            found.append(
                f"A Gaussian rate was negative and clipped to zero in {clipped:.1%} of steps, "
                "which adds events that should not be there. Use 'taufe2', which does not clip."
            )
        return found
