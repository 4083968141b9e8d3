"""Methods whose steps JAX can differentiate, although their counts are integers.

Beside its state a replica carries a surrogate: floats whose value is always zero, and whose
derivatives are the estimate. For `score` it is the log-likelihood of the draws so far (Glynn
1990). For `pathwise` it is an offset to each count. No draw changes, so neither does the path.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arguments import PyTree
from ..._averaging.instant import instant_rate
from ..._environments.chains import solve_chain
from ..._environments.discrete import Switching
from ..._jaxpr.arithmetic import pick, safe_reciprocal, total
from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real
from ..._model.model import Model, network_of, values_at
from ..._model.network import Network
from ..._stepping.context import Context, State
from ..._stepping.following import following_values
from ..._stepping.method import EventMethod, FixedStepMethod, Method
from ..._stepping.with_events import current, inner_memory
from .draw_slopes import PathwiseContext, ScoreContext, slope_only

M = TypeVar("M", bound=Method)


class _SurrogateMemory(NamedTuple):
    inner: PyTree
    surrogate: tuple[Array, ...]


def with_surrogate(method: M, estimator: str) -> M:
    """`method` with a surrogate in its memory."""
    if isinstance(method, EventMethod):
        return cast(M, _SurrogateJumps(method))
    assert isinstance(method, FixedStepMethod)
    return cast(M, _SurrogateLeaps(method, estimator))


def surrogate_of(model: Model, state: State) -> tuple[Array, ...]:
    return inner_memory(state, model).surrogate


def waiting_score(model: Model, state: State, t: Array, wait: Array, share: Array) -> Array:
    """The score of a `wait` from `t`, in which nothing happens to an event method's `state`.

    Rates that depend on time are read at one random moment, which a uniform `share` picks.
    """
    values = following_values(*current(model, state), t + share * wait)
    return slope_only(-total(_event_rates(network_of(model), values)) * wait)


def _event_rates(network: Network, values: dict[str, Array]) -> list[Array]:
    """In the order in which an event method numbers them."""
    rates = [instant_rate(network, channel, values) for channel in network.channels]
    return rates + [x.rate for each in network.environments for x in each.jumps(values, Checks())]


def add_score(state: State, term: Array) -> State:
    """`state` with `term` added to its score, wherever a model's events keep that."""

    def has_surrogate(node: PyTree) -> bool:
        return isinstance(node, _SurrogateMemory)

    def visit(node: PyTree) -> PyTree:
        return (
            _SurrogateMemory(node.inner, (node.surrogate[0] + term,))
            if has_surrogate(node)
            else node
        )

    return jax.tree.map(visit, state, is_leaf=has_surrogate)


@dataclass(frozen=True)
class _SurrogateLeaps(FixedStepMethod):
    inner: FixedStepMethod
    estimator: str

    def init(self, model: Model, context: Context) -> State:
        state = self.inner.init(model, context)
        size = 1 if self.estimator == "score" else len(state.counts)
        return state._replace(memory=_SurrogateMemory(state.memory, (real(0),) * size))

    def step(self, model: Model, state: State, t: Array, dt: Array, context: Context) -> State:
        memory, surrogate = state.memory
        kind = ScoreContext if self.estimator == "score" else PathwiseContext
        noting = kind(context, network_of(model), surrogate)
        after = self.inner.step(model, state._replace(memory=memory), t, dt, noting)
        return after._replace(memory=_SurrogateMemory(after.memory, noting.surrogate))


@dataclass(frozen=True)
class _SurrogateJumps(EventMethod):
    """Scores the start and each event. The caller adds the `waiting_score` between them."""

    inner: EventMethod

    def init(self, model: Model, context: Context) -> State:
        state, score = self.inner.init(model, context), real(0)
        values = values_at(model, state.counts, 0.0)
        for process, first in zip(network_of(model).environments, state.environment, strict=True):
            if isinstance(process, Switching) and process.first_state is None:
                law = solve_chain(len(process.labels), process.transition_rates(values)).law
                score = score + _log_slope(pick(first, list(law)))
        return state._replace(memory=_SurrogateMemory(lax.stop_gradient(state.memory), (score,)))

    def step(self, model: Model, state: State, t: Array, context: Context) -> tuple[Array, State]:
        memory, (score,) = state.memory
        noting = ScoreContext(context, network_of(model), ())
        wait, after = lax.stop_gradient(
            self.inner.step(model, state._replace(memory=memory), t, noting)
        )
        drawn, winner = noting.race
        # The method's own weights would not do: their time moves with thinning's bound.
        rates = _event_rates(network_of(model), following_values(model, state, t + wait))
        rate = pick(winner, [*rates, real(0)])
        # Thinning ends a wait early at the edge of its window, and then there is no event.
        score = score + jnp.where(wait >= drawn * (1 - 1e-6), _log_slope(rate), 0)
        return wait, after._replace(memory=_SurrogateMemory(after.memory, (score,)))


def _log_slope(value: Array) -> Array:
    return slope_only(value * safe_reciprocal(lax.stop_gradient(value)))
