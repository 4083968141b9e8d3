"""The step that is chosen when none is given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import assert_mean, assert_variance

import jaxtaufe as jt
from jaxtaufe._ensemble.choice.plan import make_plan

SWITCH = jt.load("bimodal-switch")
# One network serves for growth, decay, annihilation, catalysis and a rate that varies in time.
GENERAL = jt.Model(
    {"X": 0, "Y": 0},
    [
        jt.Reaction("-> X", rate=lambda s: s.b * (1 + jnp.sin(s.omega * s.t)) * (s.t >= s.onset)),
        jt.Reaction("-> X", rate=lambda s: s.c + s.pulse * (abs(s.t - 50.3) < 0.2)),
        jt.Reaction("X -> X + Y", mass_action="k"),
        jt.Reaction("X -> 2 X", mass_action="g"),
        jt.Reaction("X ->", mass_action="d"),
        jt.Reaction("2 X ->", mass_action="pair"),
    ],
    {"b": 0, "omega": 0, "onset": 0, "c": 0, "pulse": 0, "k": 0, "g": 0, "d": 0, "pair": 0},
)


def step(model, t_end, method=None, **sweep):
    sweep = {name: np.asarray(values, float) for name, values in sweep.items()}
    return make_plan(model, method or jt.TauFE2(), None, np.array([t_end]), sweep).dt


def run(model, times, replicas=16384, **options):
    return jt.simulate(model, times, replicas, 0, "taufe2", chunk_size=2048, **options)


def test_it_is_recorded():
    model = GENERAL.with_params(b=10, d=1)
    first = run(model, [5], 2048)
    assert first.method == "taufe2"
    again = jt.simulate(model, [5], 4096, 0, "taufe2", first.dt, chunk_size=2048)
    np.testing.assert_array_equal(first.counts, again.counts[:2048])
    assert jt.simulate(model, [5], 4096, 1, "taufe2", chunk_size=2048).dt == first.dt


def test_it_follows_the_population_and_not_the_environment():
    assert step(SWITCH.with_params(lam=1e6), 100) == pytest.approx(step(SWITCH, 100), rel=0.1)


def test_it_scales_with_the_accuracy_by_the_order():
    fine = step(SWITCH, 100, jt.TauFE2(accuracy=0.005))
    assert fine == pytest.approx(step(SWITCH, 100) / 2, rel=0.15)
    coarse, fine = (step(SWITCH, 100, jt.Adiabatic(accuracy=each)) for each in (0.04, 0.01))
    assert fine == pytest.approx(coarse / 4, rel=0.15)


def test_a_slow_environment_is_refused_with_the_method_to_use():
    with pytest.raises(jt.JaxtaufeError, match=r"too slow for τFE at any step.*'gillespie'"):
        jt.simulate(SWITCH.with_params(lam=10), [100], method="taufe2")


def test_it_resolves_a_fast_start():
    """Pairs vanish a thousand times faster at the start than at the end."""
    result = run(GENERAL.with_params(pair=5e-4).with_initial(X=10**6), [0.002, 1], 2048)
    assert_mean(result.counts[..., 0], exact := 1e6 / (1 + 1e3 * result.times), 0.02 * exact)


def test_it_resolves_a_fast_end():
    quiet = GENERAL.with_params(b=1e6, onset=5, pair=1e-3, d=0.1)
    assert step(quiet, 10) < 0.5 / (4e-3 * np.sqrt(1e6 / 2e-3))


@pytest.mark.parametrize(("g", "d", "start"), [(1, 0, 20), (0, 1, 10**6)])
def test_errors_do_not_pile_up_in_long_growth_or_decay(g, d, start):
    counts = run(GENERAL.with_params(g=g, d=d).with_initial(X=start), [10]).counts[..., 0]
    factor = np.exp(10 * (g - d))
    assert_mean(counts, start * factor, 0.02 * start * factor)
    variance = start * factor * abs(factor - 1)
    assert_variance(counts, variance, 0.02 * variance)


def test_it_resolves_a_rate_that_varies_in_time():
    result = run(GENERAL.with_params(b=1000, omega=2 * np.pi), [0.5, 1.5, 20.25], 2048)
    exact = 1000 * (result.times + (1 - np.cos(2 * np.pi * result.times)) / (2 * np.pi))
    assert_mean(result.counts[..., 0], exact, 0.02 * 1000 / np.pi)


def test_a_pulse_is_not_lost_in_a_long_run():
    """It doubles the count, but is a hundredth of the run's births."""
    model = GENERAL.with_params(c=1000, pulse=2500, d=1).with_initial(X=1000)
    exact = 1000 + 2500 * (np.exp(-0.5) - np.exp(-0.9))
    assert_mean(run(model, [51, 100], 2048).counts[:, 0, 0], exact, 0.02 * exact)


