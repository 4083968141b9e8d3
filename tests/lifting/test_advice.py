"""Lifting is chosen only where it stays right, and advised only where it also helps."""

import numpy as np
import pytest
from scipy.linalg import expm

import jaxtaufe as jt
from jaxtaufe._lifting.conservation import conserved_sums
from jaxtaufe._lifting.detection import choose, fast_subsystem_hints
from jaxtaufe._lifting.rate_equations import RateEquations


def network(species, reactions):
    listed = [
        jt.Reaction(equation, **{"rate" if callable(law) else "mass_action": law})
        for equation, law in reactions.items()
    ]
    return jt.Model(species, listed)


def gene(reactions, **species):
    own = {"G0 + A -> G1": 10, "G1 -> G0 + A": 500, "-> A": 50, "A ->": 1, "M ->": 1}
    return network({"G0": 1, "G1": 0, "A": 0, "M": 0, **species}, own | reactions)


EXPRESSED = {"G1 -> G1 + M": 20}


@pytest.mark.parametrize(
    "making",
    [
        {"G1 -> G1 + R": 2000},
        {"-> R": lambda s: 2000.0 * (s.G1 == 1)},
        {"-> R": lambda s: 100.0 * (s.t > 5)},
    ],
)
def test_a_partner_that_becomes_short_lived_rules_lifting_out(making):
    model = gene({"R ->": 0.2, "A + R -> R": 0.5, **making}, R=0)
    assert fast_subsystem_hints(model) == []
    with pytest.warns(jt.JaxtaufeWarning, match=r"nothing.*G0, G1.*as fast as A near t="):
        assert jt.load(model, "auto") is model


def test_lifting_is_not_advised_if_something_else_sets_the_step():
    (hint,) = fast_subsystem_hints(gene(EXPRESSED))
    assert "environment='auto'" in hint
    model = gene({**EXPRESSED, "-> Z": 1e4, "Z ->": 400}, Z=25)
    assert fast_subsystem_hints(model) == []
    assert choose(model)[0] == ["G0", "G1"]


def test_a_subsystem_must_outrun_one_that_it_reads_and_that_stays():
    switches = {"G0 + H1 -> G1 + H1": 200, "G1 -> G0": 200, "H0 -> H1": 50, "H1 -> H0": 50}
    species = {"G0": 1, "G1": 0, "H0": 1, "H1": 0, "M": 0, "Z": 0}
    reactions = {**switches, **EXPRESSED, "M ->": 1, "H1 -> H1 + Z": 100}
    assert choose(network(species, reactions | {"Z ->": 1}))[0] == ["G0", "G1", "H0", "H1"]
    assert choose(network(species, reactions | {"Z ->": 30}))[0] == []


@pytest.mark.parametrize("growth", [{"M -> 2 M": 50}, {"2 M -> 3 M": 1}])
def test_a_model_that_explodes_is_still_judged(growth):
    choose(gene(EXPRESSED | growth, M=5))


def test_the_rate_equations_of_random_linear_networks():
    rng = np.random.default_rng(0)
    for _ in range(5):
        reactions, matrix = {}, np.zeros((4, 4))
        for i, j in rng.permutation(np.argwhere(~np.eye(4, dtype=bool)))[:6]:
            k = 10 ** rng.uniform(-1, 3)
            as_formula = lambda s, k=k, i=i: k * s[f"X{i}"]  # noqa: E731
            reactions[f"X{i} -> X{j}"] = k if rng.random() < 0.5 else as_formula
            matrix[[i, j], i] += -k, k
        start = rng.integers(0, 200, 4)
        model = network({f"X{i}": n for i, n in enumerate(start)}, reactions)
        path = list(RateEquations(model).solve(5.0))
        assert path[-1][1] == 5
        for counts, t in path:
            np.testing.assert_allclose(counts, expm(matrix * t) @ start, atol=0.03 * start.sum())


def test_leaving_out_species_keeps_the_other_conserved_sums():
    model = network(dict.fromkeys(["E", "S", "C", "P"], 1), {"E + S -> C": 1, "C -> E + P": 1})
    assert len(conserved_sums(model._network)) == 2
    assert conserved_sums(model._network, frozenset("S")) == [{"E": 1, "C": 1}]
