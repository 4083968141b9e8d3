"""How a job is cut into shares for hosts, chunks of replicas and blocks of outputs."""

import os
from dataclasses import dataclass, replace

import jax

from ..._arguments import DevicesLike, whole_number
from ..._stepping.method import FixedStepMethod
from ..job import Job
from ..loops.dispatch import runner_for
from ..loops.runner import Runner
from ..memory import device_memory
from .devices import Devices, chosen_devices

# Each device holds a multiple of this many replicas, starting at a multiple. So it fills whole
# vectors, and every replica meets the same machine instructions. A tiny run takes half as many.
GRAIN = 32
# On a CPU, the arrays of one step should stay in the cache, so a large network gets a narrow chunk.
# Event methods work on one group of a chunk at a time. An accelerator wants few and large kernels.
_CPU_CHUNK = 4096
_CPU_CACHED_RATES, _CPU_NARROWEST = 2**16, 128
_ACCELERATOR_CHUNK = 2**17
_LONGEST_BLOCK, _MOST_RECORDS = 128, 2**25
# A generous guess at the arrays that a step keeps alive, for each species and each reaction.
_WORKING_ARRAYS = 16
_USABLE_SHARE = 0.25


@dataclass(frozen=True)
class Layout:
    runner: Runner
    chunk_size: int
    """The replicas that advance together, on all of `devices`."""
    threads: int
    """How many chunks are under way at once."""
    devices: Devices
    """Those of this process."""
    share: range
    """The replicas that this process runs."""
    hosts: int
    """How many processes share the job."""


def lay_out(
    job: Job, chunk_size: int | None, devices: DevicesLike = None, *, extra_bytes: int = 0
) -> Layout:
    """`extra_bytes` is the device memory that each replica needs apart from its state."""
    everywhere = chosen_devices(devices)
    share = _share(job.replicas, everywhere)
    local = tuple(each for each in everywhere if each.process_index == jax.process_index())
    replicas = max(len(share), 1)
    if chunk_size is not None:
        replicas = min(whole_number("chunk_size", chunk_size, 1), replicas)
    local = local[: _ceil(replicas, GRAIN)]
    platform = local[0].platform
    threads = _ceil(_cores(), len(local)) if platform == "cpu" else 1

    if chunk_size is None:
        room = device_memory(local[0]) // (threads * len(local) if platform == "cpu" else 1)
        largest = largest_chunk(job, platform, room, extra_bytes)
        lanes = _even_chunk(_ceil(replicas, threads * len(local)), largest)
    else:
        lanes = _ceil(replicas, len(local))
    lanes = GRAIN // 2 if job.replicas <= GRAIN // 2 else lanes + -lanes % GRAIN
    block_length = max(1, min(_LONGEST_BLOCK, _MOST_RECORDS // lanes // len(job.model.species)))
    runner = runner_for(job.method, block_length, job.record_environment, platform)
    hosts = len({each.process_index for each in everywhere})
    return Layout(runner, lanes * len(local), threads, local, share, hosts)


def earlier_layout(layout: Layout, chunk_size: int, block_length: int, share: range) -> Layout:
    """For finishing chunks that an earlier run began, perhaps on another machine."""
    counts = range(len(layout.devices), 1, -1)
    devices = layout.devices[: next((n for n in counts if chunk_size % (n * GRAIN) == 0), 1)]
    runner = replace(layout.runner, block_length=block_length)
    return replace(layout, runner=runner, chunk_size=chunk_size, devices=devices, share=share)


def largest_chunk(job: Job, platform: str, memory: int, extra_bytes: int) -> int:
    """The most replicas for one device with `memory` bytes. It is a power of two."""
    species, reactions = len(job.model.species), len(job.model.reactions)
    best = _CPU_CHUNK if platform == "cpu" else _ACCELERATOR_CHUNK
    if platform == "cpu" and isinstance(job.method, FixedStepMethod):
        while best > _CPU_NARROWEST and best * reactions > _CPU_CACHED_RATES:
            best //= 2
    width = 4 if job.dtype == "float32" else 8

    def needs(lanes: int) -> int:
        records = min(_LONGEST_BLOCK * lanes * species, _MOST_RECORDS)
        working = _WORKING_ARRAYS * (species + reactions) * lanes
        # The old records, the new ones, and those of the call in between.
        return width * (3 * records + working) + extra_bytes * lanes

    while best > GRAIN and needs(best) > _USABLE_SHARE * memory:
        best //= 2
    return best


def _even_chunk(replicas: int, largest: int) -> int:
    """A size that cuts `replicas` into nearly full chunks.

    It has three significant bits, so that few sizes ever compile.
    """
    size = _ceil(replicas, _ceil(replicas, largest))
    return size + -size % (1 << max(size.bit_length() - 3, 0))


def _share(replicas: int, devices: Devices) -> range:
    """This process's replicas, in proportion to its devices."""
    before = sum(each.process_index < jax.process_index() for each in devices)
    own = sum(each.process_index == jax.process_index() for each in devices)
    grains = _ceil(replicas, GRAIN)
    first, end = (GRAIN * _ceil(grains * count, len(devices)) for count in (before, before + own))
    return range(min(first, replicas), min(end, replicas))


def _ceil(amount: int, unit: int) -> int:
    return -(-amount // unit)


def _cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
