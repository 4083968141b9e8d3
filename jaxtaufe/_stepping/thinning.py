"""Thinning (Lewis and Shedler 1979), for rates that change with time between events.

Candidates come at a rate that bounds the total over a window, and each is kept with the share of
the bound that the rates then fill. The window's length changes the cost, never the law.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._errors import JaxtaufeError
from .._jaxpr.arithmetic import total
from .._jaxpr.intervals import NoRuleError, bounds
from .._jaxpr.precision import real, real_dtype
from .._model.formula import TIME
from .._model.model import Model, initial_counts, network_of, values_at
from .._model.network import Network

FIRST_LOOKAHEAD = 1.0
_CANDIDATES_PER_WINDOW, _GROWTH = 4, 4
_SHORTEST, _LONGEST = 1e-30, 1e30
# Library functions such as exp are monotonic only to within a few digits.
_MARGIN = 1 + 1e-5


class Window(NamedTuple):
    length: Array
    ceiling: Array
    """No total rate in the window is higher."""
    next_lookahead: Array


def depends_on_time(network: Network) -> bool:
    reads = [each.reads for each in network.channels]
    return any(TIME in names for names in [*reads, *(e.reads for e in network.environments)])


def look_ahead(
    rates_at: Callable[[Array], Sequence[Array]], t: Array, lookahead: Array, present: Array
) -> Window:
    """The window from `t`, where the total rate is `present`. With no finite bound it is empty."""
    found = _upper_bounds(rates_at, t, t + lookahead, "an environment")
    ceiling = _MARGIN * total(jnp.maximum(high, 0) for high in found)
    is_bounded = ceiling < _LONGEST
    # Within one digit of the clock, the rates are those of the present.
    shortest = jnp.maximum(t * (jnp.finfo(real_dtype()).eps / 4), _SHORTEST)
    wanted = jnp.clip(_CANDIDATES_PER_WINDOW / ceiling, lookahead / _GROWTH, lookahead * _GROWTH)
    return Window(
        jnp.where(is_bounded | (lookahead <= 2 * shortest), lookahead, 0),
        jnp.where(is_bounded, ceiling, present),
        jnp.clip(wanted, shortest, _LONGEST),
    )


def check_boundable(model: Model) -> None:
    """Refuse, by name, a reaction whose rate cannot be bounded in time."""
    network = network_of(model)
    timed = [channel for channel in network.channels if TIME in channel.reads]

    def try_all(model: Model, t: Array) -> None:
        values = values_at(model, initial_counts(model), t)
        for process in network.environments:
            values[process.name] = t if process.labels is None else t.astype(jnp.int32)
        for each in timed:
            _upper_bounds(lambda s, each=each: [each.rate(values | {TIME: s})], t, t, each.title)  # type: ignore[misc]

    if timed:
        as_real = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), real_dtype()), model)
        jax.eval_shape(try_all, as_real, jax.ShapeDtypeStruct((), real_dtype()))


def _upper_bounds(
    rates_at: Callable[[Array], Sequence[Array]], start: Array, end: Array, what: str
) -> list[Array]:
    try:
        return [each.high for each in bounds(rates_at, real(start), real(end))]
    except NoRuleError as error:
        raise JaxtaufeError(
            f"The rate of {what} depends on time through the operation '{error}', for which an "
            "event-by-event method has no bound. Write it with arithmetic, common functions, "
            "jnp.where or jnp.interp, or use a fixed-step method such as 'deed' or 'taufe2'."
        ) from None
