"""Streamed statistics equal what NumPy and SciPy compute from the stored paths of that seed."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import jaxtaufe as jt
from jaxtaufe import stats

MODEL = jt.load("three-state").with_params(lam=150, d_A=1, d_B=1).with_initial(A=7, B=30)
# Three blocks, with the burn-in inside the second; and three chunks, the last of them ragged.
TIMES, BURN_IN, KEPT = np.arange(330) * 0.1, 13.7, 137
OPTIONS = {"replicas": 150, "seed": 3, "method": "taufe", "dt": 0.1, "chunk_size": 64}
EDGES = np.array([0.2, 0.5, 0.6, 1, 1.5, 4, 30])


class Peak(stats.Statistic):
    def init(self):
        return {"peak": 0, "highest": 0, "when": 0, "replicas": 1}

    def update(self, state, n):
        is_new = state["peak"] < n.A
        peak = jnp.maximum(state["peak"], n.A)
        return state | {
            "peak": peak,
            "highest": peak,
            "when": jnp.where(is_new, n.t, state["when"]),
        }

    def merge(self, first, second):
        highest = jnp.maximum(first["highest"], second["highest"])
        return jax.tree.map(jnp.add, first, second) | {"highest": highest}

    def finish(self, state):
        means = np.array([state["peak"], state["when"]]) / state["replicas"]
        return {"mean": xr.DataArray(means, {"of": ["peak", "when"]}), "highest": state["highest"]}


def statistics():
    return {
        "course": stats.Moments(),
        "plain": stats.Moments(
            {"share": lambda n: n[0] / n.Omega, "all": jnp.sum}, covariance=False
        ),
        "pooled": stats.Moments(pooled=True),
        "sum": stats.Histogram({"A+B": lambda n: n.A + n.B}, range(50)),
        "ratio": stats.Histogram({"A/B": lambda n: n.A / (n.B + 1)}, EDGES, quantiles=[0.01, 0.5]),
        "joint": stats.Histogram(["A", "B"], (5, 7), range=((2, 12), (0, 14))),
        "each": stats.Histogram("B", range(60), pooled=False),
        "welch": stats.Spectrum(segment=50),
        "raw": stats.Spectrum("A", segment=64, window="boxcar", subtract_mean=False, cross=False),
        "lags": stats.Autocorrelation(max_lag=15),
        "visits": stats.Sojourn(
            {"low": lambda n: n.A < 7, "high": lambda n: n.B > 8}, resolution=0.3
        ),
        "peak": Peak(),
    }


def summarize(**options):
    with pytest.warns(jt.JaxtaufeWarning, match="outside the bins"):
        return jt.summarize(MODEL, TIMES, statistics(), burn_in=BURN_IN, **OPTIONS | options)


@pytest.fixture(scope="module")
def summary():
    return summarize()


@pytest.fixture(scope="module")
def paths():
    return jt.simulate(MODEL, TIMES, **OPTIONS).counts


@pytest.fixture(scope="module")
def kept(paths):
    return paths[:, KEPT:]


def jackknife_error(function, paths):
    group = np.arange(len(paths)) % 32
    return np.sqrt(31) * np.std([function(paths[group != g]) for g in range(32)], axis=0)


def test_moments_at_each_time(summary, paths):
    result, n = summary["course"], len(paths)
    assert_allclose(result["mean"], paths.mean(axis=0), rtol=1e-12)
    assert_allclose(result["sd"], paths.std(axis=0, ddof=1), rtol=1e-12)
    assert_allclose(result["mean_stderr"], paths.std(axis=0, ddof=1) / np.sqrt(n), rtol=1e-12)
    assert_allclose(result["covariance"], [np.cov(x.T) for x in paths.swapaxes(0, 1)], atol=1e-9)
    deviations = paths - paths.mean(axis=0)
    products = deviations[..., None] * deviations[..., None, :]
    assert_allclose(result["covariance_stderr"], products.std(axis=0) / np.sqrt(n), rtol=0.02)


def test_moments_of_functions(summary, paths):
    values = np.stack([paths[..., 0] / 20, paths.sum(axis=-1)], axis=-1)
    assert_allclose(summary["plain"]["mean"], values.mean(axis=0), rtol=1e-6)
    assert_allclose(summary["plain"]["variance"], values.var(axis=0, ddof=1), rtol=1e-5, atol=1e-12)
    error = summary["course"]["variance_stderr"][:, 0] / 400
    assert_allclose(summary["plain"]["variance_stderr"][:, 0], error, rtol=1e-4, atol=1e-12)


def test_pooled_moments(summary, kept):
    def covariance(paths):
        return np.cov(paths.reshape(-1, 2).T)

    result = summary["pooled"]
    assert result["samples"] == kept[..., 0].size
    assert_allclose(result["mean"], kept.mean(axis=(0, 1)), rtol=1e-12)
    assert_allclose(result["covariance"], covariance(kept), rtol=1e-9)
    assert_allclose(result["covariance_stderr"], jackknife_error(covariance, kept), rtol=1e-6)


def test_a_histogram_of_whole_numbers_has_exact_quantiles(summary, kept):
    result, total = summary["sum"], kept.sum(axis=-1)
    assert_array_equal(result["counts"], np.bincount(total.ravel(), minlength=50))
    assert_array_equal(result["A+B"], np.arange(50))
    exact = np.quantile(total, result["level"], method="inverted_cdf")
    assert_array_equal(result["quantiles"][0], exact)
    error = jackknife_error(lambda x: (x == 13).mean(), total)
    assert_allclose(result["probability_stderr"][13], error)
    assert_allclose(np.sqrt((result["influence"][:, 13] ** 2).sum()), error)


def test_uneven_bins_and_what_falls_outside(summary, kept):
    result, ratio = summary["ratio"], np.float32(kept[..., 0]) / np.float32(kept[..., 1] + 1)
    assert_array_equal(result["counts"], np.histogram(ratio.astype(float), EDGES)[0])
    assert_allclose(result["below"], (ratio.astype(float) < 0.2).mean())
    assert_allclose(result["probability"].sum() + result["outside"], 1)
    assert result["below"] > 0.01
    assert np.isnan(result["quantiles"][0, 0])
    assert 0.6 < result["quantiles"][0, 1] < 1


def test_a_joint_histogram(summary, kept):
    a, b = kept.reshape(-1, 2).T
    result = summary["joint"]
    assert_array_equal(result["counts"], np.histogram2d(a, b, (5, 7), ((2, 12), (0, 14)))[0])
    # Edges on whole numbers must not shift the quantiles of counts by half a molecule.
    medians = [np.median(x + np.linspace(-0.5, 0.5, len(x))) for x in (a, b)]
    assert_allclose(result["quantiles"].sel(level=0.5), medians, atol=0.15)
    assert_allclose(result["above"], [(a > 12).mean(), (b > 14).mean()])
    assert_allclose(result["outside"], ((a < 2) | (a > 12) | (b > 14)).mean())


def test_a_histogram_for_each_time(summary, paths):
    exact = [np.bincount(each, minlength=60) for each in paths[..., 1].T]
    assert_array_equal(summary["each"]["counts"], exact)
    medians = np.quantile(paths[..., 1], 0.5, axis=0, method="inverted_cdf")
    assert_array_equal(summary["each"]["quantiles"].sel(level=0.5, observable="B"), medians)


def test_spectra(summary, kept):
    window = signal.get_window("hann", 50)
    segments = np.lib.stride_tricks.sliding_window_view(kept, 50, axis=1)[:, ::25]
    centred = kept - (segments @ window).mean(axis=(0, 1)) / window.sum()
    options = {"fs": 10, "detrend": False, "return_onesided": False}
    f, exact = signal.csd(
        centred[..., :, None], centred[..., None, :], nperseg=50, axis=1, **options
    )
    result = summary["welch"]
    assert_allclose(result["omega"], 2 * np.pi * np.abs(f[:26]))
    found = result["cross"] + 1j * result["cross_imag"]
    assert_allclose(found, exact.mean(axis=0)[:26], rtol=1e-5, atol=1e-6)
    _, raw = signal.welch(kept[..., 0] * 1.0, window="boxcar", nperseg=64, noverlap=0, **options)
    assert_allclose(summary["raw"]["power"][:, 0], raw.mean(axis=0)[:33], rtol=1e-5)


def test_autocorrelation(summary, kept):
    def covariance(paths):
        x = paths - paths.mean(axis=(0, 1))
        return [(x[:, : x.shape[1] - lag] * x[:, lag:]).mean(axis=(0, 1)) for lag in range(151)]

    result = summary["lags"]
    assert_allclose(result["lag"], np.arange(151) / 10)
    assert_allclose(result["covariance"], covariance(kept), atol=1e-5)
    assert_allclose(result["covariance_stderr"], jackknife_error(covariance, kept), rtol=1e-3)
    assert (result["correlation"][0] == 1).all()


def test_sojourns(summary, kept):
    from scipy.stats import CensoredData, ecdf

    inside, result = kept[:, ::3, 0] < 7, summary["visits"].sel(region="low")
    ended, unfinished = [], []
    for path in inside:
        turns = np.flatnonzero(np.diff(path)) + 1
        turns = turns[1:] if path[0] else turns
        ended += list(turns[1::2] - turns[: len(turns) // 2 * 2 : 2])
        unfinished += [len(path) - turns[-1] - 1] * (len(turns) % 2)
    looks = np.arange(1, result.sizes["duration"] + 1)
    assert_allclose(result["duration"], 0.3 * looks)
    assert_array_equal(result["counts"], np.bincount(ended, minlength=len(looks) + 1)[1:])
    survival = ecdf(CensoredData(ended, right=unfinished)).sf.evaluate(looks)
    assert_allclose(result["survival"], survival, atol=1e-12)
    exits = (inside[:, :-1] & ~inside[:, 1:]).sum()
    assert_allclose(result["mean"], 0.3 * inside[:, :-1].sum() / exits)
    assert_allclose(result["occupancy"], inside.mean())


def test_a_statistic_that_a_user_writes(summary, kept):
    result, peaks = summary["peak"], kept[..., 0].max(axis=1)
    assert_allclose(result["mean"].sel(of="peak"), peaks.mean(), rtol=1e-12)
    assert_allclose(result["mean"][1], TIMES[KEPT + kept[..., 0].argmax(axis=1)].mean(), rtol=1e-6)
    assert_allclose(result["mean_stderr"][0], jackknife_error(np.mean, peaks))
    assert result["highest"] == peaks.max()


def test_equal_statistics_do_not_compile_again(summary, caplog):
    with jax.log_compiles():
        summarize(seed=4, replicas=140)
    assert "Compiling" not in caplog.text


def test_a_summary_survives_a_file_and_a_pickle(summary, tmp_path):
    summary.save(tmp_path / "all.nc")
    for copy in jt.open_result(tmp_path / "all.nc"), pickle.loads(pickle.dumps(summary)):
        assert repr(copy) == repr(summary)
        assert (copy.seed, copy.dt, copy.burn_in) == (3, 0.1, BURN_IN)
        for name in summary:
            xr.testing.assert_identical(copy[name], summary[name])
    summary.save(tmp_path / "moments.csv")
    table = np.genfromtxt(tmp_path / "moments.csv", delimiter=",", names=True, deletechars="")
    assert_allclose(table["B-sd"], summary["course"]["sd"].sel(observable="B"))


def test_every_statistic_is_drawn(summary):
    import matplotlib.pyplot as plt

    for name in summary:
        figure = summary.plot(name)
        assert all(ax.has_data() for ax in figure.axes)
        plt.close(figure)
