import jax
import numpy as np
import pytest

import jaxtaufe as jt


@pytest.fixture(scope="module")
def linked():
    return jt.Model(
        {"X": lambda s: s.mean, "Y": 0},
        [jt.Reaction("-> Y", rate=lambda s: s.birth * s.X)],
        {"mean": lambda s: s.birth / s.death, "birth": 10, "death": 0.1},
        outputs={"both": lambda s: s.X + s.Y},
    )


def test_linked_values_follow_what_they_read(linked):
    assert (linked.parameters["mean"], linked.initial["X"]) == (100, 100)
    changed = linked.with_params(birth=3)
    assert (changed.parameters["mean"], changed.initial["X"]) == (pytest.approx(30), 30)
    assert changed._network is linked._network


def test_a_linked_value_that_is_set_stops_following(linked):
    pinned = linked.with_initial(X=7).with_params(birth=3)
    assert (pinned.parameters["mean"], pinned.initial["X"]) == (pytest.approx(30), 7)
    assert pinned._network is linked.with_initial(X=8)._network
    restated = linked.with_params(**linked.parameters).with_initial(**linked.initial)
    assert restated.with_params(birth=3).initial["X"] == 30


def test_links_follow_a_sweep_and_a_gradient(linked):
    run = jt.simulate(linked, [0], seed=0, method="taufe", dt=1, sweep={"birth": [1, 2, 3]})
    assert run.counts[:, 0, 0].tolist() == [10, 20, 30]

    def rate(birth):
        return linked.with_params(birth=birth).parameters["mean"]

    assert jax.grad(rate)(2.0) == pytest.approx(10)
    assert jax.jit(lambda x: x * linked.with_params(birth=3).initial["X"])(2) == 60


def test_a_link_that_gives_no_whole_count_is_refused(linked):
    with pytest.raises(jt.JaxtaufeError, match=r"'X', which follows mean.*not 2\.5"):
        linked.with_params(birth=0.25)
    with pytest.raises(jt.JaxtaufeError, match=r"'X', which follows mean.*not 2\.5"):
        jt.simulate(linked, [0], dt=1, sweep={"birth": np.array([1, 0.25])})


def test_bad_links_and_outputs_are_refused(linked):
    reactions = [jt.Reaction("-> X", rate=1)]
    with pytest.raises(jt.JaxtaufeError, match="in a circle"):
        jt.Model({"X": 0}, reactions, {"a": lambda s: s.b, "b": lambda s: s.a})
    with pytest.raises(jt.JaxtaufeError, match="name of a species"):
        jt.Model({"X": 0}, reactions, outputs={"X": 1})
    with pytest.raises(jt.JaxtaufeError, match="is an output"):
        linked.with_params(both=1)
