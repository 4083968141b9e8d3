import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sampling import assert_mean, assert_variance
from sbml_samples import slow
from scipy.linalg import expm

import jaxtaufe as jt
from jaxtaufe._methods.registry import METHODS
from jaxtaufe._stepping.with_events import with_events

BOTH_KINDS = ["taufe2", "gillespie"]
IDLE = [jt.Reaction("-> X", rate=0)]


def final(model, method="gillespie", t=2.0):
    run = jt.simulate(model, [t], replicas=16, seed=0, method=method, dt=0.3)
    assert (run.counts == run.counts[0]).all()
    return dict(zip(run.species, run.counts[0, 0].tolist(), strict=True))


@pytest.fixture(scope="module")
def dosed():
    return jt.Model(
        {"X": 0, "marks": 0},
        [jt.Reaction("-> X", rate="k")],
        {"k": 0.0, "t_on": 0.73, "t_mark": 1.0},
        events=[
            jt.Event({"k": 100}, at="t_on"),
            jt.Event({"marks": lambda s: s.marks + 1}, at="t_mark"),
        ],
    )


@pytest.mark.parametrize("method", [name if name in BOTH_KINDS else slow(name) for name in METHODS])
def test_a_timed_event_fires_at_its_exact_time_in_every_method(dosed, method):
    dt = 0.00005 if method == "deed" else 0.25
    run = jt.simulate(dosed, [0.5, 0.999, 1, 2], replicas=1024, seed=1, method=method, dt=dt)
    assert (run.counts[:, :, 1] == [0, 0, 1, 1]).all()
    assert_mean(run.counts[:, :, 0], 100 * np.maximum(run.times - 0.73, 0))


@pytest.mark.parametrize("method", BOTH_KINDS)
@given(time=st.floats(1e-3, 1e4), steps=st.integers(1, 40))
def test_an_output_at_the_time_of_an_event_shows_the_state_after(dosed, method, time, steps):
    model = dosed.with_params(t_mark=time, t_on=1e9)
    times = [time / 3, time * (1 - 1e-5), time, 2 * time]
    run = jt.simulate(model, times, replicas=1024, seed=0, method=method, dt=time / steps)
    assert (run.counts[:, :, 1] == [0, 0, 1, 1]).all()


def test_no_reaction_slips_in_between_an_event_and_the_output_at_its_time(dosed):
    model = dosed.with_params(t_on=1000)
    counts = jt.simulate(model, [1000, 1000.1], replicas=1024, seed=6, method="gillespie").counts
    assert (counts[:, 0, 0] == 0).all()
    assert_mean(counts[:, 1, 0], 10)


@pytest.mark.validation
@pytest.mark.parametrize("method", ["taufe", "gillespie"])
def test_the_pieces_of_a_step_are_independent_and_each_replica_has_its_own_time(dosed, method):
    sweep = {"t_mark": np.linspace(0.1, 0.9, 1024)}
    model = dosed.with_params(t_on=0)
    run = jt.simulate(model, [0.5, 1], seed=2, method=method, dt=0.5, sweep=sweep)
    assert (run.counts[:, 0, 1] == (sweep["t_mark"] <= 0.5)).all()
    assert_mean(run.counts[:, 1, 0], 100)
    assert_variance(run.counts[:, 1, 0], 100)


@pytest.mark.parametrize("method", ["taufe", slow("gillespie")])
def test_a_periodic_event_fires_once_a_period_even_within_one_step(method):
    count = jt.Event({"X": lambda s: s.X + 1}, at=0, every="period")
    model = jt.Model({"X": 0}, IDLE, {"period": 0.1}, events=[count])
    times = np.arange(301) * 0.7
    run = jt.simulate(model, times, replicas=16, seed=0, method=method, dt=0.35)
    assert (run.counts[:, :, 0] == 1 + 7 * np.arange(301)).all()
    with pytest.raises(jt.SimulationError, match="next time of event 0"):
        jt.simulate(model.with_params(period=0), times, replicas=16, method=method, dt=0.35)


@pytest.mark.parametrize(("method", "bias"), [slow("gillespie", 0), ("taufe2", 0.02)])
def test_a_reset_by_state_follows_the_master_equation(method, bias):
    model = jt.Model(
        {"X": 0},
        [jt.Reaction("-> X", rate=5), jt.Reaction("X ->", mass_action=0.2)],
        events=[jt.Event({"X": 0}, when=lambda s: s.X >= 10)],
    )
    n, generator = np.arange(10), np.zeros((10, 10))
    generator[n, (n + 1) % 10] = 5
    generator[n[1:], n[:-1]] = 0.2 * n[1:]
    generator -= np.diag(generator.sum(axis=1))
    times = [1, 2, 3, 4]
    exact = np.array([expm(generator * t)[0] @ n for t in times])
    counts = jt.simulate(model, times, replicas=8192, seed=3, method=method, dt=0.01).counts
    assert counts.max() == 9
    assert_mean(counts[:, :, 0], exact, bias * exact)
    if method == "taufe2":
        with pytest.warns(jt.JaxtaufeWarning, match="noticeably late"):
            jt.simulate(model, times, replicas=8192, seed=3, method=method, dt=0.25)


