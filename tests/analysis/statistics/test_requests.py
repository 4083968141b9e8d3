"""What `summarize` accepts, refuses and warns about."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ensemble_worker import Last
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxtaufe as jt
from jaxtaufe._analysis.statistics.bins import BinAxis, make_axis
from jaxtaufe._ensemble.host.layout import GRAIN, largest_chunk, lay_out
from jaxtaufe._ensemble.job import make_job
from jaxtaufe.stats import Autocorrelation, Histogram, Moments, Sojourn, Spectrum, Statistic

MODEL = jt.Model(
    {"X": 0},
    [jt.Reaction("-> X", rate=lambda s: s.b * s.gene), jt.Reaction("X ->", mass_action=1)],
    {"b": 10},
    jt.DiscreteEnvironment(name="gene", states=2, transitions={(0, 1): 50, (1, 0): 50}),
    outputs={"half": lambda s: s.X / 2},
)
TIMES = np.arange(8.0)
OPTIONS = {"replicas": 32, "seed": 0, "method": "gillespie"}
cell_of = jax.jit(BinAxis.cell_of)


class Shapeless(Statistic):
    def init(self):
        return 0.0

    def update(self, state, n):
        return jnp.stack([state, n.X])

    merge = finish = None


class Misspelt(Last):
    def finish(self, state):
        return state.total


class Unfinished(Last):
    def finish(self, state):
        pass


def test_observables_read_outputs_the_environment_swept_values_and_the_time():
    options = OPTIONS | {"sweep": {"b": np.arange(1.0, 33)}, "dtype": "float64"}
    run = jt.simulate(MODEL, TIMES, record_environment=True, **options)
    statistics = [Moments(), Moments({"on": "gene", "mixed": lambda n: n.X / n.b + n.t})]
    summary = jt.summarize(MODEL, TIMES, statistics, **options)
    assert_allclose(summary["moments"]["mean"].sel(observable="half"), run["X"].mean(axis=0) / 2)
    exact = [run.environment["gene"], run["X"] / run.sweep["b"][:, None] + TIMES]
    assert_allclose(summary["moments_2"]["mean"].T, np.mean(exact, axis=1), rtol=1e-13)


def test_a_function_that_closes_over_a_new_value_is_new():
    def above(level):
        return jt.summarize(MODEL, [5], Moments(lambda n: level[0] < n.X), **OPTIONS)

    low, high = (above(np.array([level])) for level in (-1, 1000))
    assert (low["moments"]["mean"].item(), high["moments"]["mean"].item()) == (1, 0)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda total, count: [1][int(count) - 1], "IndexError"),
        (lambda total, count: np.ones(count), "same names and shapes"),
    ],
)
def test_a_finish_that_fails_on_real_states_alone_is_explained(result, message):
    class Fragile(Last):
        def finish(self, state):
            return result(*state)

    with pytest.raises(jt.JaxtaufeError, match=message):
        jt.summarize(MODEL, TIMES, Fragile(), **OPTIONS)


def test_one_replica_has_no_errors_and_says_so():
    statistics = [Moments(), Moments(pooled=True), Histogram("X", range(30))]
    with pytest.warns(jt.JaxtaufeWarning, match="with 1 they are missing"):
        summary = jt.summarize(MODEL, TIMES, statistics, **OPTIONS | {"replicas": 1})
    assert summary["histogram"]["counts"].sum() == len(TIMES)
    for name in summary:
        errors = [value for key, value in summary[name].items() if key.endswith("_stderr")]
        assert all(np.isnan(each).all() for each in errors)


def test_values_that_are_not_numbers_are_reported():
    ratio = {"ratio": lambda n: n.X / n.X}
    with pytest.warns(jt.JaxtaufeWarning) as caught:
        summary = jt.summarize(
            MODEL, TIMES, [Moments(ratio), Histogram(ratio, range(3))], **OPTIONS
        )
    assert [str(each.message) for each in caught] == list(summary.warnings)
    assert all("not a number" in each or "not numbers" in each for each in summary.warnings)
    assert len(summary.warnings) == 2
    assert summary["histogram"]["outside"] >= 1 / len(TIMES)


@given(
    st.sampled_from([np.int32, np.float32]),
    st.floats(-1e6, 1e6),
    st.floats(1e-3, 1e6),
    st.sampled_from([1, 1.001, 2]),
)
def test_values_next_to_an_edge_fall_where_numpy_puts_them(dtype, low, span, bend):
    edges = low + span * np.linspace(0, 1, 31) ** bend
    near = edges.astype(dtype)
    steps = (
        (near - 1, near + 1)
        if dtype is np.int32
        else (np.nextafter(near, x) for x in (-np.inf, np.inf))
    )
    values = np.concatenate([near, *steps])
    values[np.abs(values) < 1e-37] = 0
    counts = np.bincount(cell_of(make_axis(edges, np.dtype(dtype)), values), minlength=33)
    assert_array_equal(counts[1:-2], np.histogram(values.astype(float), edges)[0])
    assert counts[0] == (values.astype(float) < edges[0]).sum()


def job_of(replicas, model=MODEL):
    options = {"dt": 1, "dtype": None, "sweep": None, "record_environment": False}
    return make_job(model, [1], replicas=replicas, seed=0, method="taufe", **options)


@given(st.integers(2000, 10**7))
def test_chunks_keep_every_thread_nearly_full(replicas):
    layout = lay_out(job_of(replicas), None)
    at_once = layout.chunk_size * layout.threads
    assert layout.chunk_size % GRAIN == 0
    assert -(-replicas // at_once) * at_once < 1.25 * replicas + GRAIN * layout.threads


def test_chunks_suit_the_backend_and_its_memory():
    job, gigabyte = job_of(10**6), 2**30
    assert largest_chunk(job, "cpu", 16 * gigabyte, 0) <= 4096
    assert largest_chunk(job, "gpu", 16 * gigabyte, 0) >= 2**16
    assert gigabyte < 10**6 * largest_chunk(job, "tpu", 16 * gigabyte, 10**6) < 8 * gigabyte


@pytest.mark.parametrize(
    ("statistics", "options", "message"),
    [
        (4096, {}, "come before `replicas`"),
        ([], {}, "must be one such as"),
        (Moments, {}, "Pass an instance"),
        ({"a.b": Moments()}, {}, "name must be text"),
        (Moments("x"), {}, "Did you mean 'X'"),
        (Moments("X + 1"), {}, "give a function"),
        (Moments(np.array(["X", "X"])), {}, "distinct names"),
        (Moments(["X", "X"]), {}, "distinct names"),
        (Moments(lambda n: n.Z), {}, "Unknown name 'Z'"),
        (Moments(lambda n: n[1]), {}, "no species at position 1"),
        (Moments(lambda n: 1 if n.X else 0), {}, "jnp.where"),
        (Moments(lambda n: n[:]), {}, "one real number"),
        (Moments("gene"), {"method": "taufe", "dt": 1}, "averages the environment out"),
        (Moments(), {"burn_in": 8}, "burn_in must be"),
        (Moments(), {"devices": "gpu"}, "devices must be"),
        (Moments(), {"checkpoint_every": 0}, "checkpoint_every must be"),
        (Histogram("X", 10), {}, r"Give range="),
        (Histogram("X", [[1, 2], [3]]), {}, "real numbers"),
        (Histogram("X", [1, 1, 2]), {}, "edges that increase"),
        (Histogram("X", range(5), range=(0, 1)), {}, "leave out `range`"),
        (Histogram("X", range(5), quantiles=[50]), {}, "between 0 and 1"),
        (Histogram(["X", "half"], [0, 1, 2]), {}, "pair of bins"),
        (Histogram(["X", "half"], range(10**4)), {}, "too large"),
        (Histogram({"counts": "X"}, range(5)), {}, "uses the name 'counts'"),
        (Histogram("X", range(10**6), pooled=False), {"times": np.arange(10**6)}, "would take"),
        (Spectrum(), {"times": [0, 1, 3]}, "evenly spaced"),
        (Spectrum(segment=9), {}, "from 2 to 8"),
        (Spectrum(window="han"), {}, "Did you mean 'hann'"),
        (Spectrum(window=np.ones(8)), {}, "Unknown window"),
        (Autocorrelation(max_lag=8), {}, "max_lag must lie"),
        (Sojourn(lambda n: n.X), {}, "one true or false"),
        (Sojourn(lambda n: n.X > 1, resolution=1.5), {}, "multiple of the spacing"),
        (Shapeless(), {}, "Shapeless.update must return"),
        (Misspelt(), {}, "In Misspelt.finish: AttributeError"),
        (Unfinished(), {}, "Unfinished.finish must give real numbers"),
    ],
)
def test_bad_input_is_refused_before_compiling(statistics, options, message, caplog):
    with jax.log_compiles(), pytest.raises(jt.JaxtaufeError, match=message):
        jt.summarize(MODEL, statistics=statistics, **OPTIONS | {"times": TIMES} | options)
    assert "Compiling" not in caplog.text
