"""The thinning of Lewis and Shedler (1979), against a path of the environment made on the way."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments import positive_number
from .._environments.continuous import Diffusing
from .._errors import JaxtaufeError
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real
from .._model.environment import Jump, Process
from .._model.formula import Values
from .._model.model import Model, network_of
from .._stepping.context import Context, State
from .._stepping.euler import DEFAULT_SHARE, coarse_concerns, diffuse, no_remainders
from .._stepping.following import diffusions, following_values
from .._stepping.jumping import JumpingMethod, share_of_time
from .._stepping.method import Offer
from .._stepping.offers import Outlook


@dataclass(frozen=True)
class Lewis(JumpingMethod):
    """Exact simulation of the population, along an Euler–Maruyama path of the environment.

    The path is constant between its steps, and no bound reaches past the next one. So the bound is
    true for any function of the environment, and only the present state is kept. Use it as a
    reference that needs no grid and no cutoff.

    Args:
        dt: The step of the path, which a run's own `dt` also sets. The default is a hundredth of
            the shortest correlation time.
        max_events: The most events and steps for one replica.
    """

    name = "lewis"
    _: KW_ONLY
    dt: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dt is not None:
            object.__setattr__(self, "dt", positive_number("dt", self.dt))

    def with_step(self, dt: float) -> "Lewis":
        if self.dt not in (None, dt):
            raise JaxtaufeError(f"dt is {dt:g}, but the method is Lewis(dt={self.dt:g}). Give one.")
        return dataclasses.replace(self, dt=dt)

    def offer(self, outlook: Outlook) -> Offer | None:
        if not diffusions(outlook.network):
            return None  # It would be `gillespie`.
        # The step inflates the environment's variance by half of this share.
        share = min(DEFAULT_SHARE, outlook.accuracy)
        dt = share / outlook.environment_pace if outlook.environment_pace else None
        count = outlook.reactions + outlook.switches + outlook.correlation_times / share
        return Offer(self if share == DEFAULT_SHARE else Lewis(dt=dt), count, dt)

    def init(self, model: Model, context: Context) -> State:
        state = super().init(model, context)
        if not diffusions(network_of(model)):
            return state
        dt = self._step_length(model, following_values(model, state, real(0)))
        cell = {"length": dt, "left": dt}
        return state._replace(memory=state.memory | no_remainders(network_of(model)) | cell)

    def jumps(self, model: Model, process: Process, values: Values, checks: Checks) -> list[Jump]:
        return [] if isinstance(process, Diffusing) else process.jumps(values, checks)

    def step(self, model: Model, state: State, t: Array, context: Context) -> tuple[Array, State]:
        if not diffusions(network_of(model)):
            return self.race(model, state, t, context)
        left, values = state.memory["left"], following_values(model, state, t)
        wait, after = self.race(model, state, t, context, limit=left)
        moved, is_coarse = diffuse(
            network_of(model), after, values, state.memory["length"], context
        )
        context.tally("coarse_time", jnp.where(is_coarse, wait, 0))
        dt = self._step_length(model, values)
        moved = moved._replace(memory=moved.memory | {"length": dt, "left": dt})
        within = self.interrupted(after, wait)
        return wait, jax.tree.map(functools.partial(jnp.where, wait < left), within, moved)

    def interrupted(self, state: State, elapsed: Array) -> State:
        """`state` after a wait that ends before the path's next step."""
        if "left" not in state.memory:
            return state
        return state._replace(memory=state.memory | {"left": state.memory["left"] - elapsed})

    def concerns(self, tallies: Mapping[str, float]) -> list[str]:
        return super().concerns(tallies) + coarse_concerns(share_of_time(tallies, "coarse_time"))

    def _step_length(self, model: Model, values: Values) -> Array:
        if self.dt is not None:
            return real(self.dt)
        rates = [each.law(values).pace for each in diffusions(network_of(model)).values()]
        return DEFAULT_SHARE / functools.reduce(jnp.maximum, rates)
