"""The random numbers of one replica in one step."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.fusion import once
from .._jaxpr.rows import MANY, Rows, on_rows, per_row
from . import quantiles
from .threefry import FAST_ROUNDS, FULL_ROUNDS, Words, threefry

# The second counter word holds a 16-bit epoch above a 16-bit block number.
_EPOCH_SHIFT = 16
_START_EPOCH = 0xFFFF
# A choice compiles much faster than a Poisson draw, so it stays unrolled for longer.
MANY_CHOICES = 4 * MANY


def seed_words(seed: int) -> np.ndarray:
    """A 64-bit seed as two uint32 words."""
    return np.array(divmod(seed, 2**32), np.uint32)


def replica_key(seed: Array, replica: Array) -> Words:
    """Each replica's own key. Within a seed, no two replicas share one."""
    return threefry((seed[0], seed[1]), (replica, jnp.zeros_like(replica)), FULL_ROUNDS)


class Draws:
    """Hands out the words of one step in the order that the traced code asks for them.

    A word depends on the key, the step and that order alone. `epoch` counts the times that a
    long run has used up its step numbers.
    """

    def __init__(self, key: Words, step: Array, epoch: Array | int = 0) -> None:
        self._key, self._step = key, step
        self._first_block = jnp.asarray(epoch, jnp.uint32) << _EPOCH_SHIFT
        self._blocks_used = 0
        self._spare: list[Array] = []

    @classmethod
    def at_start(cls, key: Words) -> "Draws":
        """The draws for the initial state, which no step shares."""
        return cls(key, jnp.zeros((), jnp.uint32), _START_EPOCH)

    def word(self) -> Array:
        if not self._spare:
            block = self._first_block + np.uint32(self._blocks_used)
            self._spare = list(threefry(self._key, (self._step, block), FAST_ROUNDS))
            self._blocks_used += 1
        return self._spare.pop()

    def uniform(self) -> Array:
        return quantiles.uniform(self.word())

    def exponential(self) -> Array:
        return quantiles.exponential(self.word())

    def normal(self) -> Array:
        return quantiles.normal(self.word())

    def poisson(self, means: Sequence[Array]) -> list[Array]:
        if len(means) < MANY:
            return [quantiles.poisson(self.word(), mean) for mean in means]
        block = self._first_block + np.uint32(self._blocks_used)
        self._blocks_used += len(means)
        return on_rows(_poisson_rows, list(means), *self._key, self._step, block)[0]

    def choice(self, weights: Sequence[Array], bound: Array) -> Array:
        """Index i with probability `weights[i] / bound`, else `len(weights)`.

        The weights are summed as 31-bit integers. A float32 sum would lose a weight that is a
        millionth of those before it. `bound` comes from `choice_bound`.
        """
        ticket = (self.word() >> 1).astype(jnp.int32)
        scale = 2.0**31 / bound
        if len(weights) >= MANY_CHOICES:
            return on_rows(_choice_of_rows, list(weights), ticket, scale)[0]
        index = jnp.zeros((), jnp.int32)
        for weight in weights:
            ticket = ticket - _tickets(weight, scale)
            index = index + (ticket >= 0)
        return once(index)


def choice_bound(total: Array, terms: int) -> Array:
    """A positive bound on the `total` of so many `terms`, with room for rounding."""
    return jnp.maximum(total * (1 + (terms + 4) * 2.0**-23), 1e-28)


def _poisson_rows(means: Array, left: Array, right: Array, step: Array, first: Array) -> list[Rows]:
    blocks = first + per_row(jnp.arange(len(means), dtype=jnp.uint32), means)
    # A kernel has one result, so a block's second word would cost as much as another block.
    _, words = threefry((left, right), (step, blocks), FAST_ROUNDS)
    return [Rows(quantiles.poisson(words, means))]


def _tickets(weight: Array, scale: Array) -> Array:
    return (weight * scale + 0.5).astype(jnp.int32)


def _choice_of_rows(weights: Array, ticket: Array, scale: Array) -> list[Array]:
    """Find the block of rows first, and then the row in it."""

    def search(tickets: Array, ticket: Array) -> tuple[Array, Array]:
        index = jnp.zeros_like(ticket)
        left = ticket
        for row in tickets:
            ticket = ticket - row
            index, left = index + (ticket >= 0), jnp.where(ticket >= 0, ticket, left)
        return once(index), left

    size = math.isqrt(len(weights))
    padding = [(0, -len(weights) % size), *[(0, 0)] * ticket.ndim]
    blocks = jnp.pad(_tickets(weights, scale), padding).reshape(-1, size, *ticket.shape)
    block, left = search(blocks.sum(axis=1, dtype=jnp.int32), ticket)
    is_chosen = per_row(jnp.arange(len(blocks)), blocks) == block
    row, _ = search(jnp.where(is_chosen, blocks, 0).sum(axis=0, dtype=jnp.int32), left)
    return [jnp.minimum(block * size + row, len(weights))]
