import json

import jax.numpy as jnp
import pytest

import jaxtaufe as jt
from jaxtaufe._ensemble.job import make_job
from jaxtaufe._model.builtins import T_END
from jaxtaufe._storage.recipe import differences, make_recipe

SWITCHING = {(0, 1): "a", (1, 0): "b"}


def birth(s):
    return s.a * s.gene * jnp.where(s.X > 50, 2, 1)


def model(rate=birth, death="X ->", transitions=SWITCHING, start=None):
    return jt.Model(
        {"X": 10},
        [jt.Reaction("-> X", rate=rate), jt.Reaction(death, mass_action="b")],
        {"a": 5, "b": 1},
        jt.DiscreteEnvironment("gene", 2, transitions, start=start),
    )


def recipe(model, times=(1, 2), **changes):
    settings = {"replicas": 2, "seed": 2**64 - 1, "method": "taufe", "dt": 0.1, "dtype": "float32"}
    settings |= {"sweep": None, "record_environment": False, **changes}
    return json.loads(json.dumps(make_recipe(make_job(model, times, **settings)), allow_nan=False))


def from_another_release(stored):
    return {**stored, "versions": {**stored["versions"], "jaxtaufe": "0.0.1", "jax": "0.1"}}


MODEL = model()


def test_a_model_built_twice_is_the_same():
    assert differences(recipe(MODEL), recipe(model())) == []


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"dt": 0.2}, "dt is 0.2, not 0.1"),
        ({"seed": 2**64 - 2}, "seed is 18446744073709551614"),
        ({"times": [1, 3]}, "times"),
        ({"method": jt.TauFE("finite")}, "option 'window' is 'finite'"),
        ({"sweep": {"a": [1, 2]}}, "sweep"),
        ({"model": MODEL.with_params(a=6)}, "parameter 'a' is 6.0, not 5.0"),
        ({"model": MODEL.with_initial(X=0)}, "count of 'X' is 0, not 10"),
    ],
)
def test_a_changed_setting_is_named(changes, named):
    (found,) = differences(recipe(MODEL), recipe(**{"model": MODEL, **changes}))
    assert named in found


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"rate": lambda s: 1.0001 * birth(s)}, "rate of reaction '0 -> X'"),
        ({"rate": lambda s: s.a * s.gene * jnp.where(s.X > 5000, 2, 1)}, "rate of reaction"),
        ({"death": "2 X ->"}, "reactions"),
        ({"transitions": {(0, 1): "b", (1, 0): "a"}}, "environment 'gene'"),
    ],
)
def test_a_changed_network_is_named_in_any_release(changes, named):
    (found,) = differences(from_another_release(recipe(MODEL)), recipe(model(**changes)))
    assert named in found


def test_small_changes_are_found_within_a_release():
    moved = model(lambda s: s.a * s.gene * jnp.where(s.X > 50.5, 2, 1))
    assert "50.5" in differences(recipe(MODEL), recipe(moved))[0]
    assert "gene" in differences(recipe(MODEL), recipe(model(start=1)))[0]


def test_a_release_may_rearrange_its_classes():
    stored = from_another_release(recipe(MODEL))
    stored["model"]["printed"] = "worded otherwise"
    parts = stored["model"]["fingerprint"]["parts"]
    for title, found in parts.items():
        parts[title] = {f"/old{place}": value for place, value in found.items()}
    assert differences(stored, recipe(MODEL)) == []
    assert differences(stored, recipe(model(transitions={(0, 1): "a", (1, 0): 3})))


def test_built_in_models_differ_from_one_another():
    first, *others = (recipe(jt.load(name)) for name in T_END)
    for previous, following in zip([first, *others], others, strict=False):
        assert differences(from_another_release(previous), following)
