"""How long visits to a region last."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arguments import positive_number
from ..._errors import JaxtaufeError
from .fold import Fold, Request, Setting, Total, dataset, fold_class
from .jackknife import estimate, influence, with_each_left_out
from .observables import Observables, observe
from .samples import GROUPS, Samples

if TYPE_CHECKING:
    import xarray as xr

_USUAL_DURATIONS = 4096
_NOTICEABLE, _FEW_VISITS = 0.01, 30
# A replica's memory is the length of its visit so far, or one of these.
_OUTSIDE, _SINCE_THE_START, _UNSEEN = 0, -1, -2
# The cells after those of the durations.
_TOO_LONG, _STAYS, _EXITS, _INSIDE, _LOOKS = range(-5, 0)


@dataclass(frozen=True)
class Sojourn(Request):
    """The `mean` length of a visit to each region, and the `probability` of each `duration`.

    A visit that is seen k times in a row lasts k × `resolution`. The mean is the time inside
    divided by the number of exits, so a visit that an end of the run cuts off adds its time
    without bias. The law is Kaplan and Meier's estimate from the visits whose entry was seen.

    Args:
        regions: A condition such as `lambda n: n.P <= 1100`, or a dict of them by name.
        resolution: The time between looks. It is a multiple of the even spacing of the output
            times, and by default equal to it.
        longest: The longest duration in the law. The default is 4096 looks, or the whole run.
    """

    regions: Any
    _: KW_ONLY
    resolution: float | None = None
    longest: float | None = None

    def _bind(self, setting: Setting) -> Fold:
        spacing, stride = setting.spacing("A sojourn time"), 1
        if self.resolution is not None:
            ratio = positive_number("resolution", self.resolution) / spacing
            stride = round(min(ratio, 2**31))
            if abs(ratio - stride) > 1e-4 * ratio:
                raise JaxtaufeError(
                    f"resolution={self.resolution:g} must be a multiple of the spacing of the "
                    f"output times, which is {spacing:g}."
                )
        looks = (len(setting.kept_times) - 1) // stride + 1
        if looks < 3:
            raise JaxtaufeError(
                f"It takes three looks to see a whole visit, and there are {looks} from the "
                "burn-in on. Run for longer, or at a finer resolution."
            )
        wanted: float = _USUAL_DURATIONS
        if self.longest is not None:
            wanted = np.ceil(positive_number("longest", self.longest) / (stride * spacing) - 1e-3)
        regions = observe(self.regions, setting.job.model, conditions=True)
        return _Sojourn(regions, stride, int(np.clip(wanted, 1, looks - 2)))


@fold_class()
class _Sojourn(Fold):
    """A total has the visits that `ended`, and those still `open` at the end of the run.

    Both are [group, region, cell], where cell k − 1 is for k looks.
    """

    kind = "sojourn"
    regions: Observables
    stride: int
    durations: int

    @property
    def observed(self) -> tuple[Observables, ...]:
        return (self.regions,)

    @property
    def _cells(self) -> int:
        return self.durations - _TOO_LONG

    def settings(self) -> dict[str, Any]:
        return {"outputs between looks": self.stride, "longest, in looks": self.durations}

    def total_size(self, setting: Setting) -> int:
        return 2 * GROUPS * len(self.regions) * self._cells

    def init(self, lanes: int) -> Array:
        return jnp.full((len(self.regions), lanes), _UNSEEN, jnp.int32)

    def update(self, memory: Array, samples: Samples) -> tuple[Array, Any]:
        rows, regions = samples.rows, len(self.regions)
        begin = samples.begin + (rows.kept - rows.first - samples.begin) % self.stride
        looks = jnp.maximum(rows.size - begin + self.stride - 1, 0) // self.stride
        base = (samples.group_of_lane * regions + jnp.arange(regions)[:, None]) * self._cells

        def look(number: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
            length, ended, tallies = carried
            is_inside = self.regions.at(samples, begin + number * self.stride) > 0
            was_inside = (length > 0) | (length == _SINCE_THE_START)
            ends = (length > 0) & ~is_inside & samples.is_real
            cell = base + jnp.clip(length - 1, 0, self.durations)
            ended = ended.at[cell].add(ends.astype(jnp.int32), mode="promise_in_bounds")
            tallies += jnp.stack([was_inside, was_inside & ~is_inside, is_inside])
            longer = jnp.where(
                length < 0, _SINCE_THE_START, jnp.minimum(length, self.durations) + 1
            )
            return jnp.where(is_inside, longer, _OUTSIDE), ended, tallies

        shape = samples.groups, regions, self._cells
        zeros = jnp.zeros(np.prod(shape), jnp.int32), jnp.zeros((3, *memory.shape), jnp.int32)
        memory, ended, tallies = lax.fori_loop(jnp.int32(0), looks, look, (memory, *zeros))
        ended = ended.reshape(shape)
        ended = ended.at[..., _STAYS:_LOOKS].set(samples.by_group(tallies * samples.is_real).T)
        return memory, ended.at[..., _LOOKS].set((looks * samples.group_sizes)[:, None])

    def read(self, sums: Any) -> Total:
        return {"ended": sums, "open": np.zeros_like(sums)}

    def close(self, memory: np.ndarray, replicas: int) -> Total:
        groups = min(GROUPS, memory.shape[1])
        unfinished = np.zeros((groups, len(self.regions), self._cells), np.int64)
        region, lane = np.nonzero(memory[:, :replicas] > 0)
        np.add.at(unfinished, (lane % groups, region, memory[region, lane] - 1), 1)
        return {"ended": np.zeros_like(unfinished), "open": unfinished}

    def finish(self, total: Total, setting: Setting) -> "xr.Dataset":
        cases = with_each_left_out(total, setting.groups, self.merge)
        resolution = self.stride * setting.spacing("A sojourn time")
        tallies, size = cases["ended"], self.durations
        ended, unfinished = (cases[name][..., : size + 1] for name in ("ended", "open"))
        # A visit that is open after k looks is known to outlast k − 1, and no more.
        outlasts = (ended + unfinished)[..., :0:-1].cumsum(axis=-1)[..., ::-1]
        at_risk = ended[..., :size] + outlasts
        survival = np.cumprod(1 - ended[..., :size] / np.maximum(at_risk, 1), axis=-1)
        survival[at_risk[..., 0] == 0] = np.nan
        probability = -np.diff(survival, prepend=1, axis=-1)

        both = ("region", "duration")
        variables = {
            **estimate("mean", "region", resolution * tallies[..., _STAYS] / tallies[..., _EXITS]),
            **estimate("occupancy", "region", tallies[..., _INSIDE] / tallies[..., _LOOKS]),
            **estimate("probability", both, probability),
            **estimate("survival", both, survival),
            **estimate("beyond", "region", survival[..., -1]),
            "influence": (("group", *both), influence(probability)),
            "counts": (both, ended[0, :, :size]),
            "exits": ("region", tallies[0, :, _EXITS]),
        }
        coordinates = {
            "region": list(self.regions.labels),
            "duration": resolution * np.arange(1, size + 1),
        }
        return dataset(variables, coordinates, setting.groups - 1).assign_attrs(
            resolution=resolution
        )

    def concerns(self, result: "xr.Dataset") -> list[str]:
        found = []
        for name in self.regions.labels:
            one = result.sel(region=name)
            if (exits := int(one["exits"])) < _FEW_VISITS:
                found.append(
                    f"Only {exits} visits to {name!r} were seen to end, which is too few for a "
                    "mean and its error. Run for longer, or with more replicas."
                )
            elif (beyond := float(one["beyond"])) > _NOTICEABLE:
                found.append(
                    f"{beyond:.1%} of the visits to {name!r} outlast the longest duration that "
                    "their law could measure. The mean includes them. Raise `longest`, or run for "
                    "longer."
                )
        return found
