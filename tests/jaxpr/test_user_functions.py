"""A function of named counts means the same wherever it is used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtaufe as jt
from jaxtaufe._analysis.gradients.observable import trace_observable
from jaxtaufe._analysis.statistics.programs import trace_statistic
from jaxtaufe._ensemble.condition import trace_condition
from jaxtaufe.stats import Moments

GROWTH = jt.Model(
    {"X": 0, "Y": 2}, [jt.Reaction("-> X", rate="k")], parameters={"k": 3.0, "level": 8.0}
)
TABLE = jnp.array([5.0, 7, 11])


def is_high(n):
    return n.X * n["Y"] >= n.level


def test_one_function_works_in_every_entry_point():
    settings = {"replicas": 64, "seed": 0, "method": "gillespie"}
    share = np.mean(jt.simulate(GROWTH, [1.0], **settings).counts[:, 0, 0] >= 4)
    assert 0 < share < 1
    # X only grows, so it is high at t=1 if it has arrived by then.
    assert np.mean(jt.first_passage(GROWTH, is_high, 100, **settings).times <= 1) == share
    summary = jt.summarize(GROWTH, [1.0], statistics=Moments(is_high), **settings)
    assert summary["moments"]["mean"].item() == pytest.approx(share)

    settings |= {"method": "taufe", "dt": 0.25}
    share = np.mean(jt.simulate(GROWTH, [1.0], **settings).counts[:, 0, 0] >= 4)
    assert jt.sensitivity(GROWTH, is_high, [1.0], "k", **settings).value == pytest.approx([share])
    assert jt.expectation(GROWTH, is_high, [1.0], **settings) == pytest.approx([share])

    equation = jt.MasterEquation(GROWTH, {"X": 40})
    assert equation.first_passage(is_high).mean == pytest.approx(4 / 3)
    poisson_tail = 1 - np.exp(-3) * (1 + 3 + 9 / 2 + 27 / 6)
    assert equation.distribution([1.0]).probability(is_high).item() == pytest.approx(poisson_tail)


def observed(function, counts, model=GROWTH):
    traced = trace_observable(function, model, len(counts))
    return traced(traced.captured, list(model.parameters.values()), jnp.array([counts]))[0]


def holds(function, *counts):
    return bool(trace_condition(function, GROWTH.species, GROWTH.parameters)(np.int32(counts)))


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (lambda n: n.X * n.Y, 7e9),
        (lambda n: n.X**2 / n.k, 1e10 / 3),
        (lambda n: n.X * (n.X - 1) // 2, 4999950000),
        (lambda n: n.Y**-1, 1 / 70000),
        (lambda n: n.X % 7, 5),
        (lambda n: n.Y >> 4 & 15, 7),
        (lambda n: TABLE[n.X % 3], 7),
        (lambda n: TABLE[n.X % 3] * (n.X * n.Y), 49e9),
        (lambda n: (n.Y >> 4) * n.X * 10, 4.375e9),
        (lambda n: jnp.sum(n) - n.Y, 1e5),
        (lambda n: (np.ones(2) * n / n.level).sum(), 21250),
        (jax.jit(lambda n: n.X * n["Y"] / n.level), 8.75e8),
    ],
)
def test_an_expression_has_one_value_everywhere(function, value):
    counts = {"X": 100_000, "Y": 70_000}
    statistic = trace_statistic("it", function, GROWTH)
    result = statistic({**GROWTH.parameters, **counts})
    assert result == pytest.approx(value, rel=1e-6)
    assert result.dtype == statistic.results.dtype
    assert observed(function, [list(counts.values())]) == pytest.approx([value], rel=1e-6)
    assert holds(lambda n: abs(function(n) / float(value) - 1) < 1e-6, *counts.values())


COMPARISONS = [
    lambda n: n[0] * n[1] > 2**30,
    lambda n: n[0] + n[1] >= 2**30 + 1,
    lambda n: n[0] * n[1] - n[0] < 0,
    lambda n: (n[0] - n[1]) * 1000 == 1000,
    lambda n: n[0] * n[1] % 2 == 1,
    lambda n: n[0] ** 2 // 3 > 2**24 + 1,
    lambda n: n[:].prod() > 2**30,
    lambda n: (n[:] * n[:]).max() > 2**30,
    lambda n: n[:] @ n[:] > 2**30,
]
CONDITIONS = [trace_condition(each, ("X", "Y")) for each in COMPARISONS]
answers = jax.jit(lambda counts: [each(counts) for each in CONDITIONS])
COUNTS = st.integers(0, 100_000) | st.integers(0, 2_140_000_000)


@given(COUNTS, COUNTS, st.booleans())
def test_a_condition_agrees_with_unbounded_integers(x, y, are_neighbours):
    counts = np.array([x, max(x - 1, 0) if are_neighbours else y], object)
    assert answers(np.int32(counts)) == [each(counts) for each in COMPARISONS]


def test_a_condition_tells_large_neighbours_apart():
    found = [holds(lambda n: n.X + n.Y == 2**24 + 1, 2**24, y) for y in range(3)]
    assert found == [False, True, False]


ARRAY_USES = [
    lambda n: jnp.concatenate([n, n]).sum(),
    lambda n: (2 - n * n / (1 + n)).max(),
    lambda n: (np.ones(3) @ n)[1] + (jnp.ones(2) * -n)[0, 0],
    lambda n: n.at[0].set(9).mean(axis=0)[1],
    lambda n: sum(row[0] for row in n) + len(n) + n.shape[1],
    lambda n: n[0][1] + n[1:, 0].sum() + (n > 2).sum(),
    jax.jit(lambda n: n.T[1, 2]),
]


@pytest.mark.parametrize("use", ARRAY_USES)
def test_an_observable_gets_an_array_with_or_without_names(use):
    counts = [[1.0, 2], [3, 4], [5, 6]]
    value = float(use(jnp.array(counts)))
    assert observed(use, counts) == pytest.approx([value])
    assert observed(lambda n: use(n) + n.Y, counts) == pytest.approx(value + np.array([2, 4, 6]))


def test_a_named_time_course_keeps_its_horizons():
    assert trace_observable(lambda n: n.X[1:] * n.k, GROWTH, 3).horizons.tolist() == [1, 2]


def test_a_species_named_like_an_attribute_of_arrays():
    model = jt.Model({"T": 0, "X": 0}, [jt.Reaction("-> T", rate=1)])
    counts = [[1, 2], [3, 4]]
    with pytest.warns(jt.JaxtaufeWarning, match="that of the array"):
        assert observed(lambda n: n.T[1], counts, model).tolist() == [2, 4]
    assert observed(lambda n: n["T"], counts, model).tolist() == [1, 3]
    refused = pytest.raises(jt.JaxtaufeError, match=r"Write `n\['T'\]`")
    with pytest.warns(jt.JaxtaufeWarning, match="that of the array"), refused:
        observed(lambda n: n.X + n.T, counts, model)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda n: n.x > 1, "Unknown name 'x'. Did you mean 'X'"),
        (lambda n: n["Level"] > 1, "Did you mean 'level'"),
        (lambda n: n.X > 1 or n.Y > 1, "plain Python value"),
        (lambda n: n.X > 10**30, "too large"),
        (lambda n: n.X > 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_mistake_reads_the_same_everywhere(function, message):
    for use in (
        lambda: jt.Model(
            {"X": 0, "Y": 0}, [jt.Reaction("-> X", rate=function)], parameters={"level": 1}
        ),
        lambda: holds(function, 0, 0),
        lambda: trace_statistic("it", function, GROWTH),
        lambda: trace_observable(function, GROWTH, 1),
    ):
        with pytest.raises(jt.JaxtaufeError, match=message):
            use()


@pytest.mark.parametrize("function", [lambda n: n["X"][3], lambda n: (2 * n)[3, 0] + n.X])
def test_an_observable_refuses_a_time_out_of_range(function):
    with pytest.raises(jt.JaxtaufeError, match="out of bounds"):
        trace_observable(function, GROWTH, 3)


def test_a_condition_refuses_a_swept_parameter():
    with pytest.raises(jt.JaxtaufeError, match="changes the parameter 'level'"):
        jt.first_passage(GROWTH, is_high, 1, sweep={"level": [2, 4]})


def test_a_condition_may_not_read_a_parameter_that_follows_a_sweep():
    model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate=10)], {"a": 5, "b": lambda s: 2 * s.a})
    with pytest.raises(jt.JaxtaufeError, match="changes the parameter 'b'"):
        jt.first_passage(model, lambda n: n.b <= n.X, 1e3, sweep={"a": [5, 500]})


def test_a_name_that_arrays_have_too_is_not_misread_in_silence():
    model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate=10)], {"T": 5})
    with pytest.raises(jt.JaxtaufeWarning, match=r"write `n\['T'\]`"):
        jt.first_passage(model, lambda n: n.X > n.T, 1e3)
    with pytest.raises(jt.JaxtaufeWarning, match=r"write `n\['T'\]`"):
        jt.sensitivity(model, lambda n: n[-1, 0] / n.T.sum(), [1], method="gillespie")
