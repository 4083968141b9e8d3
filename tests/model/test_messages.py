"""Mistakes with states are refused, and what users read holds only what they can use."""

import jax.numpy as jnp
import pytest

import jaxtaufe as jt


def switched(rate, states=2):
    first, second = range(states) if isinstance(states, int) else states
    gene = jt.DiscreteEnvironment("gene", states, {(first, second): 1, (second, first): 1})
    parameters = {"k": 3.0, "b": [2.0, 5.0]}
    return jt.Model({"X": 1}, [jt.Reaction("-> X", rate=rate)], parameters, gene)


@pytest.mark.parametrize(
    "rate",
    [
        lambda s: s.k if s.gene == "on" else 0,
        lambda s: s.k * (s.gene != "0"),
        lambda s: jnp.where("1" == s.gene, s.k, 0),  # noqa: SIM300
        lambda s: s.k * (s.gene in ("on", "half")),
    ],
)
def test_a_numbered_state_is_not_compared_with_text(rate):
    with pytest.raises(jt.JaxtaufeError, match=r"-> X.*'gene' is compared with the text.*number"):
        switched(rate)


@pytest.mark.parametrize(
    ("rate", "states", "exact"),
    [
        (lambda s: s.b[s.gene], 2, [2, 5]),
        (lambda s: s.k * s.gene + s.gene * s.X, 2, [0, 4]),
        (lambda s: jnp.where(s.gene == s.X, s.gene, 7), 2, [7, 1]),
        (lambda s: jnp.where(s.gene != s.X, jnp.exp(s.gene), s.k**s.gene), 2, [1, 3]),
        (lambda s: {0: 4, 1: 6}[s.gene] + [1, 2][s.gene] + bool(s.gene), 2, [5, 9]),
        (lambda s: s.gene, [3, 8], [3, 8]),
        (lambda s: s.k * (s.gene == "on"), [0, "on"], [0, 3]),
    ],
)
def test_a_numbered_state_is_still_a_number(rate, states, exact):
    model = switched(rate, states)
    (channel,) = model._network.channels
    values = {**model.parameters, "X": 1.0}
    assert [channel.rate(values | {"gene": state}) for state in (0, 1)] == exact


def decay(**more):
    return jt.Model(
        {"X": 20, "Idle": 4}, [jt.Reaction("X ->", mass_action="k")], {"k": 0.1}, **more
    )


@pytest.mark.parametrize(
    "part",
    [
        {"events": [jt.Event({"X": lambda s: s.passed}, at=1)]},
        {"events": [jt.Event({"X": 0}, at=1, when=lambda s: s.Y > 1)]},
        {"environment": jt.CustomEnvironment("z", mean=lambda s: s.dt, variance=1, intensity=1)},
    ],
)
def test_an_unknown_name_is_not_answered_with_an_internal_one(part):
    with pytest.raises(jt.JaxtaufeError, match="Unknown name") as caught:
        decay(**part)
    assert "@" not in str(caught.value)


def test_a_printed_model_shows_no_internal_name():
    opaque = jt.Event({"X": "t"}, at=2, when=lambda s: jnp.sort(jnp.stack([s.X, s.k]))[0] > 1)
    model = decay(events=[jt.Event({"X": 5}, at=1, every=2), opaque], outputs={"clock": "t"})
    assert "@" not in repr(model)


def test_a_printed_result_leaves_out_constant_outputs():
    outputs = {"lifetime": lambda s: 1 / s.k, "twice": lambda s: 2 * s.X, "clock": "t"}
    model, settings = decay(outputs=outputs), {"replicas": 8, "seed": 0, "method": "gillespie"}
    run = jt.simulate(model, [0, 5], **settings)
    summary = jt.summarize(model, [0, 5], jt.stats.Moments(covariance=False), **settings)
    for result in (run, summary):
        rows = {line.split()[0] for line in repr(result).splitlines()}
        assert rows & {*model.species, *outputs} == {"X", "Idle", "twice", "clock"}
    assert "lifetime" in run.outputs
