"""Discrete-time simulation with explicit environmental dynamics (Berríos-Caro and Galla 2021)."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._averaging.instant import CUT_OFF, cut_off_concerns, instant_rates
from .._environments.continuous import Diffusing
from .._errors import JaxtaufeError
from .._jaxpr.arithmetic import total
from .._jaxpr.fusion import once
from .._jaxpr.precision import count_dtype, real
from .._model.environment import Process
from .._model.formula import Values
from .._model.model import Model, network_of
from .._model.network import Network
from .._stepping.context import Context, State
from .._stepping.euler import coarse_concerns, diffuse, no_remainders
from .._stepping.following import check_followable, diffusions, following_start, following_values
from .._stepping.leaping import FREQUENT, fire, leap, rationing_concerns
from .._stepping.method import FixedStepMethod, Offer
from .._stepping.offers import Outlook
from .._stepping.paces import fastest_turnover
from .._stepping.resolving_step import resolving_step

_NOTICEABLE_LOSS = 0.03
# Of a switch in one step, and of a molecule's loss.
_HIGH_CHANCE = 0.1


@dataclass(frozen=True)
class DEED(FixedStepMethod):
    """Small steps of the population and its environment together.

    A continuous environment takes Euler–Maruyama steps, and a discrete one switches at most once
    a step. The error is of first order in dt, which must be short for the environment.

    Args:
        poisson: By default a reaction fires at most once a step, with probability rate·dt, which
            loses that share of its noise. If true it fires a Poisson number of times, which allows
            far longer steps when counts are large.
    """

    follows_environment = True
    _: KW_ONLY
    poisson: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.poisson, bool | np.bool_):
            raise JaxtaufeError(f"poisson must be True or False, not {self.poisson!r}.")

    @property
    def name(self) -> str:  # type: ignore[override]
        return "deed-poisson" if self.poisson else "deed"

    def check(self, model: Model) -> None:
        check_followable(network_of(model), self.name)

    def offer(self, outlook: Outlook) -> Offer | None:
        if not (self.poisson and outlook.environment_pace):
            return None
        # The pilot averages the environment, and so misses the higher counts of a slow one.
        dt = outlook.step_for(1, outlook.accuracy / 4)
        dt = float(f"{min(dt, outlook.accuracy / 2 / outlook.environment_pace):.2g}")
        return Offer(self, outlook.steps_of(dt), dt, outlook.fault)

    def default_step(self, visited: Model, times: np.ndarray, t_end: float) -> float:
        return resolving_step(visited, times, t_end, single_events=not self.poisson)

    def init(self, model: Model, context: Context) -> State:
        state = following_start(model, super().init(model, context), context)
        return state._replace(memory=no_remainders(network_of(model)))

    def step(self, model: Model, state: State, t: Array, dt: Array, context: Context) -> State:
        network, values = network_of(model), following_values(model, state, t + dt / 2)
        rates, is_cut = instant_rates(network, values, context.checks)
        expected = [rate * dt for rate in rates]
        if self.poisson:
            context.tally(
                "long_steps", fastest_turnover(network, values, rates) * dt > _HIGH_CHANCE
            )
            counts = leap(network, state.counts, expected, context)
        else:
            drawn = _single_events(network, expected, dt, context)
            counts = fire(network, state.counts, expected, drawn, context)

        state, is_coarse = diffuse(network, state, values, dt, context)
        if diffusions(network):
            context.tally(CUT_OFF, is_cut)
            context.tally("coarse_steps", is_coarse)
        environment = tuple(
            now if isinstance(each, Diffusing) else _switched(each, values, dt, context)
            for each, now in zip(network.environments, state.environment, strict=True)
        )
        return State(counts, environment, state.memory)

    def concerns(self, tallies: Mapping[str, float]) -> list[str]:
        def per(name: str, whole: str) -> float:
            return tallies.get(name, 0) / tallies[whole] if tallies.get(whole) else 0.0

        found = rationing_concerns(tallies) + cut_off_concerns(tallies)
        found += coarse_concerns(per("coarse_steps", "steps"))
        if (lost := per("lost_variance", "expected_events")) > _NOTICEABLE_LOSS:
            found.append(
                f"DEED lost {lost:.0%} of the reactions' own noise, since each fires at most once "
                "a step. Use a smaller dt, or method 'deed-poisson'."
            )
        if (hurried := per("hurried_switches", "expected_switches")) > _NOTICEABLE_LOSS:
            found.append(
                f"DEED lost about {hurried:.0%} of a discrete environment's noise, since it "
                "switches at most once a step. Use a smaller dt, or method 'gillespie'."
            )
        if (long := per("long_steps", "steps")) > FREQUENT:
            found.append(
                f"dt was more than {_HIGH_CHANCE:g} of a molecule's lifetime in {long:.0%} of "
                f"steps, which inflates variances by over {_HIGH_CHANCE / 2:.0%}. Use a smaller dt."
            )
        return found


def _single_events(
    network: Network, chances: Sequence[Array], dt: Array, context: Context
) -> list[Array]:
    for channel, chance in zip(network.channels, chances, strict=True):
        _check_chance(chance, dt, channel.title, ", or method 'deed-poisson'", context)
    context.tally("expected_events", total(chances))
    context.tally("lost_variance", total(chance * chance for chance in chances))
    return [(once(context.draws.uniform()) <= chance).astype(count_dtype()) for chance in chances]


def _switched(process: Process, values: Values, dt: Array, context: Context) -> Array:
    """The state of a discrete environment after a step."""
    state, jumps = values[process.name], process.jumps(values, context.checks)
    chances = [jump.rate * dt for jump in jumps]
    chance = total(chances)
    _check_chance(chance, dt, f"a switch of {process.name!r}", ", or method 'gillespie'", context)
    context.tally("expected_switches", chance)
    context.tally("hurried_switches", chance * chance)
    # Each jump has its own stretch of (0, 1], and the first starts where the draw is finest.
    lot, reached = once(context.draws.uniform()), real(0)
    for jump, each in zip(jumps, chances, strict=True):
        state = jnp.where((reached < lot) & (lot <= reached + each), jump.target, state)
        reached = reached + each
    return state


def _check_chance(chance: Array, dt: Array, what: str, or_else: str, context: Context) -> None:
    context.checks.require(
        chance <= 1,
        lambda: (
            f"The probability of {what} in one step of dt={float(dt):.3g} is {float(chance):.3g}, "
            "above one,"
        ),
        f"Use a smaller dt, with rate·dt near 0.01{or_else}. If dt is left out, one is chosen.",
    )
