"""Steps that JAX can differentiate, although their counts are integers.

Beside its state a replica carries a shadow: floats whose value is always zero, and whose
derivatives are the estimate. For `score` it is the log-likelihood of the draws so far (Glynn
1990). For `pathwise` it is an offset to each count. No draw changes, so neither does the path.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ..._averaging.instant import instant_rate
from ..._environments.chains import solve_chain
from ..._environments.discrete import Switching
from ..._jaxpr.arithmetic import pick, safe_reciprocal, total
from ..._jaxpr.checks import Checks
from ..._jaxpr.fusion import once
from ..._jaxpr.precision import real
from ..._model.model import Model, network_of, values_at
from ..._model.network import Network
from ..._random.draws import Draws
from ..._stepping.context import Context, State
from ..._stepping.following import following_values
from ..._stepping.method import EventMethod, FixedStepMethod, Method
from ..._stepping.with_events import current, inner_memory

DRAWN = "drawn"
"""Marks the draws, which reverse mode stores since they cost the most to compute again."""


class Shaded(NamedTuple):
    inner: Any
    shadow: tuple[Array, ...]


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


def shadowed(method: Method, estimator: str) -> Method:
    """`method` with a shadow in its memory."""
    if isinstance(method, EventMethod):
        return _ShadowedJumps(method)
    assert isinstance(method, FixedStepMethod)
    return _ShadowedLeaps(method, estimator)


def shadow_of(model: Model, state: State) -> tuple[Array, ...]:
    return inner_memory(state, model).shadow


def waiting_score(model: Model, state: State, t: Array, wait: Array, lot: Array) -> Array:
    """The score of a `wait` from `t`, in which nothing happens to an event method's `state`.

    Rates that depend on time are read at one random moment, which a uniform `lot` picks.
    """
    values = following_values(*current(model, state), t + lot * wait)
    return slope_only(-total(_event_rates(network_of(model), values)) * wait)


def _event_rates(network: Network, values: dict[str, Array]) -> list[Array]:
    """In the order in which an event method numbers them."""
    rates = [instant_rate(network, channel, values) for channel in network.channels]
    return rates + [x.rate for each in network.environments for x in each.jumps(values, Checks())]


def scored(state: State, term: Array) -> State:
    """`state` with `term` added to its score, wherever a model's events keep that."""

    def is_shaded(node: Any) -> bool:
        return isinstance(node, Shaded)

    def visit(node: Any) -> Any:
        return Shaded(node.inner, (node.shadow[0] + term,)) if is_shaded(node) else node

    return jax.tree.map(visit, state, is_leaf=is_shaded)


class _Watching(Context):
    """A context that stands in for its own draws, so as to see them."""

    def __init__(self, outer: Context, network: Network, shadow: tuple[Array, ...]) -> None:
        super().__init__(self, outer.checks)  # type: ignore[arg-type]
        self.tallies, self._source = outer.tallies, outer.draws
        self._network, self.shadow = network, shadow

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
        surprises = [
            jnp.where(mean > 0, once((real(events) - mean) / mean), 0)
            for events, mean in zip(drawn, fixed, strict=True)
        ]
        self._note(means, surprises)
        return drawn

    def _note(self, means: Sequence[Array], surprises: Sequence[Array]) -> None:
        """Take in a leap's `means`, and (draw − mean)/mean for each."""


class _Scoring(_Watching):
    """Scores the events that were drawn. Those that are fired follow from them and the counts."""

    def _add(self, term: Array) -> None:
        self.shadow = (self.shadow[0] + slope_only(term),)

    def _note(self, means: Sequence[Array], surprises: Sequence[Array]) -> None:
        self._add(total(mean * surprise for mean, surprise in zip(means, surprises, strict=True)))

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


class _Following(_Watching):
    """Moves each Poisson draw k with its mean μ, as dk/dμ = 1 + (k − μ)/2μ."""

    def values(self, model: Model, counts: Sequence[Array], t: Array) -> dict[str, Array]:
        moved = [real(count) + offset for count, offset in zip(counts, self.shadow, strict=True)]
        return values_at(model, moved, t)

    def _note(self, means: Sequence[Array], surprises: Sequence[Array]) -> None:
        offsets = dict(zip(self._network.species, self.shadow, strict=True))
        for channel, mean, surprise in zip(self._network.channels, means, surprises, strict=True):
            events = slope_only(mean * (1 + surprise / 2))
            for species, step in channel.change.items():
                offsets[species] = offsets[species] + step * events
        self.shadow = tuple(map(once, offsets.values()))


@dataclass(frozen=True)
class _ShadowedLeaps(FixedStepMethod):
    inner: FixedStepMethod
    estimator: str

    def init(self, model: Model, context: Context) -> State:
        state = self.inner.init(model, context)
        size = 1 if self.estimator == "score" else len(state.counts)
        return state._replace(memory=Shaded(state.memory, (real(0),) * size))

    def step(self, model: Model, state: State, t: Array, dt: Array, context: Context) -> State:
        memory, shadow = state.memory
        kind = _Scoring if self.estimator == "score" else _Following
        watching = kind(context, network_of(model), shadow)
        after = self.inner.step(model, state._replace(memory=memory), t, dt, watching)
        return after._replace(memory=Shaded(after.memory, watching.shadow))


@dataclass(frozen=True)
class _ShadowedJumps(EventMethod):
    """Scores the start and each event. The caller adds the `waiting_score` between them."""

    inner: EventMethod

    def init(self, model: Model, context: Context) -> State:
        state, score = self.inner.init(model, context), real(0)
        values = values_at(model, state.counts, 0.0)
        for process, first in zip(network_of(model).environments, state.environment, strict=True):
            if isinstance(process, Switching) and process.first_state is None:
                law = solve_chain(len(process.labels), process.transition_rates(values)).law
                score = score + _log_slope(pick(first, list(law)))
        return state._replace(memory=Shaded(lax.stop_gradient(state.memory), (score,)))

    def step(self, model: Model, state: State, t: Array, context: Context) -> tuple[Array, State]:
        memory, (score,) = state.memory
        watching = _Scoring(context, network_of(model), ())
        wait, after = lax.stop_gradient(
            self.inner.step(model, state._replace(memory=memory), t, watching)
        )
        drawn, winner = watching.race
        # The method's own weights would not do: their time moves with thinning's bound.
        rates = _event_rates(network_of(model), following_values(model, state, t + wait))
        rate = pick(winner, [*rates, real(0)])
        # Thinning ends a wait early at the edge of its window, and then there is no event.
        score = score + jnp.where(wait >= drawn * (1 - 1e-6), _log_slope(rate), 0)
        return wait, after._replace(memory=Shaded(after.memory, (score,)))


def _log_slope(value: Array) -> Array:
    return slope_only(value * safe_reciprocal(lax.stop_gradient(value)))
