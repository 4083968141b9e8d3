"""Spread the replicas of a chunk over this process's devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ..._arguments import DevicesLike, PyTree
from ..._errors import JaxtaufeError
from ..loops.runner import Chunk

_AXIS = "replica"
WHOLE, BY_REPLICA = PartitionSpec(), PartitionSpec(_AXIS)
RECORDS = PartitionSpec(None, _AXIS)
CHUNK: Any = Chunk(BY_REPLICA, BY_REPLICA, BY_REPLICA, RECORDS)  # type: ignore[arg-type]

Devices = tuple[jax.Device, ...]


def chosen_devices(devices: DevicesLike) -> Devices:
    """The devices of all hosts that a run may use."""
    if devices is None:
        default = jax.config.jax_default_device  # type: ignore[attr-defined, unused-ignore]
        return (default,) if isinstance(default, jax.Device) else tuple(jax.devices(default))
    listed = tuple(devices) if isinstance(devices, Sequence) else (devices,)
    if not listed or not all(isinstance(each, jax.Device) for each in listed):
        raise JaxtaufeError(f"devices must be a list such as jax.devices()[:2], not {devices!r}.")
    if len(set(listed)) < len(listed) or len({each.platform for each in listed}) > 1:
        raise JaxtaufeError(f"devices must be distinct and of one kind, not {list(listed)}.")
    hosts = {each.process_index for each in listed}
    if hosts not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise JaxtaufeError(
            "devices must belong to this process alone, or include some of every process. Use "
            "jax.local_devices() or jax.devices()."
        )
    return listed


def on_each(
    devices: Devices, function: Callable[..., Any], takes: PyTree, gives: PyTree
) -> Callable[..., Any]:
    """`function`, run by each device on its own replicas. Devices never wait for each other."""
    if len(devices) == 1:
        return function
    mesh = _mesh(devices)
    return jax.shard_map(function, mesh=mesh, in_specs=takes, out_specs=gives, check_vma=False)


def by_last_axis(tree: PyTree) -> PyTree:
    """The layout of arrays […, replica]."""
    return jax.tree.map(lambda each: PartitionSpec(*[None] * (each.ndim - 1), _AXIS), tree)


def place(devices: Devices, tree: PyTree, specs: PyTree) -> PyTree:
    """Copy host arrays to the devices, laid out as the results of `on_each` are."""
    if len(devices) == 1:
        return jax.tree.map(jax.numpy.array, tree)
    mesh = _mesh(devices)
    return jax.device_put(tree, jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs))


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,))
