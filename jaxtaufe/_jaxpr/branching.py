"""A branch that stays a branch under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


@custom_vmap
def _in_any_replica(flag: Array) -> Array:
    return flag


@_in_any_replica.def_vmap
def _reduce_over_replicas(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return jnp.any(flags), False


def rarely(needed: Array, compute: Callable[[], T], otherwise: T, *, is_costly: bool = False) -> T:
    """`compute()` where `needed`, else `otherwise`, skipping the work if no replica needs it.

    Only a CPU skips, unless the work `is_costly`. On a GPU, a branch makes the host wait.
    """

    def select() -> T:
        return jax.tree.map(lambda a, b: jnp.where(needed, a, b), compute(), otherwise)

    may_skip = lax.platform_dependent(cpu=lambda: True, default=lambda: is_costly)
    return lax.cond(
        _in_any_replica(jnp.any(needed)) | jnp.logical_not(may_skip), select, lambda: otherwise
    )
