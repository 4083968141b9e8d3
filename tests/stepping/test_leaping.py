import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sampling import assert_mean, assert_variance

import jaxtaufe as jt
from jaxtaufe._random.draws import Draws
from jaxtaufe._stepping.rationing import Ledger


def network(counts, *equations, **rate):
    return jt.Model(counts, [jt.Reaction(e, **(rate or {"mass_action": 1})) for e in equations])


def huge_leaps(model, dt=50.0, steps=4):
    with pytest.warns(jt.JaxtaufeWarning, match="Leaps were limited"):
        return jt.simulate(model, dt * np.arange(1, steps + 1), 4096, 0, "taufe", dt)


def test_with_no_environment_taufe_is_tau_leaping():
    model = jt.Model({"X": 1000}, [jt.Reaction("X ->", mass_action=0.1)])
    run = jt.simulate(model, [1, 2.5], 4096, 0, "taufe", dt=1)
    # The second interval is two steps of 0.75.
    assert_mean(run.counts[..., 0], [900, 900 * 0.925**2])
    assert_variance(run.counts[:, 0, 0], 100)
    assert run.diagnostics["steps"] == 3 * 4096
    np.testing.assert_array_equal(
        jt.simulate(model, [1, 2.5], 4096, 0, "adiabatic", 1).counts, run.counts
    )


def test_a_time_dependent_rate_is_taken_at_the_middle_of_each_step():
    times = np.array([0.3, 4, 10])
    run = jt.simulate(network({"X": 0}, "-> X", rate=lambda s: s.t), times, 8192, 0, "taufe", dt=1)
    assert_mean(run.counts[..., 0], times**2 / 2)


def test_a_pair_reaction_leaves_the_odd_molecule():
    run = huge_leaps(network({"X": 9, "Y": 0}, "2 X -> Y", rate=lambda s: s.X**2))
    assert (run.counts == [1, 4]).all()
    assert run.diagnostics["limited_steps"] == 4096
    assert (huge_leaps(network({"X": 9}, "2 X -> X")).counts == 1).all()


@pytest.mark.validation
def test_rivals_share_the_last_molecule_in_proportion():
    reactions = [jt.Reaction(f"A -> {name}", mass_action=k) for k, name in enumerate("BCD", 1)]
    run = huge_leaps(jt.Model({"A": 1, "B": 0, "C": 0, "D": 0}, reactions))
    assert_mean(run.counts[:, -1], np.arange(4) / 6)


def test_conserved_totals_stay_exact_however_large_the_step():
    enzyme = network({"E": 7, "S": 50, "C": 0, "P": 0}, "E + S -> C", "C -> E + S", "C -> E + P")
    counts = huge_leaps(enzyme, dt=1e4, steps=20).counts
    assert counts.min() >= 0
    assert (counts @ [1, 0, 1, 0] == 7).all()
    assert (counts @ [0, 1, 1, 1] == 50).all()
    assert counts[:, -1, 3].min() > 0


sides = st.dictionaries(st.sampled_from("ABC"), st.integers(1, 3), max_size=2).map(
    lambda side: " + ".join(f"{n} {name}" for name, n in side.items())
)


@pytest.mark.validation
@given(st.lists(st.tuples(sides, sides).map(" -> ".join), min_size=1, max_size=5))
def test_rationing_never_overdraws_and_leaves_sound_leaps_alone(equations):
    channels = network(dict.fromkeys("ABC", 0), *equations)._network.channels
    ledger, random = Ledger(channels), np.random.default_rng(0)
    counts = {name: random.integers(0, 30, 512, np.int32) for name in "ABC"}
    drawn = list(random.integers(0, 12, (len(channels), 512), np.int32))

    def ration(counts, drawn, replica):
        return ledger.ration(counts, drawn, Draws((replica, replica), jnp.uint32(0)))

    fired = jax.jit(jax.vmap(ration))(counts, drawn, jnp.arange(512, dtype=jnp.uint32))
    assert min(int(count.min()) for count in ledger.after(counts, fired).values()) >= 0
    fired, drawn = np.array(fired), np.array(drawn)
    assert ((fired >= 0) & (fired <= drawn)).all()
    # Three is the most that a reaction can need left over.
    is_sound = np.min(list(ledger.after(counts, drawn).values()), axis=0) >= 3
    np.testing.assert_array_equal(fired[:, is_sound], drawn[:, is_sound])


def caught(model, dt):
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        run = jt.simulate(model, [5.0], 1024, 0, "taufe", dt)
    assert [str(record.message) for record in records] == list(run.warnings)
    assert all(record.filename == __file__ for record in records)
    return " ".join(run.warnings)


def test_warnings_for_a_slow_environment_and_for_clipping():
    circuit = jt.load("titration-circuit")
    assert caught(circuit.with_params(lam=1000), 0.1) == ""
    clipping = caught(circuit.with_params(lam=1000), 0.01)
    assert "clipped to zero" in clipping
    assert "λ·dt" not in clipping
    # With a large basal rate nothing is clipped, but the step is still too short.
    short = caught(circuit.with_params(lam=100, beta_Y0=1.9, beta_Y1=2, alpha=0.1), 0.01)
    assert "λ·dt is too small" in short
    assert "clipped" not in short
