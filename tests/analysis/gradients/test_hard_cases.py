"""Zeros, thresholds, events and links: the right derivative, or a message that names the cause."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from estimates import assert_estimate
from scipy import stats

import jaxtaufe as jt
from jaxtaufe._analysis.gradients import expectation

BIRTHS = jt.Model({"X": 0}, [jt.Reaction("-> X", rate="b")], {"b": 10, "K": 10.5})


def last(counts):
    return counts[-1, 0]


def leaps(model, observable, times, wrt, estimator="score", replicas=4096, **options):
    options = {"method": "adiabatic", "dt": 0.25, **options}
    return jt.sensitivity(model, observable, times, wrt, estimator, replicas, 0, **options)


def assert_gradient(found, name, exact, bias=0.0):
    assert_estimate(found.gradient[name], found.stderr[name], exact, bias)


@pytest.mark.parametrize("estimator", ["score", "pathwise"])
def test_a_rate_of_zero_gets_its_one_sided_derivative(estimator):
    with pytest.warns(jt.JaxtaufeWarning, match="exactly zero"):
        found = leaps(BIRTHS.with_params(b=0), last, [2], "b", estimator, 65536)
    assert found.estimators == {"b": "coupled"}
    assert found.stderr["b"] < 0.2
    assert_gradient(found, "b", 2)


@pytest.mark.validation
def test_a_parameter_at_its_upper_edge_is_differenced_downwards():
    model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate=lambda s: 50 * (1 - s.p))], {"p": 1})
    with pytest.warns(jt.JaxtaufeWarning, match="'p'.*exactly zero"):
        found = leaps(model, last, [1], "p")
    assert_gradient(found, "p", -50)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::jaxtaufe.JaxtaufeWarning")
@pytest.mark.parametrize(
    ("estimator", "method"),
    [("score", "taufe"), ("score", "taufe2"), ("pathwise", "taufe2"), ("score", "gillespie")],
)
def test_finite_at_zero_counts_zero_rates_and_a_singular_covariance(estimator, method, monkeypatch):
    # `sensitivity` carries its derivatives forwards, so let `expectation` go in reverse.
    monkeypatch.setattr(expectation, "_MOST_CARRIED_ENTRIES", 0)
    # Both births follow one gene, which cannot turn on while there is no A.
    model = jt.Model(
        {"A": 0, "B": 0},
        [
            jt.Reaction("-> A", rate=lambda s: s.a * (1 + s.gene)),
            jt.Reaction("-> B", rate=lambda s: s.b * (1 + s.gene)),
            jt.Reaction("A ->", rate=lambda s: s.d * s.A**2 / (s.A + s.B)),
            jt.Reaction("B ->", mass_action="zero"),
        ],
        {"a": 2, "b": 3, "d": 0.5, "zero": 0, "lam": 50},
        jt.DiscreteEnvironment("gene", 2, {(0, 1): lambda s: s.lam * s.A, (1, 0): "lam"}),
    )
    settings = {"replicas": 256, "seed": 0, "estimator": estimator, "method": method, "dt": 0.1}
    found = jt.sensitivity(model, jnp.sum, [1], **settings)
    reverse = jax.grad(lambda p: jt.expectation(model.with_params(**p), jnp.sum, [1], **settings))
    for gradient in found.gradient, found.variance.stderr, reverse(dict(model.parameters)):
        assert np.isfinite(list(gradient.values())).all()
        assert gradient["a"] > 0
        assert gradient["zero"] != 0


def test_a_threshold_in_a_rate_is_never_a_silent_zero():
    births = jt.Reaction("-> X", rate=lambda s: s.b * (s.X < s.K))
    model = jt.Model({"X": 0}, [births], {"b": 10, "K": 4.5})
    with pytest.warns(jt.JaxtaufeWarning) as caught:
        leaps(model, last, [3], "K")
    assert "'K', since it acts through a threshold in the rate of" in str(caught[0].message)
    assert "changed no replica" in str(caught[1].message)
    # Each of 12 steps adds 2.5 if it begins below K. Moving K from 3.5 to 5.5 adds those from 4, 5.
    exact = 2.5 * stats.poisson.pmf([[4], [5]], 2.5 * np.arange(12)).sum() / 2
    assert_gradient(leaps(model, last, [3], "K", "coupled", shift={"K": 1}), "K", exact)
    with pytest.warns(jt.JaxtaufeWarning, match="threshold in 'X'"):
        leaps(model, last, [3], "b", "pathwise")


def test_parameters_in_the_observable():
    found = leaps(BIRTHS, lambda counts, p: counts[-1, 0] / p["b"] + p["K"], [1], ["b", "K"])
    assert_gradient(found, "b", 0)
    assert_gradient(found.variance, "b", -0.01)
    assert found.gradient["K"] == pytest.approx(1)
    with pytest.warns(jt.JaxtaufeWarning, match="'K'.*threshold in the observable"):
        found = leaps(BIRTHS, lambda c, p: c[-1, 0] > p["K"], [1], ["b", "K"], shift={"K": 1})
    assert_gradient(found, "b", stats.poisson.pmf(10, 10))
    assert_gradient(found, "K", -stats.poisson.pmf([10, 11], 10).mean())


def test_later_draws_do_not_add_noise_to_an_earlier_output():
    short = leaps(BIRTHS, last, [1], "b")
    long = leaps(BIRTHS, lambda counts: counts[:, 0], [1, 50], "b")
    assert long.gradient["b"][0] == pytest.approx(short.gradient["b"])
    assert_gradient(long, "b", np.array([1, 50]))


@pytest.mark.validation
@pytest.mark.parametrize("method", ["adiabatic", "gillespie"])
def test_parameters_in_events(method):
    model = jt.Model(
        {"X": 0},
        [jt.Reaction("-> X", rate="b")],
        {"b": 10, "later": 40, "when": 0.6},
        events=[jt.Event({"b": "later"}, at="when")],
    )
    with pytest.warns(jt.JaxtaufeWarning, match="'when', since it acts through event 0"):
        found = leaps(model, last, [1], None, method=method, replicas=16384)
    assert found.estimators == {"b": "score", "later": "score", "when": "coupled"}
    for name, exact in {"b": 0.6, "later": 0.4, "when": -30}.items():
        assert_gradient(found, name, exact)


def test_initial_counts_and_values_that_follow_a_parameter():
    model = jt.Model(
        {"X": lambda s: jnp.round(20 * s.size)},
        [jt.Reaction("-> X", rate="b")],
        {"size": 1.01, "b": lambda s: 5 * s.size**2},
    )
    found = leaps(model, last, [1], ["size", "X"])
    assert_gradient(found, "size", 20 + 10.1)
    assert found.gradient["X"] == pytest.approx(1)


def test_a_shift_too_large_for_the_response_is_reported():
    with pytest.warns(jt.JaxtaufeWarning, match="'b' is far from straight"):
        leaps(BIRTHS, lambda counts: counts[-1, 0] > 15, [1], "b", "coupled", shift=0.4)


def test_pathwise_says_when_counts_are_too_small_for_it():
    model = jt.Model({"X": 3}, [jt.Reaction("X ->", mass_action="d")], {"d": 1})
    with pytest.warns(jt.JaxtaufeWarning, match="'X' was zero|limited|One replica") as caught:
        leaps(model, last, [2], "d", "pathwise", dt=0.02)
    assert any("'X' was zero" in str(each.message) for each in caught)


def test_an_event_that_was_never_seen_is_reported():
    with pytest.warns(jt.JaxtaufeWarning, match="same value in every replica"):
        leaps(BIRTHS, lambda counts: counts[-1, 0] > 90, [1], "b")


def test_a_failed_run_raises_what_simulate_raises():
    model = BIRTHS.with_params(b=-1)
    with pytest.raises(jt.SimulationError) as expected:
        jt.simulate(model, [1], 4096, 0, "adiabatic", 0.25)
    with pytest.raises(jt.SimulationError) as found:
        leaps(model, last, [1], "b")
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wrt": ["B"]}, "Did you mean 'b'"),
        ({"wrt": []}, "one parameter or more"),
        ({"estimator": "scor"}, "Did you mean 'score'"),
        ({"estimator": "pathwise", "method": "gillespie"}, "but not 'gillespie'"),
        ({"method": "deed"}, "but not 'deed'"),
        ({"estimator": "pathwise", "observable": lambda c: c[0, 0] > 3}, "zero for a probability"),
        ({"observable": "X"}, "must be a function"),
        ({"observable": lambda c: c[0, 1]}, "out of bounds"),
        ({"observable": lambda c: max(c[0, 0], 1)}, "plain Python"),
        ({"observable": lambda c, p: p["k"]}, "Unknown parameter 'k'"),
        ({"observable": lambda c: jnp.log(c[0, 0] - 10)}, "in replica"),
        ({"replicas": 1}, "replicas must"),
        ({"shift": 2}, "share of each value"),
        ({"shift": {"b": 1e-9}}, "lost in rounding"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        leaps(**{"model": BIRTHS, "observable": last, "times": [1], "wrt": "b", **change})


def test_arrays_in_the_table_the_text_and_the_plot():
    births = jt.Reaction("-> X", rate=lambda s: s.w @ jnp.array([1.0, 3.0]))
    model = jt.Model({"X": 0}, [births], {"w": [2.0, 4.0]})
    found = leaps(model, lambda counts: counts[:, 0], [1, 2, 3], "w", "pathwise")
    assert_gradient(found, "w", np.outer([1, 2, 3], [1, 3]))
    table = found.to_dataframe().set_index(["parameter", "entry"])
    assert table.loc[("w[1]", (2,)), "gradient"] == found.gradient["w"][2, 1]
    assert "w[1]" in repr(found.cv)
    figure = found.plot()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["w[1]", "w[0]"]
    plt.close(figure)
