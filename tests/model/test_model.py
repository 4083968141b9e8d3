import copy
import math
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtaufe as jt


def one_reaction(equation="X ->", counts=None, parameters=None, environment=None, **rate):
    reaction = jt.Reaction(equation, **(rate or {"mass_action": 1.0}))
    return jt.Model(counts or {"X": 5, "Y": 3}, [reaction], parameters, environment)


def switched(rate, states=("off", "on")):
    gene = jt.DiscreteEnvironment("gene", states, {tuple(states[:2]): 1, tuple(states[1::-1]): 1})
    return one_reaction(parameters={"b": [1, 2], "w": np.eye(2)}, environment=gene, rate=rate)


def rate_of(model, **counts):
    return float(jt.rate_moments(model, counts, 1.0, t=2.0)[0][0])


@pytest.mark.parametrize(
    ("equation", "expected"),
    [("∅ -> X", 2), ("2 X -> Y", 40), ("X + X → Y", 40), ("2X + Y -> 3X", 120), ("4 Y -> 0", 0)],
)
def test_mass_action_uses_falling_factorials(equation, expected):
    assert rate_of(one_reaction(equation, mass_action=2)) == expected


def test_a_rate_reads_counts_arrays_labels_and_time():
    gene = jt.DiscreteEnvironment("gene", ["off", "on"], {("off", "on"): 3, ("on", "off"): "w0"})
    model = one_reaction(
        parameters={"w0": 1, "lambda": [1.0, 10.0]},
        environment=gene,
        rate=lambda s: s["lambda"] @ jnp.array([s.X, s.Y]) * s.t if s.gene == "on" else 0,
    )
    assert rate_of(model) == pytest.approx(0.75 * 35 * 2)


def test_labels_and_indices_work_as_in_python():
    def rate(s):
        by_label = {"off": 1, "on": 3}[s.gene] + (s.gene in ("on",)) + (s.gene != "on")
        return by_label * s.b[-1] * s.b[jnp.array([0, 1])].sum() * s.b.at[5].get(mode="clip")

    assert rate_of(switched(rate)) == pytest.approx(3 * 2 * 3 * 2)


def test_a_missing_reactant_or_catalyst_stops_any_rate():
    model = one_reaction("X + Y -> Y", rate=lambda s: s.X / s.X)
    assert [rate_of(model), rate_of(model, X=0), rate_of(model, Y=0)] == [1, 0, 0]


def test_a_model_is_a_frozen_pytree():
    constant = [2.0]
    model = one_reaction(parameters={"k": 3}, rate=lambda s: constant[0] * s.k)
    constant[0] = 100.0
    changed = model.with_params(k=4).with_initial(X=24.999999999999996)
    assert (rate_of(model), rate_of(changed)) == (6, 8)
    assert jax.tree.leaves(changed) == [4, 25, 3]
    assert jax.tree.structure(changed) == jax.tree.structure(model)
    assert copy.deepcopy({"model": model})["model"] is copy.copy(model) is model
    with pytest.raises(TypeError):
        model.parameters["k"] = 1


def test_a_model_prints_its_formulas():
    text = str(jt.load("bimodal-switch"))
    for part in ("M=10, P=500", "lam=5000", "M -> M + P  at beta*M", "Omega*b2 if sigma=2"):
        assert part in text
    assert "0 -> 1  at lam*k_plus/Omega*P" in text
    assert "at 1/(1 + (X/4)**2)" in str(one_reaction(rate=lambda s: 1 / (1 + (s.X / 4) ** 2)))
    assert "at 3*X*(X - 1)" in str(one_reaction("2 X ->", mass_action=3))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: one_reaction("x -> Y"), "Unknown species 'x'. Did you mean 'X'"),
        (lambda: one_reaction("X <-> Y"), "two reactions"),
        (lambda: one_reaction("X Y"), "one arrow"),
        (lambda: one_reaction("0.5 X -> Y"), "Cannot read '0.5 X'"),
        (lambda: one_reaction(rate=1, mass_action=1), "exactly one"),
        (lambda: one_reaction(rate="kon", parameters={"k_on": 1}), "Did you mean 'k_on'"),
        (lambda: one_reaction(rate=lambda s: math.exp(s.X)), "jax.numpy"),
        (lambda: one_reaction(rate=lambda s: 1 if s.X > 2 else 0), "jnp.where"),
        (lambda: one_reaction(rate=lambda s: jnp.ones(2)), r"shape \(2,\)"),
        (lambda: one_reaction(rate=lambda n, p: 1), "function of one argument"),
        (lambda: one_reaction(rate=lambda s: None), "must return a real number"),
        (lambda: switched(lambda s: s.gene == "On"), "state of 'gene' 'On'. Did you mean 'on'"),
        (lambda: switched(lambda s: s.gene != 1), "Unknown state of 'gene' 1"),
        (lambda: switched(lambda s: 5 if s.gene else 0), "neither true nor false"),
        (lambda: switched(lambda s: s.b[s.gene], range(3)), r"end of an array of shape \(2,\)"),
        (lambda: switched(lambda s: jnp.array([1, 2])[s.gene], (1, 2)), "beyond the end"),
        (lambda: switched(lambda s: s.w[0, -3]), "beyond the end"),
        (lambda: switched(lambda s: s.gene == "c", np.array(["a", "b"])), "Choose from: a, b"),
        (lambda: one_reaction(rate="k*X", parameters={"k": 1}), "formula as a function"),
        (lambda: one_reaction(rate=lambda s: s.X * 10**12), "such as 1e12"),
        (lambda: one_reaction(environment="gene"), "not 'gene'"),
        (lambda: pickle.dumps(one_reaction()), "cannot be pickled"),
        (lambda: one_reaction(counts={"X": 0.5}), "whole number.* not 0.5"),
        (lambda: one_reaction(counts={"X": -1}), "whole number.* not -1"),
        (lambda: one_reaction(parameters={"X": 1}), "used twice"),
        (lambda: one_reaction(parameters={"k": math.nan}), "finite"),
        (lambda: one_reaction(parameters={"k": "1"}), "real numbers"),
        (lambda: jt.load("three-state").with_params(lamb=1), "Did you mean 'lam'"),
        (lambda: jt.load("three-state").with_params(A=1), "with_initial"),
        (lambda: jt.load("three-state").with_params(lam=np.ones(3)), "sweep="),
        (lambda: jt.DiscreteEnvironment("e", 2, {(0, 2): 1}), "Unknown state of 'e' 2"),
        (lambda: jt.DiscreteEnvironment("e", 2, {(0, 0): 1}), "different"),
        (lambda: jt.DiscreteEnvironment("e", ["a", "a"], {}), "distinct"),
    ],
)
def test_bad_models_are_refused_by_name(build, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        build()


def test_importing_changes_no_setting_and_starts_no_backend():
    program = """
import jax, jax._src.xla_bridge as bridge
before = dict(jax.config.values)
import jaxtaufe as jt
[getattr(jt, name) for name in jt.__all__]
assert jax.config.values == before and not bridge.backends_are_initialized()
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
