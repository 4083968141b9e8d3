"""The statistics that `summarize` folds as a run goes, and the comparison of distributions."""

from ._analysis.statistics.autocorrelation import Autocorrelation
from ._analysis.statistics.custom import Statistic
from ._analysis.statistics.divergence import Divergence, jensen_shannon
from ._analysis.statistics.histogram import Histogram
from ._analysis.statistics.moments import Moments
from ._analysis.statistics.sojourn import Sojourn
from ._analysis.statistics.spectrum import Spectrum

__all__ = [
    "Autocorrelation",
    "Divergence",
    "Histogram",
    "Moments",
    "Sojourn",
    "Spectrum",
    "Statistic",
    "jensen_shannon",
]
