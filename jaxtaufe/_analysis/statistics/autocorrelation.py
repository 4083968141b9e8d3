"""The autocorrelation of each observable, from every pair of samples."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arguments import positive_number
from ..._errors import JaxtaufeError
from . import comoments
from .fold import Fold, Request, Setting, Total, dataset, fold_class
from .jackknife import estimate, with_each_left_out
from .observables import Observables, observe
from .samples import GROUPS, Samples, middle

if TYPE_CHECKING:
    import xarray as xr

_USUAL_LAGS = 128


@dataclass(frozen=True)
class Autocorrelation(Request):
    """The `covariance` ⟨δa(t) δa(t + lag)⟩ of each observable, and its `correlation`.

    δa is the deviation from the mean of all replicas and times. Output times must be evenly
    spaced.

    Args:
        observables: As for `Moments`.
        max_lag: The longest lag, as a time. The default is 128 outputs, or half of them if fewer.
    """

    observables: Any = None
    _: KW_ONLY
    max_lag: float | None = None

    def _bind(self, setting: Setting) -> Fold:
        spacing, outputs = setting.spacing("An autocorrelation"), len(setting.kept_times)
        lags = min(_USUAL_LAGS, outputs // 2)
        if self.max_lag is not None:
            lags = int(min(positive_number("max_lag", self.max_lag) / spacing + 1e-3, outputs))
        if not 1 <= lags < outputs:
            raise JaxtaufeError(
                f"max_lag must lie between the spacing of the outputs, {spacing:g}, and the time "
                f"from the burn-in to the end, {spacing * (outputs - 1):g}; not {self.max_lag:g}."
            )
        return _Autocorrelation(observe(self.observables, setting.job.model), lags)


@fold_class()
class _Autocorrelation(Fold):
    """It remembers the last `lags` values.

    A total has the comoments of earlier and later values, as [group, lag, observable].
    """

    kind = "autocorrelation"
    observables: Observables
    lags: int

    @property
    def observed(self) -> tuple[Observables, ...]:
        return (self.observables,)

    def settings(self) -> dict[str, Any]:
        return {"lags": self.lags}

    def total_size(self, setting: Setting) -> int:
        return 3 * GROUPS * self.lags * len(self.observables)

    def init(self, lanes: int) -> Array:
        return jnp.zeros((self.lags, len(self.observables), lanes), self.observables.dtype)

    def update(self, memory: Array, samples: Samples) -> tuple[Array, Any]:
        rows, lags = samples.rows, self.lags
        block = jax.vmap(lambda row: self.observables.at(samples, row))(jnp.arange(len(rows.times)))
        series, origin = jnp.concatenate([memory, block]), middle(block[samples.begin])
        place = jnp.arange(len(series))[:, None, None]
        first, end = jnp.maximum(rows.kept - rows.first + lags, 0), rows.size + lags
        earlier = jnp.where((first <= place) & (place < end), samples.deviations(series, origin), 0)
        later = jnp.where(place >= lags, earlier, 0)

        # The zeros that lead `later` keep the circular correlation from wrapping round.
        size = 1 << (len(series) - 1).bit_length()
        terms = jnp.conj(jnp.fft.rfft(earlier, size, axis=0)) * jnp.fft.rfft(later, size, axis=0)
        products = jnp.fft.irfft(samples.by_group(terms), size, axis=0)[: lags + 1]
        sums = samples.group_sizes, first, end, origin, samples.by_group(earlier), products
        return series[-lags:], sums

    def read(self, sums: Any) -> Total:
        members, first, end, origin, by_row, products = sums
        lag = np.arange(self.lags + 1)
        begin = np.minimum(np.maximum(self.lags, first + lag), end)
        running = np.pad(np.moveaxis(by_row, -1, 0).cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        earlier = running[:, end - lag] - running[:, begin - lag]
        later = running[:, [end]] - running[:, begin]
        count = np.outer(members, end - begin)[..., None]
        products = np.where(count > 0, np.moveaxis(products, -1, 0), 0)
        return comoments.from_sums(count, (earlier, origin), (later, origin), products)

    def merge(self, first: Total, second: Total) -> Total:
        return comoments.merge(first, second)

    def finish(self, total: Total, setting: Setting) -> "xr.Dataset":
        cases = with_each_left_out(total, setting.groups, self.merge)
        mean = cases["left"][:, :1]
        covariance, dimensions = comoments.mean_product(cases, mean, mean), ("lag", "observable")
        variables = {
            **estimate("covariance", dimensions, covariance),
            **estimate("correlation", dimensions, covariance / covariance[:, :1]),
        }
        lag = np.arange(self.lags + 1) * setting.spacing("An autocorrelation")
        coordinates = {"lag": lag, "observable": list(self.observables.labels)}
        return dataset(variables, coordinates, setting.groups - 1)
