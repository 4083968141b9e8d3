"""Rates that depend on time, in the methods that go from event to event."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import assert_mean, assert_variance

import jaxtaufe as jt

# Each rate, with its integral from 0 to 4.
RATES = {
    "Ramp": (lambda s: s.t, 8),
    "Wave": (lambda s: 3 * (1 + jnp.sin(np.pi * 50 * s.t)), 12),
    "Flash": (lambda s: jnp.where((s.t > 3) & (s.t < 3 + 2.0**-12), 5 * 2.0**12, 0), 5),
    "Spike": (lambda s: 1e3 * jnp.exp(-((1e3 * (s.t - 1.3)) ** 2)), np.sqrt(np.pi)),
    "Fading": (lambda s: 4.01 - s.t, 8.04),
    "Onset": (lambda s: jnp.where(s.t > 0, jnp.sin(s.t) / s.t, 1) ** 2, 1.4309993),
}


@pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("float64", marks=pytest.mark.validation)]
)
def test_births_are_poisson_with_the_integral_of_their_rate(dtype):
    reactions = [jt.Reaction(f"-> {name}", rate=rate) for name, (rate, _) in RATES.items()]
    model = jt.Model(dict.fromkeys(RATES, 0), reactions)
    final = jt.simulate(model, [0.3, 4], 16384, 0, "gillespie", dtype=dtype).counts[:, -1]
    for counts, (_, integral) in zip(final.T, RATES.values(), strict=True):
        # In float32 the flash's edges are known to a thousandth of its length.
        assert_mean(counts, integral, bias=0.005)
        assert_variance(counts, integral)
    with pytest.raises(jt.SimulationError, match=r"'0 -> Fading' is -.* at t=4\.\d"):
        jt.simulate(model, [0.3, 6], 16384, 0, "gillespie", dtype=dtype)


@pytest.mark.validation
@pytest.mark.parametrize("method", ["gade", "lewis", "deed-poisson"])
def test_environments_and_rates_may_all_depend_on_time(method):
    gene = jt.DiscreteEnvironment("gene", 2, {(0, 1): lambda s: 2 * s.t}, start=0)
    sigma = jt.OrnsteinUhlenbeck("sigma", m=lambda s: 2 + s.t, v=0.1, lam=4, start=2)
    reactions = [jt.Reaction("-> X", rate=lambda s: s.t * s.sigma)]
    model = jt.Model({"X": 0}, reactions, {}, [gene, sigma])
    run = jt.simulate(model, [1, 2], 16384, 0, method, record_environment=True)
    t = run.times
    assert_mean(run.environment["gene"], -np.expm1(-(t**2)))
    assert_mean(run.environment["sigma"], 1.75 + t + np.exp(-4 * t) / 4, bias=2.5e-3)
    settling = (1 - np.exp(-4 * t) * (1 + 4 * t)) / 64
    assert_mean(run.counts[..., 0], 0.875 * t**2 + t**3 / 3 + settling, bias=0.005)


@pytest.mark.parametrize("method", ["gillespie", "gade", "lewis"])
def test_a_rate_with_no_bound_is_refused_by_name(method):
    odd = jt.Reaction("-> X", rate=lambda s: jax.lax.lgamma(s.t + 2), name="odd")
    with pytest.raises(jt.JaxtaufeError, match=r"'odd' .* time through the operation 'lgamma'"):
        jt.simulate(jt.Model({"X": 0}, [odd]), [1], method=method)