def test_an_event_with_a_higher_priority_goes_first():
    events = [
        jt.Event({"X": lambda s: s.X + 1}, at=1, priority=1, values_from_trigger=False),
        jt.Event({"X": lambda s: 10 * s.X}, at=1, priority=2),
    ]
    assert final(jt.Model({"X": 2}, IDLE, events=events)) == {"X": 21}


@pytest.mark.validation
@pytest.mark.parametrize("method", ["taufe", "gillespie"])
def test_the_order_and_values_of_simultaneous_events(method):
    def digit(d):
        return {"order": lambda s: 10 * s.order + d}

    def is_open(s):
        return (s.order > 0) & (s.order < 10)

    late = {"values_from_trigger": False}
    events = [
        jt.Event(digit(3), at=1, **late),
        jt.Event(digit(1), at=1, priority=3, **late),
        jt.Event(digit(2), when=is_open, priority=2, **late),
        jt.Event({"kept": 1}, when=is_open, priority=0),
        jt.Event({"cancelled": 1}, when=is_open, priority=0, persistent=False),
        jt.Event({"early": "order"}, when=is_open, priority=-1),
        jt.Event({"A": "B", "B": "A"}, at=1.5),
        jt.Event({"X": lambda s: s.X + 1}, when=lambda s: s.A > 0),
        jt.Event({"X": lambda s: s.X + 10}, when=lambda s: s.A > 0, fires_at_start=False),
    ]
    species = {"X": 0, "order": 0, "kept": 0, "cancelled": 0, "early": 0, "A": 4, "B": 7}
    assert final(jt.Model(species, IDLE, events=events), method) == {
        **{"X": 1, "order": 123, "kept": 1, "cancelled": 0, "early": 1, "A": 7, "B": 4}
    }


@pytest.mark.validation
def test_equal_priorities_fire_in_a_random_order():
    events = [jt.Event({"X": value}, at=1, priority=1) for value in (0, 1, 2)]
    run = jt.simulate(jt.Model({"X": 9}, IDLE, events=events), [1], 2048, 4, "gillespie")
    assert_mean(run.counts[:, 0] == np.arange(3), 1 / 3)


@pytest.mark.validation
def test_events_change_the_rates_of_an_environment():
    model = jt.Model(
        {"X": 0},
        [jt.Reaction("-> X", rate=lambda s: 100 * s.gene)],
        {"on": 0.0},
        jt.DiscreteEnvironment("gene", 2, {(0, 1): "on", (1, 0): 300}),
        events=[jt.Event({"on": 100}, at=0.4)],
    )
    counts = jt.simulate(model, [2], replicas=1024, seed=5, dt=0.5).counts
    assert_mean(counts[:, 0, 0], 25 * 1.6, bias=25 / 400)


@pytest.mark.parametrize("method", ["gillespie", slow("taufe")])
def test_a_bad_assignment_names_the_event(method):
    halve = jt.Event({"X": lambda s: s.X * s.share}, at=1, name="divide")
    model = jt.Model({"X": 10}, IDLE, {"share": 0.3}, events=[halve])
    assert final(model, method) == {"X": 3}
    for share, value in [(0.25, "2.5"), (-1, "-10")]:
        with pytest.raises(jt.SimulationError, match=f"event 'divide' gives to 'X' is {value}"):
            final(model.with_params(share=share), method)


def test_an_endless_cascade_is_an_error(monkeypatch):
    monkeypatch.setattr("jaxtaufe._stepping.events.LONGEST_CASCADE", 6)
    events = [
        jt.Event({"X": 1}, when=lambda s: s.X == 0),
        jt.Event({"X": 0}, when=lambda s: s.X == 1),
    ]
    with pytest.raises(jt.SimulationError, match="trigger each other"):
        final(jt.Model({"X": 0}, IDLE, events=events))


def test_a_model_without_events_runs_the_bare_method():
    method = jt.TauFE()
    assert with_events(method, jt.load("three-state")) is method


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"assign": {"X": 1}}, "needs a trigger"),
        ({"assign": {}, "at": 1}, "must assign"),
        ({"assign": {"x": 1}, "at": 1}, "Did you mean 'X'"),
        ({"assign": {"X": 1}, "at": -1}, "from 0 on"),
        ({"assign": {"X": 1}, "at": [1, 2]}, "one time"),
        ({"assign": {"X": 1}, "at": 1, "every": 0}, "positive"),
        ({"assign": {"X": 1}, "when": 3}, "use `at=`"),
        ({"assign": {"X": 1}, "when": lambda s: s.X > 1, "every": 1}, "`at=` alone"),
        ({"assign": {"X": 1}, "when": lambda s: jnp.sin(s.t) > 0}, "reads the time"),
        ({"assign": {"X": 1}, "when": lambda s: s.gene == 1}, "reads environment 'gene'"),
        ({"assign": {"table": 1}, "at": 1}, "is an array"),
    ],
)
def test_a_bad_event_is_refused(options, message):
    gene = jt.DiscreteEnvironment("gene", 2, {(0, 1): 1, (1, 0): 1})
    with pytest.raises(jt.JaxtaufeError, match=message):
        jt.Model({"X": 0}, IDLE, {"table": [1, 2]}, gene, events=[jt.Event(**options)])


def test_a_printed_model_shows_its_events(dosed):
    assert "when t >= t_on: k = 100" in repr(dosed)
