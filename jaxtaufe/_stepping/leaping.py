"""The Poisson leap that all fixed-step methods share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .._arguments import positive_number
from .._averaging.instant import CUT_OFF
from .._averaging.moments import RateMoments, average_rates
from .._errors import JaxtaufeError
from .._jaxpr.arithmetic import total
from .._jaxpr.checks import Checks
from .._jaxpr.fusion import once
from .._jaxpr.precision import largest_count, real
from .._model.environment import Window
from .._model.formula import Values
from .._model.network import Network
from .context import Context
from .method import FixedStepMethod
from .rationing import Ledger

DEFAULT_ACCURACY = 0.02
# Shares of all steps, and of all events, above which a run is warned about.
FREQUENT = 0.01
_MANY_EVENTS = 0.005

OVERFLOW_REMEDY = (
    "Check whether the model grows without bound, or use a smaller dt. "
    "With dtype='float64', counts can reach 9e15."
)


@dataclass(frozen=True)
class LeapingMethod(FixedStepMethod):
    """A method that averages the environment out, so that its step can follow the population."""

    order: ClassVar[int] = 1
    """The power of dt in its error."""
    keeps_noise: ClassVar[bool] = True
    """Whether it claims to keep the environment's noise, and so needs a fast environment."""
    accuracy: float = field(default=DEFAULT_ACCURACY, kw_only=True)

    def __post_init__(self) -> None:
        check_accuracy(self.accuracy)


def check_accuracy(accuracy: float) -> None:
    if positive_number("accuracy", accuracy) > 0.1:
        raise JaxtaufeError(
            f"accuracy is a relative error of at most 0.1, such as 0.02, not {accuracy}."
        )


def step_moments(
    network: Network, values: Values, dt: Array, window: Window | None, context: Context
) -> RateMoments:
    """`average_rates` at the start of a step, with a tally of the rates that are cut off."""
    moments = average_rates(network, values, dt, window, context.checks)
    if moments.cut_off is not None:
        context.tally(CUT_OFF, moments.cut_off)
    return moments


def leap(
    network: Network, counts: tuple[Array, ...], expected: Sequence[Array], context: Context
) -> tuple[Array, ...]:
    """The counts after a Poisson number of each reaction, with these `expected` values."""
    for channel, mean in zip(network.channels, expected, strict=True):
        context.checks.require(
            mean <= largest_count(),
            lambda channel=channel, mean=mean: (  # type: ignore[misc]
                f"The number of events of {channel.title} overflows, with {float(mean):.3g} "
                "expected in one step,"
            ),
            OVERFLOW_REMEDY,
        )
    return fire(network, counts, expected, context.draws.poisson(expected), context)


def fire(
    network: Network,
    counts: tuple[Array, ...],
    expected: Sequence[Array],
    drawn: list[Array],
    context: Context,
) -> tuple[Array, ...]:
    """The counts after the `drawn` events, less those that would overdraw a species."""
    ledger = Ledger(network.channels)
    named = dict(zip(network.species, counts, strict=True))
    supplies = ledger.supplies(named, drawn)
    for species in ledger.makers:
        _check_overflow(network, ledger, supplies[species], drawn, species, context.checks)
    fired = ledger.ration(named, drawn, context.draws, supplies)

    takers = sorted({r for each in ledger.takers.values() for r in each})
    if takers:
        dropped = once(total(real(drawn[r] - fired[r]) for r in takers))
        context.tally("limited_steps", dropped > 0)
        context.tally("dropped_events", dropped)
        context.tally("consuming_events", total(expected[r] for r in takers))
    return tuple(ledger.after(named, fired).values())


def rationing_concerns(tallies: Mapping[str, float], leniency: float = 1) -> list[str]:
    if not tallies.get("limited_steps"):
        return []
    steps = tallies["limited_steps"] / tallies["steps"]
    events = tallies["dropped_events"] / max(tallies["consuming_events"], 1)
    if steps <= leniency * FREQUENT and events <= leniency * _MANY_EVENTS:
        return []
    return [
        f"Leaps were limited to keep counts from going negative in {steps:.2%} of steps, which "
        f"dropped {events:.2%} of the events that consume a species. This biases the result: "
        "use a smaller dt, or an exact method such as 'gillespie'."
    ]


def _check_overflow(
    network: Network,
    ledger: Ledger,
    supply: Array,
    drawn: Sequence[Array],
    species: str,
    checks: Checks,
) -> None:
    def cause() -> str:
        makers = ledger.makers[species]
        largest = max(makers, key=lambda r: makers[r] * int(drawn[r]))
        return f"The count of {species!r} overflows through {network.channels[largest].title}"

    checks.require(jnp.asarray(supply <= largest_count()), cause, OVERFLOW_REMEDY)
