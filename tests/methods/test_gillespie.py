import jax.numpy as jnp
import numpy as np
import pytest
from sampling import assert_mean, assert_variance

import jaxtaufe as jt
from jaxtaufe._ensemble.loops.dispatch import runner_for
from jaxtaufe._ensemble.schedule import make_schedule
from jaxtaufe._random.draws import seed_words

DECAY = jt.Model({"X": 1}, [jt.Reaction("X ->", mass_action="k")], {"k": 1})
BIRTHS = jt.Model({"X": 0}, [jt.Reaction("-> X", rate="k")], {"k": 1})


def simulate(model, times, replicas=1024, **options):
    return jt.simulate(model, times, replicas, seed=0, **({"method": "gillespie"} | options))


def test_an_output_is_the_state_before_the_next_event():
    times = np.array([0, 1e-3, 0.5, 1, 3, 1e9])
    alive = simulate(DECAY, times, 20_000).counts[..., 0]
    assert_mean(alive, np.exp(-times))


def test_outputs_do_not_alter_the_path():
    model = jt.load("three-state")
    dense = simulate(model, np.arange(1, 301) / 64).counts
    np.testing.assert_array_equal(dense[:, [6, 299]], simulate(model, [7 / 64, 300 / 64]).counts)


def test_the_recorded_environment_relaxes_from_its_start():
    flips = {("off", "on"): 2, ("on", "off"): 1}
    gene = jt.DiscreteEnvironment("gene", ["off", "on"], flips, start="off")
    model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate=lambda s: 6 * (s.gene == "on"))], {}, gene)
    times = np.linspace(0, 2, 5)
    run = simulate(model, times, 8192, record_environment=True)
    assert_mean(run.environment["gene"] == "on", 2 / 3 * -np.expm1(-3 * times))
    assert_mean(run.counts[..., 0], 4 * (times + np.expm1(-3 * times) / 3))


@pytest.mark.validation
def test_the_environment_starts_in_its_stationary_law():
    run = simulate(jt.load("bimodal-switch"), [0], 8192, record_environment=True)
    assert_mean(run.environment["sigma"] == np.arange(3), np.array([16, 4, 1]) / 21)


def test_short_waits_still_count_late_in_a_long_interval():
    # A slow trigger starts a burst whose waits are 1e-11 of the time that remains.
    reactions = [
        jt.Reaction("Trigger -> 100 Fuel", mass_action=1e-3),
        jt.Reaction("Fuel -> Ash", mass_action=1e4),
        jt.Reaction("Fuel -> Fuel + Spark", mass_action=1e4),
    ]
    model = jt.Model({"Trigger": 1, "Fuel": 0, "Ash": 0, "Spark": 0}, reactions)
    final = simulate(model, [1e5]).counts[:, 0]
    assert (final[:, 2] == 100).all()
    assert_mean(final[:, 3], 100)


def advance_from(events, now, length):
    """One interval of unit-rate births, from a clock that is already far advanced."""
    runner = runner_for(jt.Gillespie(), 1, False)
    chunk, _ = runner.start(BIRTHS, seed_words(0), jnp.arange(256, dtype=jnp.uint32), {})
    ticks = chunk.clock.ticks
    ticks = ticks._replace(
        events=ticks.events + np.uint32(events), now=(ticks.now[0] + now, ticks.now[1])
    )
    chunk = chunk._replace(clock=chunk.clock._replace(ticks=ticks))
    block = make_schedule(np.array([length]), None).block(0, 1)
    return runner.advance(BIRTHS, chunk, block, jnp.int32(2048))[0]


@pytest.mark.validation
def test_the_clock_runs_and_the_counter_carries_beyond_the_reach_of_32_bits():
    chunk = advance_from(2**31 - 100, 1e9, 2e9)
    assert (np.asarray(chunk.clock.epoch) == 1).all()
    high, low = (np.asarray(part, float) for part in chunk.clock.ticks.now)
    assert_mean((high + low - 1e9) / np.asarray(chunk.state.counts[0]), 1)


@pytest.mark.validation
def test_one_float32_path_is_right_after_1e8_events():
    counts = simulate(BIRTHS, np.linspace(1e8, 1.1e8, 1001), replicas=1).counts[0, :, 0]
    assert abs(counts[0] - 1e8) < 4 * 1e4
    assert_mean(np.diff(counts), 1e4)
    assert_variance(np.diff(counts), 1e4)


@pytest.mark.parametrize(
    "equation", ["X -> 2 X", pytest.param("2 X -> 3 X", marks=pytest.mark.validation)]
)
def test_an_explosion_ends_with_an_error(equation):
    model = jt.Model({"X": 10}, [jt.Reaction(equation, mass_action=1)])
    with pytest.raises(jt.SimulationError, match=rf"Replica \d+ .* at t=.*'{equation}' will"):
        simulate(model, [100])


@pytest.mark.validation
def test_growth_that_levels_off_is_no_explosion():
    reactions = [jt.Reaction("X -> 2 X", mass_action=1), jt.Reaction("2 X -> X", mass_action=2e-5)]
    assert_mean(simulate(jt.Model({"X": 50}, reactions), [20], 64).counts, 5e4, bias=1)


def test_a_run_that_could_never_finish_is_refused_early():
    with pytest.raises(jt.SimulationError, match="the environment will use up max_events"):
        simulate(jt.load("three-state").with_params(lam=1e15), [100])
    with pytest.raises(jt.SimulationError, match="max_events"):
        simulate(BIRTHS, [1e5], method=jt.Gillespie(max_events=1000))
