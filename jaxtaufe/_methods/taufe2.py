"""τFE of second order, in the weak trapezoidal stages of Anderson and Mattingly (2011)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._averaging.instant import cut_off_concerns
from .._averaging.moments import average_rates, rate_drifts
from .._jaxpr.arithmetic import safe_reciprocal, safe_sqrt, total
from .._jaxpr.fusion import once
from .._jaxpr.precision import real
from .._jaxpr.rows import pack, unpack
from .._model.model import Model, network_of
from .._model.network import Network
from .._model.reaction import Channel
from .._stepping.context import Context, State
from .._stepping.leaping import LeapingMethod, leap, rationing_concerns, step_moments
from .._stepping.method import Offer
from .._stepping.offers import Cost, Outlook
from .._stepping.paces import (
    LAG_ALLOWANCE,
    WORST_LAG_ERROR,
    fastest_turnover,
    lag_error,
    time_scale_concerns,
)

Column = Mapping[int, Array]


class Memory(NamedTuple):
    """By reaction, for those that can have one."""

    deficits: dict[int, Array]
    """Zero or negative: the events that earlier draws would have had to take back."""
    drifts: dict[int, Array]
    """From the middle of the last step. They only guide the first stage, so that is enough."""


@dataclass(frozen=True)
class TauFE2(LeapingMethod):
    """τFE with an error of second order in dt, no clipping, and the drift of order 1/λ.

    Use it whenever the environment is much faster than the population, or there is none. Its step
    follows the population alone, so its cost does not grow with λ.

    Args:
        accuracy: The relative error in means and variances that an automatic step aims for.
    """

    name = "taufe2"
    order = 2

    def offer(self, outlook: Outlook) -> Offer:
        dt, doubt = outlook.step_for(self.order, outlook.accuracy), outlook.fault
        if outlook.lag_error > LAG_ALLOWANCE * outlook.accuracy:
            doubt = (
                "the environment is too slow to average, which would put variances off by "
                f"{outlook.lag_error:.0%} or so"
            )
        method, is_hopeless = TauFE2(accuracy=outlook.accuracy), outlook.lag_error > WORST_LAG_ERROR
        return Offer(method, outlook.steps_of(dt), dt, doubt, is_hopeless)

    def cost(self, network: Network) -> Cost:
        one_stage = super().cost(network)
        return Cost(2 * one_stage.unit, one_stage.setup)

    def init(self, model: Model, context: Context) -> State:
        network = network_of(model)
        environments = {each.name for each in network.environments}
        reads = [channel.reads for channel in network.channels]
        noisy = [r for r, names in enumerate(reads) if names & environments]
        varying = [r for r, names in enumerate(reads) if names & {*environments, *network.species}]
        memory = Memory(dict.fromkeys(varying, real(0)), dict.fromkeys(noisy, real(0)))
        return super().init(model, context)._replace(memory=pack(memory))

    def step(self, model: Model, state: State, t: Array, dt: Array, context: Context) -> State:
        network, half = network_of(model), dt / 2
        deficits, drifts = unpack(state.memory)

        # Both stages read the middle time, so a rate that jumps at an output is not smeared.
        values = context.values(model, state.counts, t + half)
        first = step_moments(network, values, half, "asymptotic", context)
        # The tally is a mean over steps, which the first few would rule at their true age.
        context.tally("lag_error", lag_error(network, values, first, half, 3 * t + dt))
        context.tally("long_steps", fastest_turnover(network, values, first.means) * dt > 1)
        means = _with_drift(first.means, drifts)
        rates = context.noisy_rates(means, first.columns, half)
        counts, deficits = _stage(network, state.counts, rates, half, deficits, context)

        values = context.values(model, counts, t + half)
        second = average_rates(network, values, half, "asymptotic", context.checks)
        drifts = {**drifts, **rate_drifts(network, values, second.means)}
        means = [
            _extrapolated_mean(channel, values, early, late)
            for channel, early, late in zip(
                network.channels, means, _with_drift(second.means, drifts), strict=True
            )
        ]
        columns = extrapolated_factor(first.columns, second.columns)
        rates = context.noisy_rates(means, columns, half)
        counts, deficits = _stage(network, counts, rates, half, deficits, context)
        return State(counts, memory=pack(Memory(deficits, drifts)))

    def concerns(self, tallies: Mapping[str, float]) -> list[str]:
        # Limiting the last molecules is part of the scheme, so only its excess is a concern.
        found = time_scale_concerns(tallies, self.accuracy) + rationing_concerns(tallies, 30)
        return found + cut_off_concerns(tallies)


def extrapolated_factor(early: Sequence[Column], late: Sequence[Column]) -> list[Column]:
    """A factor of 2·(late covariance) − (early covariance), which itself may be indefinite.

    The factors are extrapolated, which cannot fail, and each row is then shortened to the exact
    extrapolated variance. Correlations are off by the square of the factor's change.
    """
    pairs = list(zip(early, late, strict=True))
    columns = [{r: 2 * after[r] - before[r] for r in before} for before, after in pairs]
    for r in dict.fromkeys(r for column in columns for r in column):
        own = [column for column in columns if r in column]
        wanted = total(2 * after[r] ** 2 - before[r] ** 2 for before, after in pairs if r in before)
        scale = safe_sqrt(wanted * safe_reciprocal(total(column[r] ** 2 for column in own)))
        for column in own:
            column[r] = column[r] * scale
    return list(columns)


def _with_drift(means: Sequence[Array], drifts: Mapping[int, Array]) -> list[Array]:
    """A reaction that cannot fire gets no drift."""
    return [
        jnp.where(mean > 0, mean + drifts[r], 0) if r in drifts else mean
        for r, mean in enumerate(means)
    ]


def _extrapolated_mean(
    channel: Channel, values: Mapping[str, Array], early: Array, late: Array
) -> Array:
    mean = 2 * late - early
    for species, step in channel.change.items():
        if step < 0:
            # Running out already stopped the reaction in time, so it has nothing to take back.
            mean = jnp.where(values[species] >= channel.reactants[species], mean, 0)
    return mean


def _stage(
    network: Network,
    counts: tuple[Array, ...],
    rates: Sequence[Array],
    length: Array,
    deficits: Mapping[int, Array],
    context: Context,
) -> tuple[tuple[Array, ...], dict[int, Array]]:
    """Leap. What a negative rate cannot fire is held back from that reaction's later draws."""
    expected = [rate * length for rate in rates]
    owed = {r: once(expected[r] + deficit) for r, deficit in deficits.items()}
    for r, amount in owed.items():
        expected[r] = jnp.maximum(amount, 0)
    deficits = {r: amount - expected[r] for r, amount in owed.items()}
    return leap(network, counts, expected, context), deficits
