"""The inside of a statistic.

Compiled code sums one block of records about a nearby origin, in the run's precision. The host
then merges those sums in 64 bits, so no accumulator in the run's precision ever grows long.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, dataclass_transform

import jax
import numpy as np

from ..._ensemble.job import Job
from ..._errors import JaxtaufeError
from .observables import Observables
from .samples import GROUPS, Samples

if TYPE_CHECKING:
    import xarray as xr

# Checkpoints hold these, so their keys and meanings must last.
Total = dict[str, np.ndarray]
T = TypeVar("T")

# Times that were rounded to float32 still count as evenly spaced, or as at the burn-in.
_TIME_SLACK, _SPACING_SLACK = 2.0**-22, 1e-6


@dataclass(frozen=True)
class Setting:
    """The run that a statistic is part of."""

    job: Job
    burn_in: float

    @property
    def kept(self) -> int:
        """The first output at or after the burn-in."""
        return int(np.searchsorted(self.job.schedule.times, self.burn_in * (1 - _TIME_SLACK)))

    @property
    def kept_times(self) -> np.ndarray:
        return self.job.schedule.times[self.kept :]

    @property
    def groups(self) -> int:
        return min(GROUPS, self.job.replicas)

    def spacing(self, what: str) -> float:
        """The time between outputs after the burn-in, which `what` needs to be even."""
        times = self.kept_times
        spacing = (times[-1] - times[0]) / max(len(times) - 1, 1)
        slack = min(_SPACING_SLACK * spacing + _TIME_SLACK * times[-1], 0.1 * spacing)
        if len(times) < 2 or np.abs(np.diff(times) - spacing).max() > slack:
            raise JaxtaufeError(
                f"{what} needs two or more evenly spaced output times from the burn-in on. Use "
                "numpy.linspace or numpy.arange."
            )
        return float(spacing)


class Fold(ABC):
    """A statistic that is bound to a run. `init` and `update` are traced; the rest is NumPy."""

    kind: ClassVar[str]
    pooled: bool = True
    """If not, it skips no burn-in, and its totals are [output, …]."""

    @property
    @abstractmethod
    def observed(self) -> tuple[Observables, ...]: ...

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Plain data, which a checkpoint must match."""

    @abstractmethod
    def total_size(self, setting: Setting) -> int:
        """About how many numbers a total holds."""

    def init(self, lanes: int) -> Any:
        """What it remembers of each replica from block to block, as arrays […, lane]."""
        return ()

    @abstractmethod
    def update(self, memory: Any, samples: Samples) -> tuple[Any, Any]:
        """The new memory, and the sums of this block."""

    @abstractmethod
    def read(self, sums: Any) -> Total | None:
        """The total of one block, from its sums in 64 bits."""

    def close(self, memory: Any, replicas: int) -> Total | None:
        """What is left to count in the memory of a finished chunk's first `replicas` lanes."""
        return None

    def merge(self, first: Total, second: Total) -> Total:
        return {name: first[name] + second[name] for name in first}

    @abstractmethod
    def finish(self, total: Total, setting: Setting) -> "xr.Dataset": ...

    def concerns(self, result: "xr.Dataset") -> list[str]:
        """The warnings that a result calls for."""
        return []


class Request(ABC):
    """A statistic as the user asks for it."""

    @property
    def _name(self) -> str:
        return type(self).__name__.lower()

    @abstractmethod
    def _bind(self, setting: Setting) -> Fold:
        """Check it against the run. This is called in the run's precision."""


@dataclass_transform(frozen_default=True)
def fold_class(*varying: str) -> Callable[[type[T]], type[T]]:
    """A frozen dataclass that compiled code can take. Only `varying` fields change for free."""

    def decorate(cls: Any) -> Any:
        cls = dataclass(frozen=True)(cls)
        static = [each.name for each in dataclasses.fields(cls) if each.name not in varying]
        return jax.tree_util.register_dataclass(cls, list(varying), static)

    return decorate


def widened(array: Any) -> np.ndarray:
    """A copy on the host, in 64 bits."""
    array = np.asarray(array)
    wide = {"i": np.int64, "u": np.uint64, "f": np.float64, "c": np.complex128}
    return array.astype(wide.get(array.dtype.kind, array.dtype))


def dataset(
    variables: Mapping[str, Any], coordinates: Mapping[str, Any], degrees_of_freedom: int
) -> "xr.Dataset":
    import xarray as xr

    return xr.Dataset(variables, coordinates, {"degrees_of_freedom": degrees_of_freedom})
