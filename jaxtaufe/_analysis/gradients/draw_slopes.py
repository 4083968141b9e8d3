"""What each random draw of a step adds to the surrogate, for `score` and for `pathwise`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ..._ensemble.loops.reversible import DRAWN
from ..._jaxpr.arithmetic import total
from ..._jaxpr.fusion import once
from ..._jaxpr.precision import real
from ..._model.model import Model, values_at
from ..._model.network import Network
from ..._random.draws import Draws
from ..._stepping.context import Context


@jax.custom_jvp
def slope_only(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return _zero_for_each(value)


@slope_only.defjvp
def _keep_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _zero_for_each(primals[0]), tangents[0]


def _zero_for_each(value: Array) -> Array:
    """Under `vmap`, `zeros_like` stays one number, which would not have the shape of its slope."""
    zero = jnp.zeros_like(value)
    return jnp.where(value > 0, zero, zero)


class _EstimatorContext(Context):
    """A context that stands in for its own draws, so as to see them."""

    def __init__(self, outer: Context, network: Network, surrogate: tuple[Array, ...]) -> None:
        super().__init__(self, outer.checks)  # type: ignore[arg-type]
        self.tallies, self._source = outer.tallies, outer.draws
        self._network, self.surrogate = network, surrogate

    def __getattr__(self, name: str) -> Any:
        if not hasattr(Draws, name) or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._source, name)

    def normal(self) -> Array:
        return checkpoint_name(self._source.normal(), DRAWN)

    def poisson(self, means: Sequence[Array]) -> list[Array]:
        fixed = [lax.stop_gradient(mean) for mean in means]
        drawn = [checkpoint_name(each, DRAWN) for each in self._source.poisson(fixed)]
        # Where the mean is zero so is the draw, and this is the limit of its mean.
        deviations = [
            jnp.where(mean > 0, once((real(events) - mean) / mean), 0)
            for events, mean in zip(drawn, fixed, strict=True)
        ]
        self._note(means, deviations)
        return drawn

    def _note(self, means: Sequence[Array], deviations: Sequence[Array]) -> None:
        """Take in a leap's `means`, and (draw − mean)/mean for each."""


class ScoreContext(_EstimatorContext):
    """Scores the events that were drawn. Those that are fired follow from them and the counts."""

    def _add(self, term: Array) -> None:
        self.surrogate = (self.surrogate[0] + slope_only(term),)

    def _note(self, means: Sequence[Array], deviations: Sequence[Array]) -> None:
        self._add(
            total(mean * deviation for mean, deviation in zip(means, deviations, strict=True))
        )

    def noisy_rates(
        self, means: Sequence[Array], columns: Sequence[Mapping[int, Array]], length: Array
    ) -> list[Array]:
        """Let each Gaussian draw take up the share of a change that its noise hides.

        Moving a draw z by g(z) adds g' − z·g to the score, and biases nothing whatever g is. This
        g leaves the score of the two noises together, which is far smaller than the Poisson
        noise's own where the environment's is the larger.
        """
        rates = list(means)
        for column in columns:
            kick = self.normal()
            fixed = {r: lax.stop_gradient(entry) for r, entry in column.items()}
            pulls = {
                r: entry * length / (jnp.maximum(lax.stop_gradient(means[r]), 0) + 1e-3 / length)
                for r, entry in fixed.items()
            }
            whole = 1 + total(pulls[r] * fixed[r] for r in column)
            pulls = {r: pull / whole for r, pull in pulls.items()}
            for r, entry in column.items():
                rates[r] = rates[r] + entry * kick
            retreat = once(total(pulls[r] * rates[r] for r in column))
            self._add(kick * retreat - total(pulls[r] * entry for r, entry in column.items()))
            for r, entry in fixed.items():
                rates[r] = rates[r] - slope_only(entry * retreat)
        return rates

    def exponential(self) -> Array:
        self._exponential = self._source.exponential()
        return self._exponential

    def choice(self, weights: Sequence[Array], bound: Array) -> Array:
        chosen = self._source.choice(*lax.stop_gradient((list(weights), bound)))
        self.race = self._exponential / bound, chosen
        """The wait that was drawn, and the winner."""
        return chosen


class PathwiseContext(_EstimatorContext):
    """Moves each Poisson draw k with its mean μ, as dk/dμ = 1 + (k − μ)/2μ."""

    def values(self, model: Model, counts: Sequence[Array], t: Array) -> dict[str, Array]:
        moved = [real(count) + offset for count, offset in zip(counts, self.surrogate, strict=True)]
        return values_at(model, moved, t)

    def _note(self, means: Sequence[Array], deviations: Sequence[Array]) -> None:
        offsets = dict(zip(self._network.species, self.surrogate, strict=True))
        for channel, mean, deviation in zip(self._network.channels, means, deviations, strict=True):
            events = slope_only(mean * (1 + deviation / 2))
            for species, step in channel.change.items():
                offsets[species] = offsets[species] + step * events
        self.surrogate = tuple(map(once, offsets.values()))
