import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtaufe._jaxpr.intervals import NoRuleError, bounds

TABLE = np.array([3.0, 0.0, 7.0, 1.0], np.float32)
FUNCTIONS = [
    lambda t: (t - 3) * (1 - t) + t**3 - (t - 1) ** 2,
    lambda t: 1 + jnp.sin(3 * t) * jnp.cos(t),
    lambda t: jnp.tan(t),
    lambda t: 1 / (t - 2.2) + (t + 1.1) ** -2,
    lambda t: jnp.exp(-jnp.abs(t)) + jnp.cosh(t / 4) + jax.nn.sigmoid(t) - jnp.tanh(t),
    lambda t: jnp.where(t > 1, jnp.log(t - 1) + jnp.sqrt(t), 0),
    lambda t: jnp.where((t % 2.5 < 1) & ~(t >= 6) | (t < -7), 5.0, 1.0),
    lambda t: 2.0**t + (t - 1) ** 2.0 + jnp.abs(t) ** 0.3,
    lambda t: jnp.floor(t) + t // 3 + (jnp.ceil(t) == 2) + jnp.clip(t, -1, 1) + jax.nn.relu(t),
    lambda t: jnp.interp(t, jnp.arange(4.0), TABLE),
    lambda t: jnp.asarray(TABLE)[jnp.clip(t, 0, 3).astype(int)],
    lambda t: jnp.sum(TABLE * jnp.exp(-((t - TABLE) ** 2))),
    lambda t: jnp.heaviside(t - 1, 0.5) + jnp.select([t < 0, t < 2], [1.0, 4.0], 2.0),
    lambda t: jnp.piecewise(t, [t < -1, t > 3], [jnp.sin, jnp.square, 0.5]),
]


@jax.jit
def bounded_and_sampled(low, high):
    def every(t):
        return [function(t) for function in FUNCTIONS]

    points = jnp.clip(jnp.linspace(low, high, 257), low, high)
    return jnp.array(bounds(every, low, high)), jnp.array(jax.vmap(every)(points))


def test_bounds_hold_everywhere_inside():
    rng = np.random.default_rng(0)
    low = rng.uniform(-10, 10, 2000).astype(np.float32)
    high = low + 10 ** rng.uniform(-3, 1.3, 2000).astype(np.float32)
    ends, values = map(np.asarray, jax.vmap(bounded_and_sampled)(low, high))
    rounding = 1e-5 * (1 + np.abs(values))
    assert not (values < ends[..., :1] - rounding).any()
    assert not (values > ends[..., 1:] + rounding).any()
    assert not np.isnan(ends).any()


@pytest.mark.validation
@given(st.integers(-900, 900))
def test_bounds_close_in_on_the_value(hundredths):
    t = np.float32(hundredths / 100 + 0.003)
    ends, values = bounded_and_sampled(t, t)
    np.testing.assert_allclose(ends, values[:, :2], rtol=1e-4, atol=1e-4)


def test_an_unknown_operation_is_named_only_where_the_interval_reaches_it():
    one = jnp.float32(1)
    ((low, high),) = bounds(lambda t: [t * jax.lax.lgamma(3 * one)], one, 2 * one)
    assert (low, high) == pytest.approx((np.log(2), np.log(4)), rel=1e-5)
    with pytest.raises(NoRuleError, match="lgamma"):
        bounds(lambda t: [jax.lax.lgamma(t)], one, 2 * one)
