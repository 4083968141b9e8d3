"""The last output that each entry of an observable reads. Too early would be a bias."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtaufe as jt
from jaxtaufe._analysis.gradients.observable import COUNTS, trace_observable

MODEL = jt.load("three-state")
PIECES = {
    "reverse": lambda x: x[::-1],
    "sum so far": lambda x: jnp.cumsum(x, axis=0),
    "roll": lambda x: jnp.roll(x, 1, axis=0),
    "sort": lambda x: jnp.sort(x, axis=0),
    "pick": lambda x: x[np.array([1, 0, 0, 2])],
    "compare": lambda x: jnp.where(x > x[1], x, 0.5),
    "mix": lambda x: x @ jnp.array([[1.0, 2], [3, 4]]),
    "look up": lambda x: x[(x[:, 0] > 5).astype(int) * 3],
    "set": lambda x: x.at[0].set(x[2]),
    "smooth": lambda x: jax.nn.softplus(x - 5),
}


@pytest.mark.parametrize(
    ("function", "horizons"),
    [
        (lambda c: c[-1, 0], [3]),
        (lambda c: c[:, 0] > c[:, 1], [0, 1, 2, 3]),
        (lambda c: jnp.array([c[1, 0] * c[0, 1], c[:3].mean()]), [1, 2]),
        (lambda c: c[np.array([2, 0]), 1] ** 2, [2, 0]),
        (lambda c: jnp.diff(c.sum(axis=1)), [1, 2, 3]),
        (lambda c: jnp.sort(c[:, 0])[0], [3]),
    ],
)
def test_horizons(function, horizons):
    assert trace_observable(function, MODEL, 4).horizons.tolist() == horizons


@given(st.lists(st.sampled_from(sorted(PIECES)), min_size=1, max_size=3), st.integers(0, 2))
def test_no_entry_changes_with_an_output_after_its_horizon(names, horizon):
    def function(counts):
        for name in names:
            counts = PIECES[name](jnp.asarray(counts))
        return counts

    early = trace_observable(function, MODEL, 4).horizons <= horizon
    first, second = np.random.default_rng(0).uniform(0, 10, (2, 4, 2))
    second[: horizon + 1] = first[: horizon + 1]
    assert np.array_equal(np.ravel(function(first))[early], np.ravel(function(second))[early])


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda c: jnp.maximum(c[0, 0], 3) + jnp.abs(c[1, 1]) + jax.nn.softplus(c).sum(), False),
        (lambda c: jnp.var(c) + jnp.sort(c[:, 0])[1], False),
        (lambda c: jnp.where(c[0, 0] > 3, 1, 0), True),
        (lambda c: jnp.floor(c / 3), True),
        (lambda c: c.astype(int), True),
        (lambda c: jnp.argmax(c), True),
    ],
)
def test_jumps_are_told_from_kinks(function, jumps):
    assert (COUNTS in trace_observable(function, MODEL, 4).in_thresholds) == jumps
