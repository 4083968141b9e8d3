import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sampling import STANDARD_ERRORS, assert_mean
from scipy.spatial.distance import jensenshannon
from scipy.stats import poisson

import jaxtaufe as jt
from jaxtaufe.stats import Histogram, jensen_shannon

MODEL = jt.Model(
    {"X": 10}, [jt.Reaction("-> X", rate="b"), jt.Reaction("X ->", mass_action=1)], {"b": 10}
)
EXACT = poisson.pmf(np.arange(32), 10)
weights = st.lists(st.integers(0, 1000), min_size=7, max_size=7).filter(any).map(np.array)


def sample(seed, b=10, replicas=64, **options):
    """Its samples are strongly correlated, at a sixteenth of the correlation time."""
    times, histogram = 6 + np.arange(128) / 16, Histogram("X", range(32), **options)
    return jt.summarize(
        MODEL.with_params(b=b), times, histogram, replicas, seed, "gillespie", chunk_size=64
    )


@given(weights, weights, st.sampled_from([2, np.e, 10]))
def test_the_value_is_scipys(p, q, base):
    exact = np.nan_to_num(jensenshannon(p, q, base)) ** 2
    found = jensen_shannon(p / p.sum(), q / q.sum(), base=base)
    assert found.value == pytest.approx(exact, rel=1e-5, abs=1e-14)
    assert found.floor == found.stderr == 0


def test_a_tiny_divergence_keeps_its_digits():
    other = poisson.pmf(np.arange(32), 10.001)
    p, q = EXACT / EXACT.sum(), other / other.sum()
    assert jensen_shannon(p, q).value == pytest.approx(jensenshannon(p, q, 2) ** 2, rel=1e-5)


def test_axes_are_matched_by_name():
    law = xr.DataArray([[0.1, 0.6], [0.1, 0.2]], {"A": [0, 1], "B": [0, 1]})
    assert jensen_shannon(law, law.T).value == 0
    assert jensen_shannon(law, law.values.T).value > 0.1


def test_weight_outside_the_bins_counts():
    exact = jensenshannon([0.5, 0.5, 0], [0.25, 0.25, 0.5], 2) ** 2
    assert jensen_shannon([0.5, 0.5], [0.25, 0.25]).value == pytest.approx(exact)


@pytest.mark.parametrize("other", ["sample", "larger sample", "exact"])
def test_the_floor_is_what_noise_gives_in_correlated_samples(other):
    def second(seed):
        return (
            EXACT if other == "exact" else sample(seed, replicas=64 if other == "sample" else 256)
        )

    found = [jensen_shannon(sample(seed), second(100 + seed)) for seed in range(24)]
    floor = np.mean([each.floor for each in found])
    assert_mean([each.value for each in found], floor)
    assert sum(each.is_significant for each in found) <= 2


def test_a_real_difference_stands_out():
    first, second = sample(0), sample(1, b=14)
    found = jensen_shannon(first, second)
    assert found.is_significant
    counts = [each["histogram"]["counts"] for each in (first, second)]
    assert found.value == pytest.approx(jensenshannon(*counts, 2) ** 2, rel=1e-2)
    exact = jensenshannon(EXACT, poisson.pmf(np.arange(32), 14), 2) ** 2
    assert abs(found.value - found.floor - exact) < 4 * found.stderr < exact
    assert "bits" in str(found)


def test_independent_counts_have_the_floor_of_chi_squared():
    rng, law = np.random.default_rng(0), np.full(200, 1 / 200)
    floors = [jensen_shannon(*rng.multinomial(10**5, law, 2), base=np.e).floor for _ in range(8)]
    # A floor is the mean of the same 512 random draws each time, so their error is shared.
    exact, shared_error = 199 / 8 * 2e-5, np.sqrt(2 / 199 / 512)
    assert_mean(floors, exact, bias=STANDARD_ERRORS * shared_error * exact)


def test_a_histogram_for_each_time_needs_one_time():
    result = sample(0, replicas=512, pooled=False)["histogram"]
    assert not jensen_shannon(result.isel(time=-1), EXACT).is_significant
    with pytest.raises(jt.JaxtaufeError, match=r"sel\(time="):
        jensen_shannon(result, EXACT)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda own: EXACT[:-1], "same bins"),
        (lambda own: own.assign_coords(X=own["X"] + 1), "same bins"),
        (lambda own: 2 * EXACT, "adds up to 2"),
        (lambda own: -EXACT, "from 0 up"),
        (lambda own: own["probability"], "Pass the whole result"),
        (lambda own: own["counts"], "Pass the whole result"),
        (lambda own: 2 * own, "add up to 2"),
        (lambda own: own[["quantiles"]], "not the result of a Histogram"),
    ],
)
def test_bad_input(second, message):
    own = sample(0)["histogram"]
    with pytest.raises(jt.JaxtaufeError, match=message):
        jensen_shannon(own, second(own))
