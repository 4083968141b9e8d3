"""Rationing for large networks: a loop over a table of reactions, in place of unrolled code.

Arrays have a row for each reaction, or for each species that some reaction takes.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jaxpr.branching import rarely
from .._jaxpr.fusion import once
from .._jaxpr.precision import count_dtype, real
from .._jaxpr.rows import Rows, per_row, take_rows
from .._random.draws import Draws
from .._random.threefry import Words


class ServingOrder(NamedTuple):
    """The reactions in serving order. Each [position, slot] is a species that one changes."""

    reaction: np.ndarray
    species: np.ndarray
    step: np.ndarray
    """Zero in an empty slot."""
    kept: np.ndarray
    """How many molecules the reaction needs beyond those that it takes."""
    has_rival: np.ndarray
    """Whether a later reaction takes the same species."""


def within_share(most: Array, drawn: Array, stock: Array, demand: Array, lot: Array) -> Array:
    """`most`, but no more than a fair share where the `demand` of all who wait is too high."""
    # Rounding by lot keeps the shares fair down to the last molecule.
    share = real(drawn) * real(stock) / jnp.maximum(demand, 1) + (1 - lot)
    return jnp.where(demand > real(stock), jnp.minimum(most, share.astype(count_dtype())), most)


def settle_rows(
    order: ServingOrder,
    drawn: Array,
    stock: Array,
    demand: Array,
    risks: Array,
    left: Array,
    right: Array,
) -> list[Rows]:
    """Serve on credit first, and again without it where that leaves a count negative."""

    def with_events(events: Array, counted: np.ndarray) -> Array:
        changes = take_rows(events, order.reaction[counted].tolist())
        return stock.at[order.species[counted]].add(changes * per_row(order.step[counted], stock))

    def settle() -> Array:
        credit = with_events(drawn, order.step > 0) if (order.step > 0).any() else stock
        # On credit, only the takers of a species at risk can be cut, and they are mostly few.
        is_short = risks.reshape(len(risks), -1).any(axis=1)
        at_risk = (is_short[order.species] & (order.step < 0)).any(axis=1)

        def attempt(carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number, best, is_open = carried
            on_credit = number == 0
            start = jnp.where(on_credit, credit, stock), demand, drawn
            served = _serve(order, at_risk | ~on_credit, on_credit, start, (left, right))
            is_overdrawn = (with_events(served, order.step != 0) < 0).any(axis=0)
            return number + 1, jnp.where(is_open, served, best), is_open & is_overdrawn

        first = jnp.int32(0), drawn, jnp.ones(drawn.shape[1:], bool)
        return lax.while_loop(lambda x: (x[0] < 2) & x[2].any(), attempt, first)[1]

    return [Rows(rarely(risks.any(axis=0), settle, drawn, is_costly=True))]


def _serve(
    order: ServingOrder,
    waiting: Array,
    on_credit: Array,
    start: tuple[Array, Array, Array],
    key: Words,
) -> Array:
    """The events once those `waiting` are served. `start` is the stock, demand and draws."""
    table, end = jnp.asarray(np.stack(order, axis=1)), len(waiting)

    def next_waiting(position: Array) -> Array:
        numbers = jnp.arange(end, dtype=jnp.int32)
        return jnp.where(waiting & (numbers > position), numbers, end).min()

    def serve(carried: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        position, stock, demand, served = carried
        (r, *_), species, *columns = table[position]
        step, kept, has_rival = (per_row(each, stock) for each in columns)
        drawn, own, taken = start[2][r], stock[species], jnp.maximum(-step, 0)
        most = lax.div(
            *jnp.broadcast_arrays(
                jnp.maximum(own - kept, 0), jnp.maximum(taken, 1).astype(own.dtype)
            )
        )
        lot = once(Draws(key, r.astype(jnp.uint32)).uniform())
        most = within_share(most, drawn, own, demand[species] * has_rival, lot)
        events = functools.reduce(jnp.minimum, jnp.where(taken > 0, most, drawn), drawn)
        return (
            next_waiting(position),
            stock.at[species].add(jnp.where(on_credit, -taken, step) * events),
            demand.at[species].add(-taken * real(drawn)),
            served.at[r].set(events),
        )

    return lax.while_loop(lambda x: x[0] < end, serve, (next_waiting(jnp.int32(-1)), *start))[3]
