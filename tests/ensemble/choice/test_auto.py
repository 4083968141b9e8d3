"""The default method: the cheapest that is right."""

import logging

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sampling import assert_mean, assert_variance
from scipy.linalg import expm

import jaxtaufe as jt
from jaxtaufe._ensemble.choice import prospects
from jaxtaufe._ensemble.choice.forecast import forecast
from jaxtaufe._ensemble.choice.plan import make_plan
from jaxtaufe._ensemble.host import chunk_run
from jaxtaufe._ensemble.host.layout import lay_out
from jaxtaufe._ensemble.host.notice import announce
from jaxtaufe._ensemble.job import make_job
from jaxtaufe._model.builtins import T_END
from jaxtaufe._model.model import in_working_precision

GENE = jt.Model(
    {"M": 0},
    [jt.Reaction("-> M", rate=lambda s: s.k * s.gene), jt.Reaction("M ->", mass_action=1)],
    {"on": 1, "off": 20, "k": 200},
    jt.DiscreteEnvironment("gene", 2, {(0, 1): "on", (1, 0): "off"}),
)
FAST_GENE = GENE.with_params(on=5000, off=5000, k=2000)
# An event stops the births at X = `stop`, and another refills X once it has fallen to `low`.
TRIGGERS = jt.Model(
    {"X": 0},
    [jt.Reaction("-> X", rate="k"), jt.Reaction("X ->", mass_action="d")],
    {"k": 0, "d": 0, "stop": 1e9, "low": -1},
    events=[
        jt.Event({"k": 0}, when=lambda s: s.stop <= s.X, name="stop"),
        jt.Event({"X": 30}, when=lambda s: s.low == s.X, name="refill"),
    ],
)
SHUTOFF = TRIGGERS.with_params(k=300, stop=500)
REFILL = TRIGGERS.with_params(d=1, low=12).with_initial(X=30)


def run(model, times, **options):
    return jt.simulate(model, times, **{"replicas": 2048, "seed": 0} | options)


def plan(model, t_end, **sweep):
    return make_plan(model, "auto", None, np.array([float(t_end)]), sweep)


def gene_moments(on, off, k):
    mean = k * on / (on + off)
    return mean, mean + mean**2 * off / (on * (1 + on + off))


@pytest.mark.parametrize(
    ("on", "off", "k", "method"),
    [(1, 20, 200, "gillespie"), (5000, 5000, 2e4, "taufe2"), (1, 1, 2e5, "deed-poisson")],
)
def test_a_gene_at_any_speed(on, off, k, method):
    result = run(GENE.with_params(on=on, off=off, k=k), [10])
    assert result.method == method
    assert result.dt > 0
    assert result.reason in repr(result)
    (mean, variance), bias = gene_moments(on, off, k), 0.02 * (method != "gillespie")
    assert_mean(result["M"], mean, bias * mean)
    assert_variance(result["M"], variance, bias * variance)


def test_the_choice_ignores_the_seed_and_the_replicas_and_is_made_once(monkeypatch):
    first = run(FAST_GENE, [10])
    for name in ("survey", "forecast"):
        monkeypatch.setattr(prospects, name, None)
    other = run(FAST_GENE, [10], replicas=2047, seed=1)
    assert (other.method, other.dt, other.reason) == (first.method, first.dt, first.reason)
    named = run(FAST_GENE, [10], method=first.method, dt=first.dt)
    np.testing.assert_array_equal(named.counts, first.counts)
    assert named.reason is None


def test_a_stiff_network_is_exact_without_a_pilot(monkeypatch):
    monkeypatch.setattr(prospects, "survey", None)
    reactions = [jt.Reaction("-> A", rate=5), jt.Reaction("A -> B", mass_action=1e6)]
    chosen = plan(jt.Model({"A": 0, "B": 0}, reactions), 100)
    assert chosen.method.name == "gillespie"
    assert chosen.choice.expected == pytest.approx(1000, rel=0.05)
    assert chosen.choice.step < 1e-6


def test_a_step_alone_still_means_taufe2():
    assert run(FAST_GENE, [1], dt=0.1).method == "taufe2"
    assert make_plan(GENE, jt.Auto(accuracy=0.01), 0.1, np.ones(1)).method == jt.TauFE2(
        accuracy=0.01
    )


def test_an_early_output_needs_a_faster_environment():
    assert make_plan(FAST_GENE, "auto", None, np.array([1e-4, 10])).method.follows_environment


def test_recording_the_environment_takes_a_method_that_follows_it():
    assert run(FAST_GENE, [0.01, 0.1], record_environment=True).method == "gillespie"
    summary = jt.summarize(FAST_GENE, [0.1], jt.stats.Moments("gene"), 256, 0)
    assert summary.method == "gillespie"


