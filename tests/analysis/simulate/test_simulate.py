"""What every method must do. A method that joins the registry is tested here at once."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sampling import assert_mean, assert_variance

import jaxtaufe as jt
from jaxtaufe._ensemble.schedule import make_schedule
from jaxtaufe._jaxpr.staging import stage
from jaxtaufe._methods.registry import METHODS

every_method = pytest.mark.parametrize("method", METHODS)
# The trap's rate is zero until X passes `edge`, and `trap` after that.
BIRTH_DEATH = jt.Model(
    {"X": 0},
    [
        jt.Reaction("-> X", rate="b"),
        jt.Reaction("X ->", mass_action="d"),
        jt.Reaction(
            "X -> X", rate=lambda s: jnp.where(s.edge < s.X, s.trap / s.by, 0), name="trap"
        ),
    ],
    {"b": 10, "d": 1, "edge": 1e9, "trap": 0, "by": 1},
)
DT = 0.002


def simulate(model, times, method, replicas=None, seed=0):
    # One chunk size, so that each method compiles once.
    return jt.simulate(model, times, replicas or 512, seed, method, DT, chunk_size=512)


@every_method
def test_birth_and_death_is_poisson(method):
    times = np.array([0, 0.1234, 1, 2.5])
    run = simulate(BIRTH_DEATH, times, method, 8192)
    assert run.counts.shape == (8192, 4, 1)
    assert run.counts.dtype == np.int32
    exact = 10 * -np.expm1(-times)
    assert_mean(run.counts[..., 0], exact, bias=DT * exact)
    # At most one event a step loses rate·dt of the variance.
    assert_variance(run.counts[:, -1, 0], exact[-1], bias=10 * DT * exact[-1])


@every_method
def test_extinction_is_an_ordinary_result(method):
    run = simulate(BIRTH_DEATH.with_params(b=0).with_initial(X=3), [0, 30], method)
    assert (run.counts[..., 0] == [3, 0]).all()


@every_method
@pytest.mark.parametrize(("trap", "by", "shown"), [(-2, 1, "-2"), (0, 0, "nan"), (1, 0, "inf")])
def test_a_bad_rate_names_the_reaction_replica_and_time(method, trap, by, shown):
    with pytest.raises(jt.SimulationError) as error:
        simulate(BIRTH_DEATH.with_params(edge=14, trap=trap, by=by), [0.5, 5], method)
    pattern = rf"reaction 'trap' \(X -> X\) is {shown} in replica (\d+) at t=(\S+) \(X=(\d+)\)"
    replica, t, count = re.search(pattern, str(error.value)).groups()
    assert 0.3 < float(t) < 5
    assert int(replica) < 512
    assert int(count) >= 13


@pytest.mark.parametrize(
    "method", ["taufe", pytest.param("gillespie", marks=pytest.mark.validation)]
)
def test_overflow_is_an_error_and_float64_has_room(method):
    model = BIRTH_DEATH.with_params(d=0, edge=1e30).with_initial(X=2_139_999_990)
    with pytest.raises(
        jt.SimulationError, match=r"'X' overflows through reaction '0 -> X' in repl"
    ):
        simulate(model, [50], method)  # A leap sees the limit to within a float32 digit, 128.
    wide = jt.simulate(model.with_initial(X=10**15), [5], 512, 0, method, DT, dtype="float64")
    assert wide.counts.dtype == np.int64
    assert_mean(wide.counts - 10**15, 50)
    assert not jax.config.jax_enable_x64


def test_counts_beyond_2_to_the_24_stay_exact():
    model = BIRTH_DEATH.with_params(d=0)
    low, high = (simulate(model.with_initial(X=x), [1], "taufe").counts for x in (0, 2**29 + 1))
    np.testing.assert_array_equal(high - low, 2**29 + 1)


@pytest.mark.parametrize("method", ["taufe", "gillespie"])
def test_a_small_run_is_the_start_of_a_larger_one(method):
    few = jt.simulate(BIRTH_DEATH, [1, 2], 70, 0, method, DT, chunk_size=32)
    np.testing.assert_array_equal(few.counts, simulate(BIRTH_DEATH, [1, 2], method).counts[:70])


@pytest.mark.validation
@pytest.mark.parametrize("method", ["taufe", "gillespie"])
def test_a_path_depends_on_the_seed_and_its_index_alone(method):
    model, times = jt.load("bimodal-switch"), np.arange(1, 140) * 0.02
    whole = jt.simulate(model, times, 1024, 7, method, 0.02).counts
    for replicas, chunk_size in [(1, None), (700, 100)]:
        part = jt.simulate(model, times, replicas, 7, method, 0.02, chunk_size=chunk_size)
        np.testing.assert_array_equal(part.counts, whole[:replicas])
    pure = jax.jit(
        lambda model, seed: jt.sample_paths(
            model, times, replicas=32, seed=seed, method=method, dt=0.02
        )
    )(model, 7)
    np.testing.assert_array_equal(pure.counts, whole[:32])


def test_seeds_give_unrelated_ensembles_and_are_recorded():
    times = np.arange(1, 41) / 4
    runs = [simulate(BIRTH_DEATH, times, "taufe", seed=seed) for seed in (0, 1, 2**32, None)]
    paths = np.concatenate([run.counts[..., 0] for run in runs])
    assert len(np.unique(paths, axis=0)) == len(paths)
    again = simulate(BIRTH_DEATH, times, "taufe", seed=runs[-1].seed)
    np.testing.assert_array_equal(again.counts, runs[-1].counts)


@pytest.mark.parametrize("method", ["taufe", "gillespie"])
def test_a_sweep_gives_each_replica_its_own_values(method):
    sweep = {"b": np.tile([10.0, 40.0], 1100), "X": np.tile([0, 100], 1100)}
    run = jt.simulate(BIRTH_DEATH, [0, 1], seed=0, method=method, dt=DT, sweep=sweep)
    plain = simulate(BIRTH_DEATH.with_params(b=40).with_initial(X=100), [0, 1], method, 2200)
    np.testing.assert_array_equal(run.counts[1::2], plain.counts[1::2])
    assert_mean(run.counts[::2, -1], 10 * -np.expm1(-1), bias=10 * DT)


def test_new_values_times_and_steps_do_not_compile(caplog):
    model = jt.load("three-state")
    jt.simulate(model, [1], 1024, 0, "taufe", 0.5)
    with jax.log_compiles():
        jt.simulate(model.with_params(lam=6000).with_initial(A=3), [1, 2], 1000, 5, "taufe", 0.3)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_the_pure_core_maps_marks_failures_and_refuses_gradients():
    def final(b):
        model = BIRTH_DEATH.with_params(b=b)
        return jt.sample_paths(model, [1], replicas=512, seed=0, method="taufe", dt=DT)

    paths = jax.vmap(final)(jnp.array([10.0, -1.0]))
    np.testing.assert_array_equal(paths.counts[0], simulate(BIRTH_DEATH, [1], "taufe").counts)
    assert paths.failed[1].all()
    assert (paths.counts[1] == -1).all()
    with pytest.raises(jt.JaxtaufeError, match="gradient"):
        jax.grad(lambda b: final(b).counts.mean())(10.0)


def test_the_pure_core_refuses_a_gradient_or_an_overflow_in_the_initial_count():
    def mean(count):
        model = BIRTH_DEATH.with_initial(X=count)
        return jt.sample_paths(model, [1], replicas=1, seed=0, method="taufe", dt=DT).counts.mean()

    with pytest.raises(jt.JaxtaufeError, match="gradient"):
        jax.grad(mean)(10.0)
    with pytest.raises(jt.JaxtaufeError, match="out of range"):
        mean(3e9)


def test_work_that_needs_no_loop_variable_is_done_once():
    def outer(k):
        staged = stage(lambda dt, x: jnp.sin(k) * jnp.exp(dt) * x, 1.0, 1.0).fix(k)
        return jax.lax.fori_loop(0, 3, lambda _, x: staged(x), 1.0)

    assert outer(2.0) == pytest.approx((np.sin(2) * np.exp(2)) ** 3, rel=1e-5)
    loop = str(jax.make_jaxpr(outer)(2.0).eqns[-1])
    assert "mul" in loop
    assert not re.search(r"\b(sin|exp)\b", loop)


def test_the_progress_bar_reaches_the_end(capsys):
    jt.simulate(BIRTH_DEATH, [1], 1500, 0, "taufe", DT, chunk_size=512, progress=True)
    assert "100%" in capsys.readouterr().err
    simulate(BIRTH_DEATH, [1], "taufe")
    assert not capsys.readouterr().err


@given(st.sets(st.floats(0, 1e3), min_size=1, max_size=20), st.floats(1e-3, 1e3))
def test_steps_end_on_every_output_and_are_never_too_long(times, dt):
    schedule = make_schedule(np.array(sorted(times)), dt)
    steps = np.diff(schedule.end_steps, prepend=0)
    np.testing.assert_allclose(np.cumsum(steps * schedule.step_lengths), schedule.times)
    assert (schedule.step_lengths <= 1.011 * dt).all()
    assert (schedule.step_lengths[steps > 1] >= dt / 2).all()


def test_times_rounded_to_float32_cost_no_extra_steps():
    times = np.linspace(0, 100, 1001, dtype=np.float32).astype(float)
    assert make_schedule(times, 0.02).end_steps[-1] == 5000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 2, 1]}, "increasing, but 1 follows 2"),
        ({"times": [-1, 1]}, "start at t=0"),
        ({"times": []}, "one or more"),
        ({"times": [np.nan]}, "finite"),
        ({"dt": 0}, "dt must be one positive number"),
        ({"dt": np.inf}, "dt must be finite"),
        ({"dt": 1e-12}, "more than .* steps"),
        ({"replicas": 2.5}, "replicas must be a whole number"),
        ({"replicas": 0}, "replicas must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"seed": jax.random.key(0)}, "not a JAX key"),
        ({"times": [1e-50, 1]}, "below 1e-24"),
        ({"method": "gilespie"}, "Did you mean 'gillespie'"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"sweep": {"bb": [1]}}, "Did you mean 'b'"),
        ({"sweep": {"b": [1, 2]}}, "2 values for 4 replicas"),
        ({"sweep": {"X": [0.5] * 4}}, "whole number"),
        ({"model": "three-state"}, "Expected a Model"),
        ({"model": BIRTH_DEATH.with_initial(X=3e9)}, "float64"),
        ({"model": BIRTH_DEATH.with_params(d=1e-50)}, "float64"),
        ({"model": jt.load("three-state"), "record_environment": True}, "cannot record"),
        ({"replicas": 10**9, "times": np.arange(1000)}, "would take 4 TB"),
        ({"replicas": 10**9, "times": np.arange(1000), "dt": None}, "would take 4 TB"),
    ],
)
def test_bad_input_is_refused_before_compiling(options, message, caplog):
    arguments = {"model": BIRTH_DEATH, "times": [1], "replicas": 4, "method": "taufe", "dt": 0.1}
    with jax.log_compiles(), pytest.raises(jt.JaxtaufeError, match=message):
        jt.simulate(**(arguments | options))
    assert "Compiling" not in caplog.text
