"""Means and centred sums of products, merged by the rule of Chan, Golub and LeVeque.

A total has a `count`, the means `left` and `right`, and the `products` Σ conj(a − ā)(b − b̄).
They broadcast against each other.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .fold import Total
from .samples import Samples

# A few products fuse into one loop. Many are faster as a matrix product.
_MOST_FUSED = 8


def products_by_group(samples: Samples, values: Array, all_pairs: bool) -> Array:
    """Σ conj(a) b from […, a, lane], as […, a, b, group]; or as […, a, 1, group] for b = a."""
    if not all_pairs:
        return samples.by_group(jnp.conj(values) * values)[..., None, :]
    if values.shape[-2] <= _MOST_FUSED:
        return samples.by_group(jnp.conj(values)[..., None, :] * values[..., None, :, :])
    grouped = samples.in_groups(values)
    formula = "...amg,...bmg->...abg"
    return jnp.einsum(formula, jnp.conj(grouped), grouped, precision=lax.Precision.HIGHEST)


def from_sums(
    count: np.ndarray,
    first: tuple[np.ndarray, np.ndarray],
    second: tuple[np.ndarray, np.ndarray],
    products: np.ndarray,
) -> Total:
    """`first` and `second` are each a sum of deviations, and the origin of those."""
    left, right = (sums / np.maximum(count, 1) for sums, _ in (first, second))
    return {
        "count": count,
        "left": first[1] + left,
        "right": second[1] + right,
        "products": products - count * np.conj(left) * right,
    }


def merge(first: Total, second: Total) -> Total:
    count = first["count"] + second["count"]
    share = second["count"] / np.maximum(count, 1)
    left, right = (second[side] - first[side] for side in ("left", "right"))
    between = first["count"] * share * np.conj(left) * right
    return {
        "count": count,
        "left": first["left"] + share * left,
        "right": first["right"] + share * right,
        "products": first["products"] + second["products"] + between,
    }


def mean_product(total: Total, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The mean of conj(a − `left`)(b − `right`)."""
    offset = np.conj(total["left"] - left) * (total["right"] - right)
    return total["products"] / total["count"] + offset


def diagonal(matrices: np.ndarray) -> np.ndarray:
    """Of […, a, b], or of […, a, 1] that holds nothing else."""
    return matrices[..., 0] if matrices.shape[-1] == 1 else np.diagonal(matrices, 0, -2, -1).copy()
