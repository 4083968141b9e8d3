"""Pack the replicas that still have work into as few vectors as will hold them."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def for_each_group(waiting: Array, width: int, work: Callable[[Array, T], T], carried: T) -> T:
    """Fold `work` over the indices of the `waiting` replicas, `width` at a time.

    The last group is filled up with an index past the end, which marks an empty place.
    """
    size = len(waiting)
    (queue,) = jnp.nonzero(waiting, size=size + -size % width, fill_value=size)

    def one_group(group: Array, carried: T) -> T:
        return work(lax.dynamic_slice_in_dim(queue, group * width, width), carried)

    groups = (waiting.sum(dtype=jnp.int32) + width - 1) // width
    return lax.fori_loop(jnp.int32(0), groups, one_group, carried)


def take(whole: T, members: Array) -> T:
    """The `members` of each leaf. Empty places repeat the last replica."""
    return jax.tree.map(lambda leaf: leaf.at[members].get(mode="clip"), whole)


def put_back(whole: T, members: Array, part: T) -> T:
    return jax.tree.map(lambda leaf, new: leaf.at[members].set(new, mode="drop"), whole, part)
