"""Whole models against answers that are known in closed form."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxtaufe as jt
from jaxtaufe._analysis.master.lattice import Lattice

R = jt.Reaction


def flipping(name, up, down, **options):
    return jt.DiscreteEnvironment(
        name, ["off", "on"], {("off", "on"): up, ("on", "off"): down}, **options
    )


BIRTH_DEATH = jt.Model(
    {"N": 0}, [R("-> N", rate="b"), R("N ->", mass_action="d")], {"b": 10, "d": 1}
)
# The environment changes no rate, but makes the equation as stiff as `lam` says.
STIFF = jt.Model(
    {"N": 0},
    [R("-> N", rate="b"), R("N ->", mass_action=1)],
    {"b": 10, "lam": 1e6},
    flipping("gene", "lam", lambda s: 2 * s.lam),
)
BRANCHING = jt.Model(
    {"N": 3},
    [
        R("N -> 2 N", rate=lambda s: s.b * s.N * (s.cap > s.N)),
        R("N ->", rate=lambda s: s.N * (s.cap > s.N)),
    ],
    {"b": 1.5, "cap": 10},
)


def climbing_time(birth, target):
    """The mean time from 0 to `target`, with deaths at rate n."""
    step = total = 0.0
    for n in range(target):
        step = (1 + n * step) / birth
        total += step
    return total


@pytest.mark.parametrize("model", [BIRTH_DEATH, STIFF], ids=["no environment", "stiff"])
def test_birth_and_death_is_poisson_at_all_times(model):
    times = np.array([0, 1e-7, 0.01, 0.5, 3, 1e3, 1e12])
    law = jt.MasterEquation(model, {"N": 60}).distribution(times)
    means = -10 * np.expm1(-times)
    exact = stats.poisson(means[:, None]).pmf(np.arange(61))
    np.testing.assert_allclose(law.marginal("N"), exact, atol=1e-9)
    np.testing.assert_allclose(law.variance.sel(species="N"), means, atol=1e-6)


def test_the_stationary_law_is_accurate_far_into_its_tails():
    # The start, and most other states, are too rare for float64.
    law = jt.MasterEquation(STIFF.with_params(b=1000), {"N": 5000}).stationary()
    counts = np.arange(500, 1600)
    found = law.marginal("N").sel(N=counts)
    np.testing.assert_allclose(found, stats.poisson(1000).pmf(counts), rtol=1e-8)
    np.testing.assert_allclose(law.marginal("gene").sel(gene="on"), 1 / 3, rtol=1e-10)


@pytest.mark.parametrize("target", [1, 29, 80])
@pytest.mark.parametrize("lam", [1, 1e6, 1e12])
def test_rare_passages_keep_their_digits_in_a_fast_environment(lam, target):
    equation = jt.MasterEquation(STIFF.with_params(lam=lam), {"N": 100})
    passage = equation.first_passage(lambda n: n[0] >= target)
    assert passage.mean == pytest.approx(climbing_time(10, target), rel=1e-9)
    assert (passage.probability, passage.edge_probability) == (1, 0)


def test_a_jump_across_a_bound_may_end_a_passage():
    passage = jt.MasterEquation(BIRTH_DEATH, {"N": 19}).first_passage(lambda n: n["N"] >= 20)
    assert passage.mean == pytest.approx(climbing_time(10, 20), rel=1e-10)


def test_the_survival_curve_of_a_third_birth_is_erlang():
    times = np.linspace(0, 1, 6)
    equation = jt.MasterEquation(BIRTH_DEATH.with_params(d=0), {"N": 5})
    passage = equation.first_passage(lambda n: n[0] == 3, times=times)
    np.testing.assert_allclose(passage.survival, stats.gamma(3, scale=0.1).sf(times), atol=1e-12)
    at_once = equation.first_passage(lambda n: n[0] == 0, times=times)
    assert at_once.mean == 0
    assert not at_once.survival.any()


def test_two_absorbing_states_share_the_probability_as_in_the_gamblers_ruin():
    equation = jt.MasterEquation(BRANCHING, {"N": 50})
    win = (1 - 1.5**-3) / (1 - 1.5**-10)
    assert equation.size == 11
    np.testing.assert_allclose(equation.stationary().marginal("N"), [1 - win, *[0] * 9, win])
    passage = equation.first_passage(lambda n: n[0] == 10)
    assert (passage.mean, passage.probability) == (math.inf, pytest.approx(win))
    never = equation.first_passage(lambda n: n[0] == 20)
    assert (never.mean, never.probability) == (math.inf, 0)
    stuck = jt.MasterEquation(BRANCHING.with_initial(N=0), {"N": 50})
    assert stuck.stationary().mean.item() == stuck.distribution(5).mean.item() == 0


def test_each_closed_class_has_its_own_law():
    fate = jt.DiscreteEnvironment("fate", 3, {(0, 1): 1, (0, 2): 3}, start=0)
    reactions = [R("-> N", rate=lambda s: [0, 2, 9][s.fate]), R("N ->", mass_action=1)]
    law = jt.MasterEquation(jt.Model({"N": 0}, reactions, {}, fate), {"N": 50}).stationary()
    exact = stats.poisson([[0], [2], [9]]).pmf(np.arange(51)) * [[0], [0.25], [0.75]]
    np.testing.assert_allclose(law.marginal("fate", "N"), exact, atol=1e-13)


def test_conserved_species_need_no_bounds():
    names = "ABCDE"
    ring = [
        R(f"{a} -> {b}", mass_action=1 + i)
        for i, (a, b) in enumerate(zip(names, "BCDEA", strict=True))
    ]
    model = jt.Model({**dict.fromkeys(names, 0), "A": 8}, ring)
    equation = jt.MasterEquation(model, max_states=500)
    assert equation.size == math.comb(12, 4)
    assert equation.bounds["C"] == (0, 8)
    shares = 1 / np.arange(1, 6) / (1 / np.arange(1, 6)).sum()
    law = equation.stationary()
    np.testing.assert_allclose(law.probabilities, stats.multinomial(8, shares).pmf(law.counts))
    np.testing.assert_allclose(law.covariance, 8 * (np.diag(shares) - np.outer(shares, shares)))


def test_dimerisation_obeys_detailed_balance():
    reactions = [R("2 A -> B", mass_action=0.1), R("B -> 2 A", mass_action=1)]
    law = jt.MasterEquation(jt.Model({"A": 21, "B": 0}, reactions)).stationary()
    weights = np.array([0.1**b / math.factorial(b) / math.factorial(21 - 2 * b) for b in range(11)])
    np.testing.assert_allclose(law.marginal("B"), weights / weights.sum())
    assert not law.marginal("A").sel(A=[2, 4, 20]).any()


def test_a_rate_counts_as_zero_while_a_reactant_is_missing():
    model = jt.Model({"N": 0}, [R("-> N", rate=1), R("N ->", rate=lambda s: 2 * s.N / s.N)])
    law = jt.MasterEquation(model, {"N": 60}).stationary()
    np.testing.assert_allclose(law.marginal("N"), 0.5 ** np.arange(1, 62))


def test_bursts_and_two_environments_add_their_noise():
    model = jt.Model(
        {"N": 0},
        [
            R("-> 5 N", rate=lambda s: 4 * (s.a == "on")),
            R("-> N", rate=lambda s: 12 * (s.b == "on")),
            R("N ->", mass_action=1),
        ],
        environment=[flipping("a", 1, 1, start="on"), flipping("b", 1, 3)],
    )
    equation = jt.MasterEquation(model, {"N": 150})
    law = equation.stationary()
    assert law.mean.item() == pytest.approx(13)
    assert law.variance.item() == pytest.approx(33 + 400 / 4 / 3 + 144 * 3 / 16 / 5)
    early = equation.distribution([0, 0.3]).marginal("a", "b").sel(a="on", b="on")
    np.testing.assert_allclose(early, (1 + np.exp([0, -0.6])) / 8)
    averaged = jt.MasterEquation(model, {"N": 150}, adiabatic=True).stationary()
    assert (averaged.mean.item(), averaged.variance.item()) == pytest.approx((13, 33))


sides = st.lists(st.integers(0, 2), min_size=3, max_size=3)


@given(st.lists(st.tuples(sides, sides), min_size=1, max_size=3), sides)
def test_the_lattice_holds_every_reachable_point_and_its_neighbours(equations, initial):
    def text(side):
        return " + ".join(f"{n} {name}" for n, name in zip(side, "ABC", strict=True) if n)

    reactions = [R(f"{text(left)} -> {text(right)}", rate=1) for left, right in equations]
    model = jt.Model(dict(zip("ABC", initial, strict=True)), reactions)
    lattice = Lattice(model, {"A": 6, "B": (initial[1], 5), "C": 4}, 1, 1000)
    box = set(itertools.product(range(7), range(initial[1], 6), range(5)))
    points = list(map(tuple, lattice.counts))
    assert points[lattice.first_point] == tuple(initial)
    assert len(set(points) & box) == len(points)
    for change in lattice.changes:
        expected = [
            tuple(after) if tuple(after) in box else None for after in lattice.counts + change
        ]
        assert [points[i] if i >= 0 else None for i in lattice.destinations(change)] == expected
