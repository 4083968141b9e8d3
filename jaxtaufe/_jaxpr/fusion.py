"""Stop XLA from computing a long expression again for each of its uses.

On a CPU, XLA copies every cheap operation into each kernel that needs it, however long the chain,
and it drops optimisation barriers before it fuses. It never copies a division. So dividing by a
one that it cannot see through makes it store the value, for the price of one instruction.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from .precision import nearest_whole, real


def once(value: Array) -> Array:
    """`value`, computed once. It is a float, a flag, or an integer from 0 to 2**22."""
    if jnp.issubdtype(value.dtype, jnp.floating):
        return value / lax.optimization_barrier(jnp.ones((), value.dtype))
    if value.dtype == bool:
        return once(real(value) + 0.5) > 1
    return nearest_whole(once(real(value))).astype(value.dtype)


def joined(parts: Sequence[Array]) -> Array:
    """`parts` concatenated, in a kernel of its own.

    On a CPU, a kernel that has a concatenation fused into it is not vectorised. Nothing is fused
    across a branch, so this takes one whose condition XLA cannot see through.
    """
    if len(parts) == 1:
        return parts[0]

    def plainly() -> Array:
        return lax.concatenate(list(parts), 0)

    def apart() -> Array:
        always = lax.optimization_barrier(jnp.asarray(True))
        return lax.cond(always, plainly, lambda: jnp.zeros_like(plainly()))

    return lax.platform_dependent(cpu=apart, default=plainly)
