"""What the methods that follow the environment event by event have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array

from .._arguments import positive_number
from .._averaging.instant import NOTICEABLE, cut_off_message, instant_rate, instant_rates
from .._jaxpr.arithmetic import total
from .._jaxpr.checks import Checks
from .._jaxpr.precision import largest_count, real
from .._model.environment import Jump, Process
from .._model.formula import TIME, Values
from .._model.model import Model, network_of
from .._model.network import Network
from .._random.draws import MANY_CHOICES, choice_bound
from .context import Context, State
from .following import check_followable, diffusions, following_start, following_values
from .leaping import OVERFLOW_REMEDY
from .method import EventMethod
from .offers import Cost
from .reaction_table import after_event
from .thinning import FIRST_LOOKAHEAD, check_boundable, depends_on_time, look_ahead

_COST_OF_THINNING = 3


@dataclass(frozen=True)
class JumpingMethod(EventMethod):
    """A race between the reactions and the environments' jumps. Its memory is a dictionary."""

    follows_environment = True
    max_events: float = field(default=1e10, kw_only=True)

    def __post_init__(self) -> None:
        positive_number("max_events", self.max_events)

    def check(self, model: Model) -> None:
        check_followable(network_of(model), self.name)
        check_boundable(model)

    def cost(self, network: Network) -> Cost:
        unit, setup = super().cost(network)
        return Cost(unit * (_COST_OF_THINNING if depends_on_time(network) else 1), setup)

    def init(self, model: Model, context: Context) -> State:
        state = following_start(model, super().init(model, context), context)
        is_timed = depends_on_time(network_of(model))
        return state._replace(memory={"lookahead": real(FIRST_LOOKAHEAD)} if is_timed else {})

    def jumps(self, model: Model, process: Process, values: Values, checks: Checks) -> list[Jump]:
        """The ways for one environment to leave its state."""
        return process.jumps(values, checks)

    def step(self, model: Model, state: State, t: Array, context: Context) -> tuple[Array, State]:
        return self.race(model, state, t, context)

    def race(
        self, model: Model, state: State, t: Array, context: Context, limit: Array | None = None
    ) -> tuple[Array, State]:
        """The wait and the state after it. If nothing happens before `limit`, that is the wait."""
        network, values = network_of(model), following_values(model, state, t)

        def all_jumps(values: Values, checks: Checks) -> list[list[Jump]]:
            return [self.jumps(model, each, values, checks) for each in network.environments]

        def weights_at(time: Array) -> list[Array]:
            later = values | {TIME: time}
            rates = [instant_rate(network, channel, later) for channel in network.channels]
            return _weights(rates, all_jumps(later, Checks()))

        rates, is_cut = instant_rates(network, values, context.checks)
        jumps = all_jumps(values, context.checks)
        weights, window = _weights(rates, jumps), None
        # The bound's small excess is an event that changes nothing, which keeps the method exact.
        bound = choice_bound(total(weights), len(weights))
        context.checks.require_rate(bound, "all events together")
        if "lookahead" in state.memory:
            window = look_ahead(weights_at, t, state.memory["lookahead"], bound)
            bound = choice_bound(window.ceiling, len(weights))
            limit = window.length if limit is None else jnp.minimum(limit, window.length)
            state = state._replace(memory=state.memory | {"lookahead": window.next_lookahead})

        drawn = context.draws.exponential() / bound
        wait = drawn if limit is None else jnp.minimum(drawn, limit)
        if window is not None:
            # A candidate may lie beyond the run's end, so its rates are checked a step later.
            weights = [jnp.where(each > 0, each, 0) for each in weights_at(t + wait)]
        chosen = context.draws.choice(weights, bound)
        if limit is not None:
            chosen = jnp.where(drawn < limit, chosen, len(weights))
        if diffusions(network):
            context.tally("time", wait)
            context.tally("cut_off_time", jnp.where(is_cut, wait, 0))

        environment, index = list(state.environment), len(rates)
        for position, each in enumerate(jumps):
            for jump in each:
                environment[position] = jnp.where(
                    chosen == index, jump.target, environment[position]
                )
                index += 1
        counts = react(network, state.counts, chosen, context)
        return wait, state._replace(counts=counts, environment=tuple(environment))

    def concerns(self, tallies: Mapping[str, float]) -> list[str]:
        share = share_of_time(tallies, "cut_off_time")
        return [cut_off_message("a rate", share)] if share > NOTICEABLE else []


def share_of_time(tallies: Mapping[str, float], name: str) -> float:
    return tallies.get(name, 0) / tallies["time"] if tallies.get("time") else 0.0


def _weights(rates: Sequence[Array], jumps: Sequence[Sequence[Jump]]) -> list[Array]:
    return [*rates, *(jump.rate for each in jumps for jump in each)]


def react(
    network: Network, counts: tuple[Array, ...], chosen: Array, context: Context
) -> tuple[Array, ...]:
    """The counts after one event of reaction `chosen`. Any other index changes nothing."""
    before = dict(zip(network.species, counts, strict=True))
    after = dict(before)
    growing: dict[str, None] = {}
    is_large = len(network.channels) >= MANY_CHOICES
    if is_large:
        after = dict(zip(before, after_event(network, counts, chosen), strict=True))
    for r, channel in enumerate(network.channels):
        for species, step in channel.change.items():
            if not is_large:
                after[species] = jnp.where(chosen == r, before[species] + step, after[species])
            if step > 0:
                growing[species] = None
    for species in growing:
        context.checks.require(
            after[species] <= largest_count(),
            lambda species=species: (  # type: ignore[misc]
                f"The count of {species!r} overflows through {network.channels[chosen].title}"
            ),
            OVERFLOW_REMEDY,
        )
    return tuple(after.values())
