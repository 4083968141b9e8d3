"""One block of one device's records, as a statistic sees it inside compiled code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._ensemble.host.layout import GRAIN
from ..._jaxpr.precision import real
from ..._jaxpr.user_functions import TracedFunction
from ..._model.formula import TIME
from ..._model.model import Model, with_values

# Replica i is in group i % GROUPS. Groups are independent, so their scatter gives the errors.
GROUPS = GRAIN


class BlockPosition(NamedTuple):
    """Where a block lies among the outputs."""

    times: Any
    """[row], padded."""
    first: Any
    """The output in row 0."""
    size: Any
    kept: Any
    """The first output that the statistic takes in. It is never past this block."""


@dataclass(frozen=True)
class Samples:
    model: Model
    records: Mapping[str, Array]
    """[row, lane], by name."""
    sweep: Mapping[str, Array]
    is_real: Array
    """[lane]. A spare lane repeats a real replica, and must count for nothing."""
    rows: BlockPosition

    @property
    def begin(self) -> Array:
        """The first row to take in."""
        return jnp.maximum(self.rows.kept - self.rows.first, 0)

    @property
    def groups(self) -> int:
        return min(GROUPS, len(self.is_real))

    @property
    def group_of_lane(self) -> Array:
        return jnp.arange(len(self.is_real), dtype=jnp.int32) % self.groups

    @property
    def group_sizes(self) -> Array:
        return self.by_group(self.is_real.astype(jnp.int32))

    def in_groups(self, values: Array) -> Array:
        """[…, lane] as […, member, group]."""
        return values.reshape(*values.shape[:-1], -1, self.groups)

    def by_group(self, values: Array) -> Array:
        """[…, lane] summed to […, group]."""
        return self.in_groups(values).sum(axis=-2, dtype=values.dtype)

    def each_row(self, body: Callable[[Array, Any], Any], carried: Any) -> Any:
        return lax.fori_loop(self.begin, self.rows.size, body, carried)

    def run(self, program: TracedFunction, row: Array, *arguments: Any) -> Any:
        """`program` on each replica in `row`. Its arguments and results are […, lane]."""
        own = {name: self.records[name][row] for name in program.reads if name in self.records}
        reads_parameters = any(name in self.model.parameters for name in program.reads)

        def on_one(own: dict[str, Array], sweep: Mapping[str, Array], arguments: Any) -> Any:
            parameters = with_values(self.model, sweep).parameters if reads_parameters else {}
            return program({**parameters, **own, TIME: self.rows.times[row]}, *arguments)

        mapped = jax.vmap(on_one, (0, 0, -1), -1, axis_size=len(self.is_real))
        return mapped(own, self.sweep, arguments)

    def deviations(self, values: Array, origin: Array) -> Array:
        """[…, observable, lane] less its `origin`, and zero in spare lanes.

        Counts are subtracted as integers, so a small variance survives a large mean.
        """
        return jnp.where(self.is_real, real(values - origin[:, None]), 0)


def middle(values: Array) -> Array:
    """Near the mean of [observable, lane], in the same type."""
    offsets = real(values - values[:, :1]).mean(axis=1)
    return values[:, 0] + offsets.astype(values.dtype)
