"""Power and cross spectral densities, by Welch's average over segments and replicas."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arguments import whole_number
from ..._errors import unknown_name
from ..._jaxpr.precision import real, real_dtype
from . import comoments
from .fold import Fold, Request, Setting, Total, dataset, fold_class
from .jackknife import estimate, with_each_left_out
from .observables import Observables, observe
from .samples import GROUPS, Samples, middle

if TYPE_CHECKING:
    import xarray as xr

_USUAL_SEGMENT = 1024
_WINDOWS = ("hann", "boxcar")


@dataclass(frozen=True)
class Spectrum(Request):
    """The `power` of each observable, and the `cross` spectrum of each pair, against `omega`.

    S_ab(ω) = ∫ ⟨δa(t) δb(t + τ)⟩ exp(−iωτ) dτ. It is two-sided, so the variance of a is
    ∫ S_aa dω / 2π over all ω, of either sign. `cross` is the real part, and `cross_imag` the rest.
    Output times must be evenly spaced, and power above π / spacing is folded back.

    Args:
        observables: As for `Moments`.
        segment: The output times in each transform. The default is 1024, or all if fewer.
        window: "hann", for segments that overlap by half, or "boxcar", for ones that do not.
        subtract_mean: Whether to take the mean of all replicas and segments off first.
        cross: Whether to keep all pairs. Turn it off for a large network.
    """

    observables: Any = None
    _: KW_ONLY
    segment: int | None = None
    window: str = "hann"
    subtract_mean: bool = True
    cross: bool = True

    def _bind(self, setting: Setting) -> Fold:
        setting.spacing("A spectrum")
        if not isinstance(self.window, str) or self.window not in _WINDOWS:
            raise unknown_name("window", self.window, _WINDOWS)
        outputs = len(setting.kept_times)
        segment = min(outputs, _USUAL_SEGMENT) if self.segment is None else self.segment
        length = whole_number("segment, which counts output times,", segment, 2, outputs)
        observables = observe(self.observables, setting.job.model)
        return _Spectrum(
            observables, length, self.window, bool(self.subtract_mean), bool(self.cross)
        )


@fold_class()
class _Spectrum(Fold):
    """It remembers the latest segment, as a ring.

    A total has the comoments of the Fourier coefficients, as [group, frequency, a, b].
    """

    kind = "spectrum"
    observables: Observables
    length: int
    window: str
    subtract_mean: bool
    cross: bool

    @property
    def observed(self) -> tuple[Observables, ...]:
        return (self.observables,)

    @property
    def _weights(self) -> np.ndarray:
        if self.window == "boxcar":
            return np.ones(self.length)
        return np.sin(np.pi * np.arange(self.length) / self.length) ** 2

    def settings(self) -> dict[str, Any]:
        return {"segment": self.length, "window": self.window, "cross": self.cross}

    def total_size(self, setting: Setting) -> int:
        size = len(self.observables)
        return GROUPS * self.length * (size ** (1 + self.cross) + 2 * size)

    def init(self, lanes: int) -> Array:
        return jnp.zeros((self.length, len(self.observables), lanes), self.observables.dtype)

    def update(self, memory: Array, samples: Samples) -> tuple[Array, Any]:
        length, size = self.length, len(self.observables)
        hop = length if self.window == "boxcar" else length - length // 2
        before = samples.rows.first - samples.rows.kept
        origin = middle(self.observables.at(samples, samples.begin))

        def remember(row: Array, ring: Array) -> Array:
            return ring.at[(before + row) % length].set(self.observables.at(samples, row))

        def add_segment(segment: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
            row, ring, firsts, products = carried
            end = segment * hop + length - before
            ring = lax.fori_loop(row, end, remember, ring)
            deviations = samples.deviations(jnp.roll(ring, -segment * hop, axis=0), origin)
            terms = jnp.fft.rfft(real(self._weights)[:, None, None] * deviations, axis=0)
            products += comoments.products_by_group(samples, terms, self.cross)
            return end, ring, firsts + samples.by_group(terms), products

        done, due = (
            jnp.maximum((before + row - length) // hop + 1, 0)
            for row in (samples.begin, samples.rows.size)
        )
        dtype = np.result_type(real_dtype(), np.complex64)
        shapes = (size,), (size, size if self.cross else 1)
        zeros = (jnp.zeros((length // 2 + 1, *shape, samples.groups), dtype) for shape in shapes)
        row, ring, *sums = lax.fori_loop(done, due, add_segment, (samples.begin, memory, *zeros))
        ring = lax.fori_loop(row, samples.rows.size, remember, ring)
        return ring, (samples.group_sizes * (due - done), origin, *sums)

    def read(self, sums: Any) -> Total | None:
        count, origin, firsts, products = sums
        if not count.any():
            return None
        firsts, products = np.moveaxis(firsts, -1, 0), np.moveaxis(products, -1, 0)
        origins = self._of_constant(origin)
        left = firsts[..., None], origins[..., None]
        right = (firsts[..., None, :], origins[..., None, :]) if self.cross else left
        return comoments.from_sums(count[:, None, None, None], left, right, products)

    def _of_constant(self, levels: np.ndarray) -> np.ndarray:
        """The coefficients […, frequency, observable] of series that stay at these levels."""
        terms = np.fft.rfft(self._weights)
        terms[2:] = 0  # It is zero but for rounding, which a large level would magnify.
        return terms[:, None] * levels[..., None, :]

    def merge(self, first: Total, second: Total) -> Total:
        return comoments.merge(first, second)

    def finish(self, total: Total, setting: Setting) -> "xr.Dataset":
        cases = with_each_left_out(total, setting.groups, self.merge)
        mean = cases["left"][:, 0, :, 0].real / self._weights.sum()
        left = self._of_constant(mean * self.subtract_mean)[..., None]
        right = left.swapaxes(-1, -2) if self.cross else left
        spacing = setting.spacing("A spectrum")
        density = comoments.mean_product(cases, left, right) * spacing / (self._weights**2).sum()

        variables = estimate("power", ("omega", "observable"), comoments.diagonal(density).real)
        labels = list(self.observables.labels)
        coordinates = {
            "omega": 2 * np.pi * np.fft.rfftfreq(self.length, spacing),
            "observable": labels,
        }
        if self.cross:
            lagging = density.imag * (1 - np.eye(len(labels)))  # The diagonal is rounding alone.
            variables |= estimate("cross", ("omega", "observable", "other"), density.real)
            variables |= estimate("cross_imag", ("omega", "observable", "other"), lagging)
            coordinates["other"] = labels
        variables["segments"] = ((), cases["count"][0].item())
        result = dataset(variables, coordinates, setting.groups - 1)
        return result.assign_attrs(
            normalisation="two-sided: variance = integral of S d omega / 2 pi",
            window=self.window,
            segment=self.length,
        )
