import jax
import jax.numpy as jnp
import libsbml
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sampling import assert_mean
from sbml_samples import rates

import jaxtaufe as jt


def round_trip(model, folder):
    jt.write_sbml(model, folder / "model.xml")
    document = libsbml.readSBMLFromFile(str(folder / "model.xml"))
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    assert not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR), document.getErrorLog().toString()
    return jt.load(folder / "model.xml")


@pytest.mark.parametrize("name", ["bimodal-switch", "three-state", "titration-circuit"])
def test_a_built_in_model_keeps_every_rate(name, tmp_path):
    model = jt.load(name)
    with pytest.warns(jt.JaxtaufeWarning, match="most likely state"):
        loaded = round_trip(model, tmp_path)
    (process,) = model._network.environments
    marks = [f"{process.name}_{label}" for label in process.labels]
    assert sum(loaded.initial[mark] for mark in marks) == 1
    counts = dict(zip(model.species, (7, 11), strict=True))
    values = {**model.parameters, **counts}
    for state, mark in enumerate(marks):
        expected = {}
        own = rates(model, **counts, **{process.name: state})
        for channel, rate in zip(model._network.channels, own, strict=True):
            expected[frozenset(channel.change.items())] = rate
        for (source, target), rate in process.transition_rates(values).items():
            if source == state:
                expected[frozenset({(mark, -1), (marks[target], 1)})] = float(rate)
        found = rates(loaded, **counts, **{each: each == mark for each in marks})
        pairs = zip(loaded._network.channels, found, strict=True)
        found = {frozenset(channel.change.items()): rate for channel, rate in pairs if rate}
        assert found == pytest.approx({key: rate for key, rate in expected.items() if rate})


RATES = [
    lambda s: s.k * s.X**2.5 / (s.w[1] ** 2 + s.X),
    lambda s: jnp.where((s.X > 3) & ~(s.Y == 2), s.k, 1 - s.k / 9) * (s.t < 2),
    lambda s: jnp.maximum(s.X - s.Y, 0) + jnp.clip(s.X, 2, 5) + jnp.abs(s.Y - 4),
    lambda s: jax.nn.sigmoid(s.X - s.k) + jax.nn.relu(s.Y - 1) + jnp.sqrt(s.X) + jnp.log1p(s.Y),
    lambda s: jnp.dot(s.w, jnp.array([s.X, s.Y, 1.0])) + jnp.sum(s.w[::-1][:2]) + s.w[-1],
    lambda s: s.X % 3 + s.X // 2 + jnp.round(s.X / 2) + jnp.exp(-s.t) * (1 + jnp.cos(s.σ)),
]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    reactions = [jt.Reaction("2 X -> Y", rate=rate) for rate in RATES]
    reactions.append(jt.Reaction("2 X + Y -> Y", mass_action="k", name="2 step"))
    model = jt.Model({"X": 1, "Y": 2}, reactions, {"k": 1.5, "w": [1, 2, 3], "σ": 0.3})
    return model, round_trip(model, tmp_path_factory.mktemp("export"))


@given(x=st.integers(0, 12), y=st.integers(0, 6), t=st.floats(0, 4))
def test_formulas_survive_a_round_trip(pair, x, y, t):
    model, loaded = pair
    assert rates(loaded, t, X=x, Y=y) == pytest.approx(rates(model, t, X=x, Y=y), rel=1e-12)


@pytest.mark.validation
def test_events_links_and_outputs_survive_a_round_trip(tmp_path):
    model = jt.Model(
        {"X": lambda s: 2 * s.x0, "doses": 0},
        [jt.Reaction("-> X", rate=lambda s: s.k * s.gene)],
        {"k": 0, "x0": 3},
        jt.DiscreteEnvironment("gene", 2, {(0, 1): 50, (1, 0): 50}, start=1),
        events=[
            jt.Event({"doses": lambda s: s.doses + 1}, at=0, every=0.5),
            jt.Event({"k": 20}, at=0.2, when=lambda s: s.doses >= 3, priority=1),
        ],
        outputs={"sum": lambda s: s.X + s.gene},
    )
    loaded = round_trip(model, tmp_path).with_params(x0=4)
    assert (loaded.species, loaded.outputs) == (("X", "doses", "gene_0", "gene_1"), ("sum",))
    run = jt.simulate(loaded, [0, 1, 2], replicas=1024, seed=0, method="gillespie")
    assert (run.counts[:, :, 1] == [1, 3, 5]).all()
    assert_mean(run.counts[:, :, 0], [8, 8, 18])


def test_an_imported_model_can_be_written_again(load, tmp_path):
    model = load(
        "compartment c = 2; species A in c = 3; A -> B; c*(k*A^n - B/(1 + B)); k=2; n=1.5; B=4\n"
        "=> A; piecewise(1 - A/20, A/3 >= 1, floor(A/2)); at time > 1 && A > 2: k = 3"
    )
    loaded = round_trip(model, tmp_path)
    assert loaded.reactions == model.reactions
    for count in range(9):
        assert rates(loaded, A=count) == pytest.approx(rates(model, A=count))
    assert "t > 1" in repr(loaded)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda s: jax.scipy.special.erf(s.X), r"rate of reaction 'J'.*`erf`"),
        (lambda s: jnp.asarray(np.arange(9.0))[s.X.astype(int)], "reaction 'J'.*indexes an array"),
    ],
)
def test_a_rate_that_sbml_lacks_is_refused_and_nothing_is_lost(tmp_path, rate, message):
    path = tmp_path / "model.xml"
    path.write_text("earlier work")
    with pytest.raises(jt.JaxtaufeError, match=message):
        jt.write_sbml(jt.Model({"X": 0}, [jt.Reaction("-> X", rate=rate, name="J")]), path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier work"]


def test_a_continuous_environment_and_a_wrong_name_are_refused(tmp_path):
    with pytest.raises(jt.JaxtaufeError, match="no continuous random processes"):
        jt.write_sbml(jt.load("hill-switch"), tmp_path / "model.xml")
    with pytest.raises(jt.JaxtaufeError, match=r"\.xml, \.sbml"):
        jt.write_sbml(jt.load("three-state"), tmp_path / "model.ant")