def test_a_cascade_in_which_nothing_decays():
    """One step would get the means right, and the variance of Y half too large."""
    counts = run(GENERAL.with_params(c=10, k=1), [10]).counts[..., 1]
    assert_variance(counts, variance := 500 + 10**4 / 3, 0.02 * variance)


def test_the_first_output_of_a_species_that_fills_late():
    """In one step, the variance of Y would be 40% too large."""
    counts = run(GENERAL.with_params(c=10, k=10), np.arange(51)).counts[:, 1, 1]
    assert_variance(counts, variance := 50 + 1000 / 3, 0.02 * variance)


def test_the_yield_of_a_catalyst_that_runs_out_for_good():
    """A step for second order alone would make it 7% too high."""
    counts = run(GENERAL.with_params(d=1, k=10).with_initial(X=1), [15], 2**16).counts
    assert_mean(counts[..., 1], 10, 0.02 * 10)


def test_a_rate_too_fast_to_see_is_reported():
    with pytest.warns(jt.JaxtaufeWarning, match="faster than the automatic step can see"):
        run(GENERAL.with_params(b=1, omega=1e5), [10], 2048)


@pytest.mark.validation
def test_a_sweep_gets_the_step_of_its_fastest_member():
    model = GENERAL.with_params(b=100)
    rates = np.ones(1000)
    rates[123] = 50
    assert step(model, 5, d=rates) == pytest.approx(step(model.with_params(d=50), 5), rel=0.3)


@pytest.mark.validation
def test_a_threshold_in_the_tail_shortens_the_step():
    hill = jt.load("hill-switch")
    assert step(hill, 1000) < step(hill.with_params(x0=0.5), 1000) / 10


def test_a_model_that_stands_still_and_a_run_of_no_length():
    assert (run(GENERAL.with_initial(X=7), [1, 2], 2048).counts == [7, 0]).all()
    assert (run(GENERAL.with_initial(X=7), [0], 2048).counts == [7, 0]).all()


def test_a_model_that_fails_gives_its_own_error():
    with pytest.raises(jt.SimulationError, match="'X' overflows"):
        run(GENERAL.with_params(g=1).with_initial(X=100), [100], 2048)
    with pytest.raises(jt.SimulationError, match="rate of reaction 'X -> 0' is -"):
        run(GENERAL.with_params(d=-1).with_initial(X=100), [1], 2048)


def test_a_traced_model_needs_a_step():
    def final(model):
        return jt.sample_paths(model, [1], replicas=1, seed=0).counts

    with pytest.raises(jt.JaxtaufeError, match="Give dt"):
        jax.eval_shape(final, GENERAL)


@pytest.mark.parametrize("accuracy", [0, -0.1, 2, "high"])
def test_a_bad_accuracy(accuracy):
    with pytest.raises(jt.JaxtaufeError, match="accuracy"):
        jt.TauFE2(accuracy=accuracy)


@pytest.mark.validation
def test_the_hill_switching_time_is_off_by_no_more_than_its_known_bias():
    """The step is chosen for moments. This rare event misses their 2%, and is off by up to 20%."""
    hit = jt.first_passage(jt.load("hill-switch"), lambda n: n[0] <= 50, 1e5, 2048, 0, "taufe2")
    print(hit)
    assert_mean(hit.times, exact := 3269.0, bias=0.2 * exact)