def test_a_slow_continuous_environment_is_followed():
    noise = jt.OrnsteinUhlenbeck("sigma", m=20, v=4, lam=1)
    reactions = [jt.Reaction("-> X", rate="sigma"), jt.Reaction("X ->", mass_action=1)]
    result = run(jt.Model({"X": 20}, reactions, environment=noise), [8])
    assert (result.method, result.dt) == ("lewis", 0.01)
    assert_variance(result["X"], 20 + 16 / 2, 0.02 * 28)


def test_a_saved_run_keeps_its_choice(tmp_path):
    first = run(GENE, [10])
    first.save(tmp_path / "run.nc")
    opened = jt.open_result(tmp_path / "run.nc")
    for each in (opened, opened.repeat(GENE)):
        assert (each.method, each.dt, each.reason) == ("gillespie", first.dt, first.reason)
        np.testing.assert_array_equal(each.counts, first.counts)


@pytest.mark.parametrize("model", [GENE, FAST_GENE], ids=["exact", "leaping"])
def test_a_resumed_run_chooses_nothing(model, tmp_path, monkeypatch):
    first = run(model, [10], checkpoint=tmp_path / "saved")
    monkeypatch.setattr("jaxtaufe._ensemble.choice.plan.prospects_of", None)
    again = run(model, [10], checkpoint=tmp_path / "saved", seed=None)
    assert (again.method, again.dt, again.reason) == (first.method, first.dt, first.reason)
    np.testing.assert_array_equal(again.counts, first.counts)


def test_a_threshold_that_stops_a_reaction():
    result = run(SHUTOFF, [4])
    assert (result.counts == 500).all()
    assert "event 'stop'" in result.reason


def test_a_trigger_on_one_count():
    counts = np.arange(13, 31)
    rates = np.roll(np.diag(counts), -1, axis=1) - np.diag(counts)
    assert_mean(run(REFILL, [6])["X"], expm(6.0 * rates)[-1] @ counts)


@pytest.mark.parametrize(
    ("model", "message"), [(SHUTOFF, "gone beyond the trigger"), (REFILL, "leapt over the trigger")]
)
def test_a_named_leap_warns_where_it_passes_a_trigger(model, message):
    with pytest.warns(jt.JaxtaufeWarning, match=message):
        run(model, [4], dt=0.02)


def test_a_named_leap_is_quiet_where_it_passes_none():
    assert run(SHUTOFF.with_params(stop=1e4), [4], dt=0.02).warnings == ()
    assert run(SHUTOFF.with_params(k=1, stop=2), [4], dt=0.004).warnings == ()


def test_check_recommends_only_what_passes():
    verdict = jt.check(REFILL, 4, dt=0.05, replicas=256, budget=1e4)
    assert not verdict.passed
    assert verdict.recommended == {"method": "gillespie"}


@pytest.mark.parametrize(
    "rate", [lambda s: 2000 - s.X, lambda s: jnp.where(s.X < 2000, 1000, 0)], ids=["line", "step"]
)
def test_a_rate_that_stops_at_a_ceiling(rate):
    result = run(jt.Model({"X": 0}, [jt.Reaction("-> X", rate=rate)]), [30], replicas=64)
    assert (result.counts == 2000).all()


def test_a_rate_that_stops_at_one_count():
    births = jt.Reaction("-> X", rate=lambda s: jnp.where(s.X - 500 == 0, 0, 1000))
    assert plan(jt.Model({"X": 0}, [births]), 10).method.name == "gillespie"


@pytest.mark.parametrize("trigger", [lambda s: s.X >= 100, lambda s: s.X == 100], ids=[">=", "=="])
def test_growth_that_only_a_trigger_bounds(trigger):
    growth, halving = jt.Reaction("X -> 2 X", mass_action=1), jt.Event({"X": 50}, when=trigger)
    chosen = plan(jt.Model({"X": 50}, [growth], events=[halving]), 30)
    assert (chosen.method.name, chosen.warnings) == ("gillespie", ())


@pytest.mark.parametrize(("rate", "is_followed"), [(0.1, True), (1e5, False)])
def test_an_environment_that_remembers_its_start(rate, is_followed):
    gene = jt.DiscreteEnvironment("gene", 2, {(0, 1): "on"}, start=0)
    reactions = [
        jt.Reaction("-> X", rate=lambda s: 1000 * s.gene),
        jt.Reaction("X ->", mass_action=1),
    ]
    chosen = plan(jt.Model({"X": 0}, reactions, {"on": rate}, gene), 5)
    assert chosen.method.follows_environment == is_followed


def test_a_run_of_no_length():
    for method in ("auto", "taufe2"):
        result = run(GENE.with_initial(M=3), [0], method=method)
        assert (result.counts == 3).all()
        assert result.dt == 1


