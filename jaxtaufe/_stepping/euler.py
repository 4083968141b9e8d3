"""The Euler–Maruyama step of continuous environments (Maruyama 1955)."""

import math
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from .._environments.continuous import Diffusing
from .._jaxpr.fusion import once
from .._jaxpr.precision import real
from .._model.formula import Values
from .._model.network import Network
from .context import Context, State
from .following import diffusions

# As shares of the correlation time. The step inflates the variance by about half of its share.
DEFAULT_SHARE, _COARSE_SHARE, _UNSTABLE_SHARE = 0.01, 0.1, 2.0


def no_remainders(network: Network) -> dict[str, Array]:
    """The memory that `diffuse` needs at the start."""
    return {_key(each): real(0) for each in diffusions(network).values()}


def diffuse(
    network: Network, state: State, values: Values, dt: Array, context: Context
) -> tuple[State, Array]:
    """`state` with its continuous environments a step on, and whether that step is coarse."""
    environment, memory = list(state.environment), dict(state.memory)
    is_coarse = jnp.asarray(False)
    for position, process in diffusions(network).items():
        share = process.law(values).pace * dt
        is_coarse |= share > 1.02 * _COARSE_SHARE
        drift, noise = process.motion(values)
        # What rounding swallows is carried over (Kahan 1965), so that tiny steps still add up.
        kick = noise * jnp.sqrt(dt) * context.draws.normal()
        change = once(drift * dt + kick + memory[_key(process)])
        free = environment[position] + change
        lost = change - (free - environment[position])
        environment[position], memory[_key(process)] = _confined(process, values, free, lost)
        context.checks.require(
            (share < _UNSTABLE_SHARE) & (jnp.abs(drift * dt + noise) < jnp.inf),
            lambda name=process.name, share=share: (  # type: ignore[misc]
                f"The path of environment {name!r} is unstable from {float(values[name]):.6g} with "
                f"dt={float(dt):.3g}, which is {float(share):.3g} correlation times,"
            ),
            "Use a dt of a tenth of the correlation time or less, or leave dt out.",
        )
    return state._replace(environment=tuple(environment), memory=memory), is_coarse


def coarse_concerns(share: float) -> list[str]:
    """For the `share` of a run in which `diffuse` found the step coarse."""
    if share <= 0.01:
        return []
    return [
        f"dt was more than {_COARSE_SHARE:g} of a continuous environment's correlation time in "
        f"{share:.0%} of the run, which inflates its variance by over {_COARSE_SHARE / 2:.0%}. "
        "Use a smaller dt."
    ]


def _confined(process: Diffusing, values: Values, free: Array, lost: Array) -> tuple[Array, Array]:
    """The state in the support, and the remainder that its next step has to make up.

    An edge with noise reflects. Where the noise dies out, reflection would raise the mean, so the
    state waits at the edge instead: the full truncation of Lord, Koekkoek and van Dijk (2010).
    """
    state, remainder = process.confine(free), lost
    for edge, inward in _edges(process):
        drift, noise = process.motion({**values, process.name: real(edge)})
        pushes_back = (noise == 0) & (inward * drift > 0) & (inward * drift < jnp.inf)
        waits = pushes_back & (inward * (free - edge) < 0)
        state, remainder = jnp.where(waits, edge, state), jnp.where(waits, free - edge, remainder)
    return state, remainder


def _edges(process: Diffusing) -> list[tuple[float, int]]:
    """The finite ends of the support, each with the sign of the way in."""
    pairs: Iterable[tuple[float, int]] = zip(process.support, (1, -1), strict=True)
    return [(edge, inward) for edge, inward in pairs if math.isfinite(edge)]


def _key(process: Diffusing) -> str:
    return f"remainder of {process.name}"
