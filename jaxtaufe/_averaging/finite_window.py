"""The covariance of a Markov chain's rates, averaged over a window of any length."""

import jax.numpy as jnp
from jax import Array, lax

# The first window, dt / 2**48, is short enough for one Euler step while rate·dt < 1e11.
_DOUBLINGS = 48


def finite_window_covariance(
    rates: Array, law: Array, centred: Array, dt: Array, decay: Array | None = None
) -> Array:
    """Ξ[r, s] for the functions `centred[state, r]`, on a chain with `rates[source, target]`.

    The window is doubled again and again. Squaring a stochastic matrix subtracts nothing, so this
    holds for stiff, cyclic and defective generators alike. With a `decay`, each correlation has
    the further factor exp(−decay·t).
    """

    def product(left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)

    def square(kernel: Array, _: None) -> tuple[Array, Array]:
        kernel = kernel / kernel.sum(axis=1, keepdims=True)
        return product(kernel, kernel), kernel

    def recentre(values: Array) -> Array:
        return values - (law[:, None] * values).sum(axis=0)

    def double(integrals: tuple[Array, Array], kernel: Array) -> tuple[tuple[Array, Array], None]:
        # Over a window τ: once = ∫ e^{Qt} f dt / τ, and twice = ∫ (τ − t) e^{Qt} f dt / τ².
        once, twice = integrals
        return (
            recentre(once + product(kernel, once)) / 2,
            recentre(twice + once + product(kernel, twice)) / 4,
        ), None

    first_kernel = jnp.eye(len(law), dtype=rates.dtype) + rates * (dt * 2.0**-_DOUBLINGS)
    _, kernels = lax.scan(square, first_kernel, length=_DOUBLINGS)
    if decay is not None:
        windows = dt * 2.0 ** jnp.arange(-_DOUBLINGS, 0, dtype=rates.dtype)
        kernels = kernels * jnp.exp(-decay * windows)[:, None, None]
    centred = recentre(centred)
    (_, twice), _ = lax.scan(double, (centred, centred / 2), kernels)
    half = product((law[:, None] * centred).T, twice)
    return half + half.T