@pytest.mark.parametrize(
    ("condition", "is_narrow"),
    [
        (lambda n: n.X - 5000 == 0, True),
        (lambda n: (n.X >= 5000) & (n.X <= 5002), True),
        (lambda n: (n.X == 0) | (n.X >= 5000), False),
    ],
)
def test_a_passage_to_a_narrow_band(condition, is_narrow):
    births = jt.Model({"X": 10}, [jt.Reaction("-> X", rate=1e4)])
    hit = jt.first_passage(births, condition, 5, 64, 0)
    assert (hit.method == "gillespie") == is_narrow
    assert_mean(hit.times, 0.499, 0 if is_narrow else hit.dt)


def test_a_passage_to_one_count_and_one_before_an_explosion():
    growth = jt.Model({"X": 1000}, [jt.Reaction("X -> 2 X", mass_action=1)])
    hit = jt.first_passage(growth, lambda n: n.X == 5000, 1e6, 256, 0)
    assert hit.method == "gillespie"
    assert_mean(hit.times, (1 / np.arange(1000, 5000)).sum())
    far = jt.first_passage(growth, lambda n: n.X >= 1e7, 1e6, 256, 0)
    assert far.method == "taufe2"
    assert_mean(far.times, np.log(1e4), 0.02 * np.log(1e4))


def test_the_only_method_that_can_run_warns():
    signal = jt.CustomEnvironment("s", mean=50, variance=100, intensity=0.1)
    event = jt.Event({"X": 0}, when=lambda s: s.X > 1e6)
    model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate="s")], {}, signal, events=[event])
    chosen = plan(model, 10)
    assert chosen.method.name == "taufe2"
    assert "no other method can make this run" in chosen.warnings[0]


@given(st.floats(-2, 4), st.floats(-2, 4), st.floats(0, 4))
def test_the_forecast_counts_the_events_of_a_gene(on, off, k):
    on, off, k = 10**on, 10**off, 10**k
    found = forecast([in_working_precision(GENE.with_params(on=on, off=off, k=k))], 20)
    assert found.reactions == pytest.approx(k * on / (on + off) * 39, rel=0.05, abs=1)
    assert found.switches == pytest.approx(20 * 2 * on * off / (on + off), rel=1e-3)


def test_the_forecast_sees_a_stimulus_and_a_gene_of_one_copy():
    model = jt.Model(
        {"Off": 1, "On": 0, "P": 0},
        [
            jt.Reaction("Off -> On", mass_action=10),
            jt.Reaction("On -> Off", mass_action=30),
            jt.Reaction("On -> On + P", mass_action="k"),
        ],
        {"k": 0},
        events=[jt.Event({"k": 4e4}, at=6)],
    )
    found = forecast([in_working_precision(model)], 10)
    assert found.reactions == pytest.approx(4e4 + 150, rel=0.05)


def test_a_sweep_is_judged_by_its_members():
    assert plan(FAST_GENE, 10, on=np.array([5000.0, 6000])).method.name == "taufe2"
    slow = np.array([5000.0, 1])
    assert plan(FAST_GENE, 10, on=slow, off=slow).method.follows_environment


@pytest.mark.parametrize(("t_end", "is_long"), [(10, False), (1e6, True)])
def test_a_long_run_says_so(t_end, is_long, caplog):
    settings = {"seed": 0, "dt": None, "dtype": "float32", "sweep": None, "method": "auto"}
    job = make_job(GENE, [t_end], replicas=4096, record_environment=False, **settings)
    with caplog.at_level(logging.WARNING, "jaxtaufe"):
        announce(job, lay_out(job, None))
    assert ("gillespie needs about 2.1e7 events" in caplog.text) == is_long
    assert ("minutes" in caplog.text or "hours" in caplog.text) == is_long


def test_stragglers_keep_their_paths_in_a_small_group(monkeypatch):
    sweep = {"k": np.where(np.arange(2048) % 512 == 7, 2e4, 200)}
    options = {"method": "gillespie", "sweep": sweep}
    monkeypatch.setattr(chunk_run, "_STRAGGLING_SECONDS", np.inf)
    wide = run(GENE, [5, 10], **options)
    monkeypatch.setattr(chunk_run, "_STRAGGLING_SECONDS", 0)
    np.testing.assert_array_equal(run(GENE, [5, 10], **options).counts, wide.counts)


@pytest.mark.validation
@pytest.mark.parametrize("name", list(T_END))
@pytest.mark.parametrize("share", [0.1, 1])
def test_the_built_in_models_leap(name, share):
    times = np.linspace(0, share * T_END[name], 11)
    assert make_plan(jt.load(name), "auto", None, times).method == jt.TauFE2()
