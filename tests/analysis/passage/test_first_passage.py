import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sampling import assert_mean, assert_variance
from scipy.stats import poisson

import jaxtaufe as jt
from jaxtaufe._ensemble.condition import trace_condition
from jaxtaufe._methods.registry import METHODS

# X climbs at the rate b and falls at the rate d·X. The trap's rate is negative from X = `edge`.
CLIMB = jt.Model(
    {"X": 0},
    [
        jt.Reaction("-> X", rate="b"),
        jt.Reaction("X ->", mass_action="d"),
        jt.Reaction("X -> X", rate=lambda s: jnp.where(s.edge <= s.X, -1.0, 0), name="trap"),
    ],
    {"b": 10, "d": 0, "edge": 1e9},
)
DT = 2.0**-9
LOOPS = ["taufe", "gillespie"]
both_loops = pytest.mark.parametrize("method", LOOPS)


def passage(model=CLIMB, method="taufe", t_max=1024, replicas=2048, dt=DT, **options):
    # One chunk size, so that each method compiles once.
    options = {"chunk_size": 256, "seed": 0, "method": method, "dt": dt} | options
    return jt.first_passage(model, lambda n: n[0] >= 12, t_max, replicas, **options)


@pytest.mark.parametrize(
    "method",
    [pytest.param(m, marks=[] if m in LOOPS else pytest.mark.validation) for m in METHODS],
)
def test_the_twelfth_birth_has_a_gamma_law(method):
    hit = passage(method=method, replicas=8192)
    assert hit.times.shape == (8192,)
    # A time is rounded up to a step's end. At most one event a step loses b·dt of the variance.
    assert_mean(hit.times, 1.2, bias=DT)
    assert_variance(hit.times, 0.12, bias=0.12 * 10 * DT)
    assert (hit.counts >= 12).all()
    assert (hit.mean, hit.missing) == (hit.times.mean(), 0)
    assert hit.stderr == pytest.approx(hit.times.std(ddof=1) / np.sqrt(8192))


def test_a_visit_that_lasts_one_event_counts():
    # The mean climb from k to k + 1 is (1 + k·d·climb[k - 1]) / b.
    climbs = [0.1]
    for k in range(1, 12):
        climbs.append((1 + k * 1.5 * climbs[-1]) / 10)
    assert_mean(passage(CLIMB.with_params(d=1.5), "gillespie").times, sum(climbs))


@both_loops
def test_times_are_those_of_the_simulated_paths(method):
    model, times = CLIMB.with_params(d=0.5), np.arange(1, 1025) * DT
    with pytest.warns(jt.JaxtaufeWarning, match="did not arrive"):
        hit = passage(model, method, times[-1], 300)
    paths = jt.simulate(model, times, 300, 0, method, DT, chunk_size=256).counts[..., 0]
    seen = np.where((paths >= 12).any(axis=1), times[(paths >= 12).argmax(axis=1)], np.inf)
    # Outputs miss the briefest of the visits between them.
    assert (hit.times <= seen).all()
    assert np.mean(np.ceil(hit.times / DT) * DT == seen) >= (1 if hit.dt else 0.95)
    np.testing.assert_array_equal(hit.counts[~hit.arrived, 0], paths[~hit.arrived, -1])


@both_loops
def test_a_time_depends_on_the_seed_and_its_index_alone(method):
    whole = passage(method=method).times
    np.testing.assert_array_equal(passage(method=method, replicas=300).times, whole[:300])
    # More than 2**31 steps away, and too far for a float32 to tell these times apart.
    np.testing.assert_array_equal(passage(method=method, t_max=2.0**50).times, whole)


@both_loops
def test_a_condition_that_holds_at_the_start_gives_zero(method):
    assert (passage(CLIMB.with_initial(X=12), method).times == 0).all()


@both_loops
def test_a_bad_rate_counts_only_on_the_way(method):
    assert passage(CLIMB.with_params(edge=12), method).missing == 0
    with pytest.raises(jt.SimulationError, match=r"'trap' .* is -1 in replica \d+ at t=0\.\d+"):
        passage(CLIMB.with_params(edge=3), method)


@both_loops
def test_those_that_do_not_arrive_are_reported_and_never_averaged(method):
    with pytest.warns(jt.JaxtaufeWarning, match=r"\d+ of 2048 replicas did not arrive by t_max=1"):
        hit = passage(method=method, t_max=1)
    whole = passage(method=method).times
    np.testing.assert_array_equal(hit.times, np.where(whole <= 1, whole, np.inf))
    assert hit.missing == (whole > 1).sum()
    assert np.isnan([hit.mean, hit.stderr, hit.survival(1.5)]).all()
    np.testing.assert_allclose(hit.survival([0, 0.8]), [1, (whole > 0.8).mean()])
    assert list(hit.quantile([0.25, 0.5])) == [np.sort(whole)[511], np.inf]
    assert "mean unknown, at least" in repr(hit)


@pytest.mark.validation
def test_a_late_time_keeps_the_digits_of_its_last_waits():
    # At t=1e5 a float32 moves in steps of 0.008, and these waits take 0.0001 each.
    events = [jt.Event({"b": 1e4}, at=1e5)]
    model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate="b")], {"b": 0}, events=events)
    first, twelfth = (passage(model.with_initial(X=x), "gillespie", 1e9).times for x in (11, 0))
    # The event's own time is good to a float32 only. Both runs share it, and their first wait.
    np.testing.assert_allclose(first, 1e5, rtol=2 * np.finfo(np.float32).eps)
    assert_mean(twelfth - first, 11e-4)
    assert_variance(twelfth - first, 11e-8)


