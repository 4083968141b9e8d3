import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import assert_mean, assert_variance
from scipy import stats

import jaxtaufe as jt
from jaxtaufe._random import quantiles
from jaxtaufe._random.draws import Draws, choice_bound, replica_key, seed_words
from jaxtaufe._random.threefry import threefry

ALL_ONES = 0xFFFFFFFF
PI = (0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344)
draw = jax.jit(quantiles.poisson)


def words_by_rank(ranks):
    return jnp.asarray(np.asarray(ranks, np.int64).astype(np.uint32))


def exact_law(mean, counts):
    """Pr(draw ≥ count) over all 2**32 words, by bisection: larger words give smaller draws."""
    low, high = np.zeros(len(counts), np.int64), np.full(len(counts), 2**32)
    for _ in range(33):
        middle = np.minimum((low + high) // 2, ALL_ONES)
        reaches = np.asarray(draw(words_by_rank(middle), jnp.float32(mean))) >= counts
        low, high = np.where(reaches, middle + 1, low), np.where(reaches, high, middle)
    return low / 2**32


@pytest.mark.parametrize(
    ("rounds", "counter", "key", "expected"),
    [
        # The known answers published with the generator.
        (13, (0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        (13, (ALL_ONES,) * 2, (ALL_ONES,) * 2, (0xFD36D048, 0x2D17272C)),
        (13, *PI, (0xBA3E4725, 0xF27D669E)),
        (20, (0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
    ],
)
def test_threefry_gives_the_known_answers(rounds, counter, key, expected):
    key, counter = (tuple(map(jnp.uint32, pair)) for pair in (key, counter))
    assert tuple(map(int, threefry(key, counter, rounds))) == expected


def test_poisson_is_close_in_total_variation():
    means = [*np.geomspace(1e-6, 1e4, 61), *np.linspace(5.999, 14, 41), 6.0]
    for mean in np.float32(means).astype(float):
        counts = max(int(mean) - 700, 0) + np.arange(1401)
        law = -np.diff(exact_law(mean, counts))
        assert np.abs(law - stats.poisson.pmf(counts[:-1], mean)).sum() / 2 < 1e-4, mean


@pytest.mark.parametrize("mean", [1e-6, 1e-3, 0.5, 5.9, 6.0, 20.0, 1000.0])
def test_poisson_upper_tail_is_right_down_to_one_in_a_million(mean):
    counts = 1 + np.arange(1401)
    exact = stats.poisson.sf(counts - 1, mean)
    seen = exact > 9e-7
    np.testing.assert_allclose(exact_law(mean, counts)[seen], exact[seen], rtol=0.01)


@pytest.mark.parametrize("mean", [0.3, 7.0, 1e4, 2.0**24, 1e9])
def test_poisson_mean_and_variance(mean):
    draws = np.asarray(jt.random.poisson(jax.random.key(0), jnp.full(10**6, mean)))
    assert_mean(draws, mean)
    assert_variance(draws, mean)
    if mean > 100:
        assert_mean(draws % 2, 0.5)


def test_no_word_gives_an_absurd_draw():
    edges = np.add.outer([0, 2**31, 2**32], np.arange(-300, 300)).ravel() % 2**32
    words = words_by_rank(np.concatenate([edges, np.arange(0, 2**32, 2**19)]))
    assert np.abs(quantiles.normal(words)).max() < 6.4
    assert 0 < quantiles.uniform(words).min() < quantiles.uniform(words).max() <= 1
    assert not draw(words, jnp.float32(0)).any()
    for mean in np.float32([1e-38, *np.geomspace(1e-9, 2.1e9, 120), 5.9999995, 6]).astype(float):
        draws = np.asarray(draw(words, jnp.float32(mean)))
        assert draws.min() >= max(stats.poisson.ppf(1e-12, mean) - 1, 0)
        assert draws.max() <= stats.poisson.isf(1e-12, mean) + 1


def test_normal_matches_the_exact_quantile():
    ranks = np.unique(np.geomspace(1, 2**31, 3000).astype(np.int64)) - 1
    exact = stats.norm.isf((ranks + 0.5) / 2**32)
    np.testing.assert_allclose(quantiles.normal(words_by_rank(ranks)), exact, atol=4e-5)
    np.testing.assert_allclose(quantiles.normal(words_by_rank(ALL_ONES - ranks)), -exact, atol=4e-5)
    draws = jt.random.normal(jax.random.PRNGKey(0), (10**5,))
    assert stats.kstest(draws, "norm").pvalue > 1e-4


def test_words_of_steps_replicas_and_seeds_are_uncorrelated():
    replicas = jnp.arange(50_001, dtype=jnp.uint32)
    rows = []
    for seed in (0, 1, 2**32):
        key = replica_key(seed_words(seed), replicas)
        sources = [Draws(key, jnp.uint32(0)), Draws(key, jnp.uint32(1)), Draws.at_start(key)]
        sources.append(Draws(key, jnp.uint32(0), epoch=1))
        rows += [np.asarray(source.uniform()) for source in sources for _ in range(3)]
    rows = np.concatenate([np.array(rows)[:, 1:], np.array(rows)[:, :-1]])
    scores = np.corrcoef(rows)[np.triu_indices(len(rows), 1)] * np.sqrt(rows.shape[1])
    assert np.abs(scores).max() < stats.norm.isf(1e-4 / len(scores))


def test_choice_keeps_a_weight_that_float32_sums_would_lose():
    class Fixed(Draws):
        def word(self):
            return self._step

    weights = [jnp.float32(each) for each in (1.0, 1e-7, 1.0)]
    ranks = 2**31 + np.arange(-20_000, 20_000)
    chosen = Fixed(None, words_by_rank(ranks)).choice(weights, choice_bound(sum(weights), 3))
    assert (np.asarray(chosen) == 1).sum() / 2**32 == pytest.approx(0.5e-7, rel=0.01)


@pytest.mark.parametrize("mean", [-1.0, np.nan, np.inf, 3e9])
def test_a_bad_mean_is_an_error_or_marked(mean):
    with pytest.raises(jt.JaxtaufeError, match="Poisson means"):
        jt.random.poisson(jax.random.key(0), [1.0, mean])
    assert jax.jit(jt.random.poisson)(jax.random.key(0), mean) == -1


def test_a_seed_is_not_a_key():
    with pytest.raises(jt.JaxtaufeError, match=r"jax\.random\.key"):
        jt.random.poisson(0, [1.0])
