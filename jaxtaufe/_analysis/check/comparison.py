"""How two independent ensembles differ, beside their sampling error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..statistics.divergence import Divergence, jensen_shannon

# Dozens of differences are looked at, so one must be this far out to count.
_STANDARD_ERRORS = 4
_WINDOWS, _BINS = 5, 24
# A quantity that passes near zero is judged against this share of its largest value.
_SMALLEST_SCALE = 0.05


class Difference(NamedTuple):
    """A relative difference, averaged over some consecutive output times."""

    species: str
    start: float
    end: float
    value: float
    stderr: float

    @property
    def proven(self) -> float:
        """How large it is at least."""
        return abs(self.value) - _STANDARD_ERRORS * self.stderr

    @property
    def resolution(self) -> float:
        """A difference of this size could have gone unseen."""
        return _STANDARD_ERRORS * self.stderr

    def __str__(self) -> str:
        when = f"{self.start:.3g}" + (f" to {self.end:.3g}" if self.end > self.start else "")
        return f"{self.value:+.1%} ± {self.stderr:.1%} ({self.species}, t={when})"


class Comparison(NamedTuple):
    """The differences that are surest to be real."""

    mean: Difference
    variance: Difference

    @property
    def proven(self) -> float:
        return max(self.mean.proven, self.variance.proven)

    def __str__(self) -> str:
        return f"means {self.mean}, variances {self.variance}"


def compare(
    tested: np.ndarray, standard: np.ndarray, times: np.ndarray, species: Sequence[str]
) -> Comparison:
    """Of counts [replica, time, species], at the `times` that both have."""
    means, variances = [], []
    for i, name in enumerate(species):
        pair = [each[:, : len(times), i].astype(np.float64) for each in (tested, standard)]
        means += _differences(name, times, *pair)
        squares = [(x - x.mean(axis=0)) ** 2 * (len(x) / (len(x) - 1)) for x in pair]
        variances += _differences(name, times, *squares)
    return Comparison(*(max(each, key=_evidence) for each in (means, variances)))


def _evidence(difference: Difference) -> float:
    # A species that never changes agrees perfectly, which tells nothing.
    return difference.proven if difference.stderr or difference.value else -np.inf


def _differences(
    name: str, times: np.ndarray, tested: np.ndarray, standard: np.ndarray
) -> list[Difference]:
    largest = max(tested.mean(axis=0).max(), standard.mean(axis=0).max())
    scale = np.maximum(standard.mean(axis=0), _SMALLEST_SCALE * largest or 1)
    found = []
    for window in np.array_split(np.arange(len(times)), min(_WINDOWS, len(times))):
        a, b = ((each[:, window] / scale[window]).mean(axis=1) for each in (tested, standard))
        # The smaller sample may have missed the rare paths that the larger one shows.
        smaller, larger = sorted((a, b), key=len)
        variance = max(smaller.var(), larger.var()) / len(smaller) + larger.var() / len(larger)
        span = times[window[0]], times[window[-1]]
        found.append(Difference(name, *span, a.mean() - b.mean(), float(np.sqrt(variance))))
    return found


def histograms(tested: np.ndarray, standard: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Shared bin edges for two samples of one count, and how many of each fall in the bins."""
    low, high = (int(f(np.concatenate([tested, standard]))) for f in (np.min, np.max))
    width = -(-(high - low + 1) // _BINS)
    edges = np.arange(low, high + width + 1, width) - 0.5
    return edges, [np.histogram(each, edges)[0] for each in (tested, standard)]


def worst_divergence(
    tested: np.ndarray, standard: np.ndarray, species: Sequence[str]
) -> tuple[str, Divergence]:
    """The species whose distributions differ most surely, from counts [replica, species]."""
    found = {
        name: jensen_shannon(*histograms(tested[:, i], standard[:, i])[1])
        for i, name in enumerate(species)
    }
    return max(found.items(), key=lambda x: (x[1].threshold > 0, x[1].value - x[1].threshold))
