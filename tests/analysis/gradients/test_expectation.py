"""`expectation` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from estimates import assert_estimate
from hypothesis import given
from hypothesis import strategies as st
from sampling import assert_mean

import jaxtaufe as jt
from jaxtaufe._analysis.gradients import expectation
from jaxtaufe._ensemble.loops.reversible import _stretches
from jaxtaufe._ensemble.schedule import make_schedule

TIMES = [0, 0.5, 3.0]
MODEL = jt.Model(
    {"X": 50},
    [
        jt.Reaction("-> X", rate=lambda s: 40 * jax.nn.softplus(s.w[0] + s.w[1] * s.X / 50)),
        jt.Reaction("X ->", mass_action="d"),
    ],
    {"w": [1.0, -0.3], "d": 0.5},
)
BIRTHS = jt.Model({"X": 0}, [jt.Reaction("-> X", rate="b")], {"b": 10})
LEAPS = {"method": "adiabatic", "dt": 0.25}


def course(counts):
    return counts[:, 0]


def births(b, observable=lambda counts: counts[-1, 0], **options):
    options = {"replicas": 4096, "seed": 0, **LEAPS, **options}
    return jt.expectation(BIRTHS.with_params(b=b), observable, [2], **options)


@pytest.mark.parametrize(
    ("estimator", "method", "mode", "carried"),
    [
        ("score", "adiabatic", jax.jacrev, 0),
        *(
            pytest.param(*case, marks=pytest.mark.validation)
            for case in [
                ("score", "taufe2", jax.jacfwd, 0),
                ("score", "taufe2", jax.jacrev, 3),
                ("pathwise", "taufe2", jax.jacrev, 0),
                ("pathwise", "adiabatic", jax.jacfwd, 3),
                ("coupled", "adiabatic", jax.jacrev, 0),
                ("score", "gillespie", jax.jacrev, 0),
            ]
        ),
    ],
)
def test_it_gives_the_numbers_of_sensitivity(estimator, method, mode, carried, monkeypatch):
    monkeypatch.setattr(expectation, "_MOST_CARRIED_ENTRIES", carried)
    settings = {"replicas": 256, "estimator": estimator, "method": method, "dt": 0.1}

    def mean(parameters, seed):
        found = jt.expectation(
            MODEL.with_params(**parameters), course, TIMES, seed=seed, **settings
        )
        return found, found

    gradient, value = jax.jit(mode(mean, has_aux=True))(dict(MODEL.parameters), 3)
    expected = jt.sensitivity(MODEL, course, TIMES, seed=3, **settings)
    np.testing.assert_allclose(value, expected.value, rtol=1e-5)
    for name in MODEL.parameters:
        np.testing.assert_allclose(gradient[name], expected.gradient[name], rtol=2e-3, atol=1e-4)


@pytest.mark.validation
def test_the_baseline_brings_no_bias_at_two_replicas():
    slopes = jax.vmap(lambda seed: jax.grad(births)(10.0, replicas=2, seed=seed))(jnp.arange(4096))
    assert_mean(slopes, 2)


@pytest.mark.validation
def test_a_rate_of_zero_under_jit_and_vmap():
    slopes = jax.jit(jax.vmap(jax.grad(lambda b: births(b, replicas=32768))))(
        jnp.array([0.0, 10.0])
    )
    # The first is a one-sided difference of Poisson counts, and the second a score.
    assert_estimate(slopes, np.sqrt(np.array([250, 8]) / 32768), 2)


def test_what_the_observable_closes_over_is_differentiated():
    value, slope = jax.value_and_grad(lambda a: births(10.0, lambda c: a * c[-1, 0]))(3.0)
    assert slope == pytest.approx(value / 3)
    with pytest.raises(jt.JaxtaufeError, match="silent zero"):
        jax.grad(lambda level: births(10.0, lambda c: c[-1, 0] > level))(3.0)


@pytest.mark.validation
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_an_infinite_slope_does_not_spoil_the_other_derivatives(mode):
    rate = jt.Reaction("-> X", rate=lambda s: s.b + jnp.sqrt(s.c))
    model = jt.Model({"X": 0}, [rate], {"b": 10, "c": 0})

    def mean(values):
        moved = model.with_params(b=values[0], c=values[1])
        return jt.expectation(moved, course, [2], replicas=4096, seed=0, **LEAPS)[0]

    by_b, by_c = mode(mean)(jnp.array([10.0, 0.0]))
    assert_estimate(by_b, np.sqrt(8 / 4096), 2)
    assert 0 < by_c < np.inf


def test_an_initial_count_has_a_derivative():
    def mean(start):
        model = BIRTHS.with_initial(X=start)
        return jt.expectation(model, lambda c: c[-1, 0], [2], replicas=4096, seed=0, **LEAPS)

    assert jax.grad(mean)(5.0) == pytest.approx(1, abs=1e-4)


def test_a_failed_run_is_not_a_number():
    assert np.isnan(births(-1.0))
    assert np.isnan(jax.value_and_grad(births)(-1.0)).all()


def test_second_derivatives_are_refused():
    with pytest.raises(jt.JaxtaufeError, match="first derivatives only"):
        jax.hessian(births)(10.0)


@given(st.lists(st.floats(0, 300), min_size=1, max_size=12, unique=True))
def test_stretches_take_each_step_once_and_few_are_stored(times):
    schedule = make_schedule(np.sort(times), 0.1)
    length, begins, intervals, outputs = _stretches(schedule)
    taken = [range(a, min(a + length, b)) for a, b in zip(begins, intervals.end_step, strict=True)]
    steps = schedule.end_steps[-1]
    assert [number for each in taken for number in each] == list(range(steps))
    assert np.array_equal(np.cumsum(list(map(len, taken)))[outputs], schedule.end_steps)
    assert length + len(begins) <= 5 * np.sqrt(steps) + len(times) + 1


@pytest.mark.validation
@pytest.mark.parametrize("estimator", ["score", "pathwise"])
def test_a_network_large_enough_for_the_array_form(estimator, monkeypatch):
    monkeypatch.setattr(expectation, "_MOST_CARRIED_ENTRIES", 0)
    size = 26
    reactions = [jt.Reaction(f"X{i} -> X{i + 1}", mass_action="k") for i in range(size)]
    model = jt.Model({f"X{i}": 200 for i in range(size + 1)}, reactions, {"k": 0.5})
    settings = {"replicas": 2048, "seed": 0, "estimator": estimator, "dt": 0.1}
    found = jt.sensitivity(model, course, [1], "k", **settings)
    # A second-order step puts this derivative off by (k·dt)²/2.
    exact = -200 * np.exp(-0.5)
    assert_estimate(found.gradient["k"], found.stderr["k"], exact, 0.05**2 / 2 * abs(exact))
    reverse = jax.grad(lambda k: jt.expectation(model.with_params(k=k), course, [1], **settings)[0])
    assert reverse(0.5) == pytest.approx(found.gradient["k"][0], rel=1e-3)