def test_a_chosen_step_resolves_the_times_and_a_long_one_warns():
    hit = passage(t_max=1e5, dt=None)
    assert hit.dt <= 1.2 / 100
    assert_mean(hit.times, 1.2 + hit.dt / 2)  # A time is rounded up to the end of its step.
    assert passage(t_max=1e5, dt=None, replicas=300, seed=1).dt == hit.dt
    with pytest.warns(jt.JaxtaufeWarning, match="rounded up to the end of a step"):
        passage(dt=0.5)


def test_a_sweep_in_float64_is_saved_and_opened(tmp_path):
    rates = np.tile([10.0, 2.0], 1024)
    with pytest.warns(jt.JaxtaufeWarning, match="did not arrive"):
        hit = passage(t_max=6, sweep={"b": rates}, dtype="float64")
    assert_mean(hit.times[::2], 1.2, bias=DT)
    assert_mean(hit.arrived[1::2], poisson.sf(11, 2 * 6))
    hit.save(tmp_path / "hit.nc")
    for copy in (jt.open_result(tmp_path / "hit.nc"), pickle.loads(pickle.dumps(hit))):
        assert copy.to_xarray().identical(hit.to_xarray())
        assert repr(copy) == repr(hit)
    hit.save(tmp_path / "hit.csv")
    table = np.genfromtxt(tmp_path / "hit.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["time"], hit.times)
    density, survival = hit.plot().axes
    heights, edges, _ = density.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(hit.arrived.mean())
    assert survival.lines[0].get_ydata()[-1] == pytest.approx(hit.missing / 2048)


def test_a_checkpoint_serves_its_own_condition_only(tmp_path, capsys):
    path = tmp_path / "hit.checkpoint"
    first = passage(seed=None, checkpoint=path, progress=True)
    assert "100%" in capsys.readouterr().err
    np.testing.assert_array_equal(passage(seed=None, checkpoint=path).times, first.times)
    with pytest.raises(jt.JaxtaufeError, match=r"another run.*condition"):
        jt.first_passage(
            CLIMB, lambda n: n[0] >= 13, 1024, 2048, None, "taufe", DT, checkpoint=path
        )


def test_the_same_condition_in_a_new_lambda_does_not_compile(caplog):
    passage()
    with jax.log_compiles():
        passage(CLIMB.with_params(b=20), t_max=50, seed=3)
    assert "XLA compilation" not in caplog.text


@pytest.mark.validation
def test_growth_is_an_error_only_if_it_never_meets_the_condition():
    model = jt.Model({"X": 10}, [jt.Reaction("X -> 2 X", mass_action=1)])
    hit = jt.first_passage(model, lambda n: n[0] >= 2_000_000, 100, 16, 0, "gillespie")
    assert_mean(hit.times, (1 / np.arange(10, 2_000_000)).sum())
    with pytest.raises(jt.SimulationError, match="'X -> 2 X' will overflow"):
        jt.first_passage(model, lambda n: n[0] == 0, 100, 16, 0, "gillespie")


SPELLINGS = [
    lambda n: n[0] + n[-1] > 9,
    lambda n: n["A"] + n.T > 9,
    lambda n: n.sum() > 9,
    lambda n: jnp.sum(n) > 9,
    lambda n: sum(n) > 9,
    lambda n: n[:1] + n[1:] > 9,
    lambda n: (n @ np.ones(2) > 9) & ~(n == -1).any(),
]
CONDITIONS = [trace_condition(each, ("A", "T")) for each in SPELLINGS]


@given(st.lists(st.integers(0, 10), min_size=2, max_size=2))
def test_counts_are_read_by_position_by_name_or_as_an_array(counts):
    assert {bool(each(np.int32(counts))) for each in CONDITIONS} == {sum(counts) > 9}


def test_a_condition_sees_the_present_value_of_what_it_closes_over():
    levels = np.zeros(2000)

    def is_high(n):
        return n[0] > jnp.sum(levels.copy())

    before = trace_condition(is_high, ("X",))
    levels[1000] = 5
    assert trace_condition(is_high, ("X",)) != before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"condition": "X > 3"}, "must be a function"),
        ({"condition": lambda n: n[1] > 3}, "no species at position 1"),
        ({"condition": lambda n: n["x"] > 3}, "Did you mean 'X'"),
        ({"condition": lambda n: n[0] - 3}, "one true or false"),
        ({"condition": lambda n: n[0] > np.arange(3)}, r"shape \(3,\)"),
        ({"condition": lambda n: n[0] < 3 or n[0] > 5}, r"& and \|"),
        ({"condition": lambda n, t: n[0] > t}, "raised TypeError"),
        ({"t_max": 0}, "t_max must be one positive number"),
        ({"t_max": np.inf}, "t_max must be finite"),
        ({"dt": -1}, "dt must be"),
        ({"model": "hill-switch"}, "Expected a Model"),
    ],
)
def test_bad_input_is_refused(options, message):
    arguments = {"model": CLIMB, "condition": lambda n: n[0] > 3, "t_max": 1, "dt": 0.1}
    with pytest.raises(jt.JaxtaufeError, match=message):
        jt.first_passage(**(arguments | options))
