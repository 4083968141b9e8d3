"""Time courses that are hard for a leap, against a master equation that is solved right here.

They have features of the stochastic SBML suite that a partial copy of it may lack.
"""

import numpy as np
import pytest
from sampling import assert_mean
from scipy.linalg import expm

import jaxtaufe as jt

pytestmark = [
    pytest.mark.validation,
    pytest.mark.parametrize(("method", "bias"), [("gillespie", 0), ("taufe2", 0.02)]),
]
TIMES, REPLICAS = np.arange(1.0, 31), 20_000


def generator(size, *jumps):
    """Each jump gives the targets and the rates of the states 0, 1, …, `size` − 1."""
    states, matrix = np.arange(size), np.zeros((size, size))
    for jump in jumps:
        targets, rates = jump(states)
        np.add.at(matrix, (states, np.clip(targets, 0, size - 1)), rates)
    return matrix - np.diag(matrix.sum(axis=1))


def assert_course(model, name, method, bias, mean, variance):
    samples = jt.simulate(model, TIMES, REPLICAS, 0, method)[name]
    assert_mean(samples, mean, bias * mean)
    assert_mean((samples - samples.mean(axis=0)) ** 2, variance, bias * variance)


def moments(laws):
    counts = np.arange(len(laws[0]))
    mean = np.array(laws) @ counts
    return mean, np.array(laws) @ counts**2 - mean**2


def test_dimers_that_fall_apart_at_a_threshold(load, method, bias):
    model = load("2 A => D; A*(A - 1)/1000; D => 2 A; D/50; A = 80; at D > 22: A = 80, D = 0")
    rates = generator(
        23,
        lambda n: ((n + 1) % 23, (80 - 2 * n) * (79 - 2 * n) / 1000),
        lambda n: (n - 1, n / 50),
    )
    assert_course(model, "D", method, bias, *moments([expm(rates * t)[0] for t in TIMES]))


def test_a_reset_between_two_outputs(load, method, bias):
    model = load("=> X; 2; X => ; X/8; at time >= 11.3: X = 40")
    rates = generator(90, lambda n: (n + 1, 2), lambda n: (n - 1, n / 8))
    laws = [expm(rates * t)[0] if t < 11.3 else expm(rates * (t - 11.3))[40] for t in TIMES]
    assert_course(model, "X", method, bias, *moments(laws))


def test_a_small_population_that_dies_out(load, method, bias):
    model = load("X => 2 X; 0.15*X; X => ; 0.18*X; X = 6")
    rates = generator(200, lambda n: (n + 1, 0.15 * n), lambda n: (n - 1, 0.18 * n))
    assert_course(model, "X", method, bias, *moments([expm(rates * t)[6] for t in TIMES]))


def test_the_first_molecules_at_the_end_of_an_empty_chain(load, method, bias):
    model = load("$Food => X; 12; X => Waste; X/8; Food = 0")
    poisson_mean = 12 * (TIMES - 8 * (1 - np.exp(-TIMES / 8)))
    assert_course(model, "Waste", method, bias, poisson_mean, poisson_mean)
