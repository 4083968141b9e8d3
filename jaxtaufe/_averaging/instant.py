"""Rates at one state of the environments.

A rate that reads a continuous environment means its positive part. It is an error for it to be
negative at the centre of the environment's law, and a run is warned if it is often cut off.
"""

import functools
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jax import Array

from .._environments.continuous import Diffusing
from .._jaxpr.checks import Checks
from .._model.formula import Values
from .._model.graph import positive_part
from .._model.network import Network
from .._model.reaction import Channel

CUT_OFF = "cut_off_steps"
"""The tally of the probability, or the fact, that a step had a rate cut off at zero."""
NOTICEABLE = 1e-3


def instant_rate(network: Network, channel: Channel, values: Values) -> Array:
    """The rate of `channel`, with the state of each environment in `values`. NaN stays NaN."""
    rate = channel.rate(values)
    return positive_part(rate) if _diffusing(network, channel) else rate


def instant_rates(network: Network, values: Values, checks: Checks) -> tuple[list[Array], Array]:
    """Every `instant_rate`, checked, and whether any was cut off at zero."""
    rates, is_cut = [], jnp.asarray(False)
    centres = {
        each.name: each.law(values, checks).centre
        for each in network.environments
        if isinstance(each, Diffusing)
    }
    for channel in network.channels:
        rate, names = channel.rate(values), _diffusing(network, channel)
        if names:
            check_centre(channel, {**values, **centres}, names, checks)
            is_cut |= rate < 0
            rate = positive_part(rate)
        checks.require_rate(rate, functools.partial(_title, channel, values, names))
        rates.append(rate)
    return rates, is_cut


def check_centre(channel: Channel, values: Values, names: Sequence[str], checks: Checks) -> None:
    """`values` holds the centre of each of the continuous environments `names`."""
    checks.require_rate(channel.rate(values), lambda: _title(channel, values, names, "its mean "))


def cut_off_concerns(tallies: Mapping[str, float]) -> list[str]:
    share = tallies.get(CUT_OFF, 0) / max(tallies.get("steps", 0), 1)
    return [cut_off_message("a rate", share)] if share > NOTICEABLE else []


def cut_off_message(what: str, share: float) -> str:
    return (
        f"A continuous environment made {what} negative {share:.2%} of the time, and it counted "
        "as zero there, which raises its mean. If that is meant, write jnp.maximum(…, 0) in the "
        "rate. If not, use less noise, or an environment that stays positive, such as "
        "`CoxIngersollRoss`."
    )


def _diffusing(network: Network, channel: Channel) -> list[str]:
    reads = channel.formula.reads
    return [e.name for e in network.environments if isinstance(e, Diffusing) and e.name in reads]


def _title(channel: Channel, values: Values, names: Sequence[str], note: str = "") -> str:
    states = ", ".join(f"{name} at {note}{float(values[name]):.6g}" for name in names)
    return f"{channel.title} with {states}" if names else channel.title
