"""Exact spectra as `Spectrum` would see them, and averages over bands of frequencies."""

from itertools import pairwise

import numpy as np

# Between the powers at frequencies 0, 1 and 2 apart, under a Hann window.
_CORRELATIONS = (1, 4 / 9, 1 / 36)


def expected_spectrum(
    covariance: np.ndarray, spacing: float, mean: float | np.ndarray = 0
) -> np.ndarray:
    """The mean of Welch's estimate, for a segment with this covariance [time, time] and mean.

    It holds the same leakage and aliasing as a measured spectrum, so the two compare exactly.
    """
    size = len(covariance)
    window = np.sin(np.pi * np.arange(size) / size) ** 2
    weighted = covariance * np.outer(window, window)
    by_lag = np.array([np.trace(weighted, lag) for lag in range(size)])
    power = 2 * np.fft.rfft(by_lag).real - by_lag[0] + np.abs(np.fft.rfft(window * mean)) ** 2
    return power * spacing / (window**2).sum()


def bands(first: int, last: int, count: int) -> list[slice]:
    """At most `count` runs of indices from `first` to before `last`, even on a log scale."""
    ends = np.unique(np.geomspace(first, last, count + 1).round().astype(int))
    return [slice(low, high) for low, high in pairwise(ends)]


def band_mean(values: np.ndarray, errors: np.ndarray, band: slice) -> tuple[float, float]:
    """The mean over a band, with an error that allows for the correlation of neighbours."""
    values, errors = np.asarray(values)[band], np.asarray(errors)[band]
    variance = sum(
        (2 if lag else 1) * correlation * errors[lag:] @ errors[: len(errors) - lag]
        for lag, correlation in enumerate(_CORRELATIONS[: len(errors)])
    )
    return float(values.mean()), float(np.sqrt(variance) / len(values))
