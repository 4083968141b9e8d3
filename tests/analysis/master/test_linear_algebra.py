"""The solvers on random chains, against dense and high-precision arithmetic."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

from jaxtaufe._analysis.master import evolution
from jaxtaufe._analysis.master.chain import Chain
from jaxtaufe._analysis.master.elimination import factorise, occupation
from jaxtaufe._analysis.master.long_run import limiting_law
from jaxtaufe._analysis.master.truncation import Truncation

seeds = st.integers(0, 2**32)
shapes = st.sampled_from([(1,), (2,), (7,), (200,), (15, 14), (40, 3, 2), (6, 6, 6), (2,) * 8])


def chain_of(rates, coordinates, start, exits=0.0):
    size = len(start)
    nothing = np.zeros(size)
    rates = sparse.csr_array(rates)
    return Chain(rates, nothing + exits, start, np.arange(size), coordinates, [], nothing, 1e9)


def random_chain(seed, shape, decades, density=0.5, exits=0.0):
    random = np.random.default_rng(seed)
    coordinates = np.array(list(np.ndindex(shape)))
    distance = np.abs(coordinates[:, None] - coordinates).sum(axis=2)
    is_link = (distance > 0) & (distance <= 2) & (random.random(distance.shape) < density)
    rates = is_link * 10 ** random.uniform(0, decades, distance.shape)
    start = np.eye(len(rates))[random.integers(len(rates))]
    return chain_of(rates, coordinates, start, exits * random.random(len(rates)))


def generator(chain):
    rates = chain.rates.toarray()
    return rates - np.diag(rates.sum(axis=1) + chain.exits)


@given(seeds, shapes)
def test_elimination_agrees_with_a_dense_solver(seed, shape):
    chain = random_chain(seed, shape, 2, exits=1.0)
    plan = chain.plan(reusable=False)
    found = occupation(plan, factorise(plan, chain.exits), chain.start)
    exact = np.linalg.solve(-generator(chain).T, chain.start)
    np.testing.assert_allclose(found, exact, rtol=1e-8, atol=1e-14)


@pytest.mark.validation
def test_every_entry_is_accurate_when_rates_span_thirty_decades():
    chain = random_chain(0, (90,), 30, density=1)
    leak = 1e-20
    plan = chain.plan(reusable=False)
    found = occupation(plan, factorise(plan, leak), chain.start)
    with mpmath.workdps(120):
        matrix = -mpmath.matrix(chain.rates.toarray().T)
        for i in range(chain.size):
            matrix[i, i] = leak - mpmath.fsum(matrix[:, i])
        exact = [float(x) for x in mpmath.lu_solve(matrix, chain.start)]
    np.testing.assert_allclose(found, exact, rtol=1e-10)


@given(seeds, shapes, st.sampled_from([0.1, 0.3, 0.6]))
def test_the_limit_is_right_for_any_class_structure(seed, shape, density):
    chain = random_chain(seed, shape, 1, density)
    step = linalg.expm(generator(chain))
    for _ in range(50):
        step = np.maximum(step, 0) @ step
        step /= step.sum(axis=1, keepdims=True)
    law, _ = limiting_law(chain, Truncation(chain))
    np.testing.assert_allclose(law, chain.start @ step, atol=1e-7)


@pytest.mark.parametrize("method", [evolution._by_uniformisation, evolution._by_krylov])
@settings(max_examples=12)
@given(seeds, shapes, st.sampled_from([0.0, 0.3]))
def test_both_time_steppers_agree_with_the_matrix_exponential(method, seed, shape, exits):
    chain = random_chain(seed, shape, 1.5, exits=exits)
    times = np.array([0, 1e-5, 0.03, 0.5, 0.501, 4])
    monitored = sparse.csr_array((1, chain.size + 1))
    snapshots = list(method(chain, np.append(chain.start, 0), times, monitored))
    for time, (law, _) in zip(times, snapshots, strict=True):
        exact = chain.start @ linalg.expm(time * generator(chain))
        np.testing.assert_allclose(law, [*exact, 1 - exact.sum()], atol=2e-9)


@pytest.mark.validation
def test_krylov_steps_follow_a_travelling_front():
    # Pure birth has one defective eigenvalue, which is the worst case for rational methods.
    counts = np.arange(1500)
    chain = chain_of(sparse.eye_array(1500, k=1), counts[:, None], 1.0 * (counts == 0))
    monitored = sparse.csr_array(1.0 * (np.abs(np.arange(1501) - 700) < 100)[None])
    times = np.array([300.0, 1100.0])
    snapshots = list(evolution._by_krylov(chain, np.append(chain.start, 0), times, monitored))
    for time, (law, _) in zip(times, snapshots, strict=True):
        np.testing.assert_allclose(law[:-1], stats.poisson(time).pmf(counts), atol=1e-10)
    # The front has crossed the monitored states between the two times.
    assert snapshots[0][1] < 1e-9
    assert snapshots[1][1] == pytest.approx(1, abs=0.01)
