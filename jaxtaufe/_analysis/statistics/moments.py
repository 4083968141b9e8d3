"""Means, variances and covariances: at each output time, or pooled over time."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jaxpr.precision import real_dtype
from . import comoments
from .fold import Fold, Request, Setting, Total, dataset, fold_class
from .jackknife import estimate, with_each_left_out
from .observables import Observables, observe
from .samples import GROUPS, Samples, middle

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Moments(Request):
    """The `mean`, `variance`, `sd` and `covariance`, each with its standard error.

    Variances divide by one less than the number of samples.

    Args:
        observables: A species, a function such as `lambda n: n.X + n.Y`, a list of those, or a
            dict of them by name. The default is all species.
        pooled: Give one estimate from all times after the burn-in, instead of one for each time.
        covariance: Whether to keep all pairs. Turn it off for a large network.
    """

    observables: Any = None
    _: KW_ONLY
    pooled: bool = False
    covariance: bool = True

    def _bind(self, setting: Setting) -> Fold:
        kind = _PooledMoments if self.pooled else _MomentsInTime
        return kind(observe(self.observables, setting.job.model), bool(self.covariance))


@dataclass(frozen=True)
class _Moments(Fold):
    kind = "moments"
    observables: Observables
    covariance: bool

    @property
    def observed(self) -> tuple[Observables, ...]:
        return (self.observables,)

    def settings(self) -> dict[str, Any]:
        return {"pooled": self.pooled, "covariance": self.covariance}

    @property
    def _coordinates(self) -> dict[str, Any]:
        names = ["observable", "other"] if self.covariance else ["observable"]
        return {name: list(self.observables.labels) for name in names}


@fold_class()
class _PooledMoments(_Moments):
    def total_size(self, setting: Setting) -> int:
        return GROUPS * len(self.observables) ** (1 + self.covariance)

    def update(self, memory: Any, samples: Samples) -> tuple[Any, Any]:
        origin = middle(self.observables.at(samples, samples.begin))

        def add(row: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            deviations = samples.deviations(self.observables.at(samples, row), origin)
            products = comoments.products_by_group(samples, deviations, self.covariance)
            return sums[0] + samples.by_group(deviations), sums[1] + products

        size = len(self.observables)
        shapes = (size,), (size, size if self.covariance else 1)
        zeros = tuple(jnp.zeros((*shape, samples.groups), real_dtype()) for shape in shapes)
        count = samples.group_sizes * (samples.rows.size - samples.begin)
        return memory, (count, origin, *samples.each_row(add, zeros))

    def read(self, sums: Any) -> Total:
        count, origin, firsts, products = sums
        left = firsts.T[:, :, None], origin[:, None]
        right = (firsts.T[:, None, :], origin) if self.covariance else left
        products = np.moveaxis(products, -1, 0)
        return comoments.from_sums(count[:, None, None], left, right, products)

    def merge(self, first: Total, second: Total) -> Total:
        return comoments.merge(first, second)

    def finish(self, total: Total, setting: Setting) -> "xr.Dataset":
        cases = with_each_left_out(total, setting.groups, self.merge)
        covariance = cases["products"] / np.where(cases["count"] > 1, cases["count"] - 1, np.nan)
        variance = np.maximum(comoments.diagonal(covariance), 0)
        variables = {
            **estimate("mean", "observable", cases["left"][..., 0]),
            **estimate("variance", "observable", variance),
            **estimate("sd", "observable", np.sqrt(variance)),
        }
        if self.covariance:
            variables |= estimate("covariance", ("observable", "other"), covariance)
        variables["samples"] = ((), cases["count"][0].item())
        return dataset(variables, self._coordinates, setting.groups - 1)


@fold_class()
class _MomentsInTime(_Moments):
    """Samples at one time are independent, so the errors follow from fourth moments.

    A total has an `origin` [time, observable], and `powers` [time, pair, p, q]: the sums of
    aᵖ bᑫ for p and q up to 2, where a and b are the pair's deviations from the origin.
    """

    pooled = False

    @property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        size = len(self.observables)
        return np.triu_indices(size) if self.covariance else np.diag_indices(size)

    def total_size(self, setting: Setting) -> int:
        return 9 * len(setting.job.schedule.times) * len(self._pairs[0])

    def update(self, memory: Any, samples: Samples) -> tuple[Any, Any]:
        def record(row: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            values = self.observables.at(samples, row)
            origin = middle(values)
            deviations = samples.deviations(values, origin)
            # A power of two as the unit keeps fourth powers in range, and rounds nothing.
            _, exponent = jnp.frexp(jnp.abs(deviations).max(axis=1))
            unit = jnp.ldexp(jnp.ones(len(origin), real_dtype()), exponent)
            found = origin, unit, self._power_sums(deviations / unit[:, None], samples.is_real)
            return tuple(whole.at[row].set(part) for whole, part in zip(sums, found, strict=True))

        rows, size = len(samples.rows.times), len(self.observables)
        shape = (2 * size + 1,) * 2 if self.covariance else (5, size)
        empty = (
            jnp.zeros((rows, size), self.observables.dtype),
            jnp.ones((rows, size), real_dtype()),
            jnp.zeros((rows, *shape), real_dtype()),
        )
        return memory, samples.each_row(record, empty)

    def _power_sums(self, deviations: Array, is_real: Array) -> Array:
        ones = is_real.astype(deviations.dtype)[None]
        if not self.covariance:
            powers = [
                jnp.broadcast_to(ones, deviations.shape),
                *(deviations**p for p in range(1, 5)),
            ]
            return jnp.stack([each.sum(axis=1) for each in powers])
        terms = jnp.concatenate([ones, deviations, deviations**2])
        return jnp.matmul(terms, terms.T, precision=lax.Precision.HIGHEST)

    def read(self, sums: Any) -> Total:
        origin, unit, found = sums
        (a, b), size, orders = self._pairs, len(self.observables), np.arange(3)
        if self.covariance:
            place = np.stack(
                [np.zeros(size, int), 1 + np.arange(size), 1 + size + np.arange(size)], 1
            )
            powers = found[:, place[a, :, None], place[b, None, :]]
        else:
            powers = found[:, orders[:, None] + orders, a[:, None, None]]
        units = unit[..., None] ** orders
        powers = powers * units[:, a, :, None] * units[:, b, None, :]
        return {"origin": origin.astype(np.float64), "powers": powers}

    def merge(self, first: Total, second: Total) -> Total:
        origin = first["origin"]
        return {"origin": origin, "powers": first["powers"] + self._about(second, origin)}

    def _about(self, total: Total, origin: np.ndarray) -> np.ndarray:
        """The total's powers about another origin, by the binomial theorem."""
        powers, shift = total["powers"].copy(), total["origin"] - origin
        for side, members in zip((powers, powers.swapaxes(2, 3)), self._pairs, strict=True):
            by = shift[:, members, None]
            side[:, :, 2] += by * (2 * side[:, :, 1] + by * side[:, :, 0])
            side[:, :, 1] += by * side[:, :, 0]
        return powers

    def finish(self, total: Total, setting: Setting) -> "xr.Dataset":
        (a, b), n = self._pairs, setting.job.replicas
        own = a == b
        mean = total["origin"] + total["powers"][:, own, 1, 0] / n
        central = self._about(total, mean) / n
        spare = n - 1 if n > 1 else np.nan
        covariance = central[..., 1, 1] * n / spare
        variance = np.maximum(covariance[:, own], 0)
        # The variance of a sample covariance, with sample moments in place of the true ones.
        excess = (variance[:, a] * variance[:, b] + covariance**2) / spare
        scatter = np.maximum(central[..., 2, 2] - central[..., 1, 1] ** 2, 0) + excess
        error, sd = np.sqrt(scatter / n), np.sqrt(variance)
        found = {
            "mean": mean,
            "mean_stderr": sd / np.sqrt(n),
            "variance": variance,
            "variance_stderr": error[:, own],
            "sd": sd,
            "sd_stderr": error[:, own] / (2 * np.where(sd == 0, 1, sd)),
        }
        variables: dict[str, Any] = {key: (("time", "observable"), found[key]) for key in found}
        if self.covariance:
            for name, pairs in (("covariance", covariance), ("covariance_stderr", error)):
                matrix = np.empty((*mean.shape, mean.shape[1]))
                matrix[:, a, b] = matrix[:, b, a] = pairs
                variables[name] = (("time", "observable", "other"), matrix)
        variables["samples"] = ((), n)
        return dataset(variables, {"time": setting.job.schedule.times, **self._coordinates}, n - 1)
