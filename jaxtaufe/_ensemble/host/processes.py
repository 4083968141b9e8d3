"""The two moments when the processes of `jax.distributed` talk: before a run, and after it."""

import io

import numpy as np

from ..._errors import JaxtaufeError, SimulationError
from ..._jaxpr.digest import digest
from ..._model.model import parameter_values
from ..job import Job
from .archive import Nest, pack, unpack

# Messages travel through device memory, so they go in pieces.
_PIECE = 2**24


def agree(job: Job, purpose: Nest) -> None:
    """Refuse to share a run unless every process was asked for the same one."""
    settings = {
        "model": repr(job.model),
        "parameters": parameter_values(job.model),
        "method": job.method,
        "dt": job.dt,
        "times": job.schedule.times,
        "replicas": job.replicas,
        "seed": job.seed,
        "dtype": job.dtype,
        "sweep": job.sweep,
        "what to keep": (job.record_environment, purpose),
    }
    first, *others = exchange({name: digest(value) for name, value in settings.items()}, None)
    if names := [name for name in first if any(each.get(name) != first[name] for each in others)]:
        raise JaxtaufeError(
            f"The processes of jax.distributed differ in: {', '.join(names)}. Make the same call, "
            "with a seed, in each of them; or pass devices=jax.local_devices() for separate runs."
        )


def exchange(nest: Nest, error: Exception | None) -> list[Nest]:
    """The `nest` of each process. If one has an `error` instead, all raise, and none waits."""
    told = None if error is None else str(error) or repr(error)
    with io.BytesIO() as file:
        pack({"nest": nest, "error": told, "failed": isinstance(error, SimulationError)}, file)
        replies = [unpack(io.BytesIO(each)) for each in _gather(file.getvalue())]
    if error is not None:
        raise error
    for host, reply in enumerate(replies):
        if reply["error"] is not None:
            kind = SimulationError if reply["failed"] else JaxtaufeError
            raise kind(f"In process {host}: {reply['error']}")
    return [reply["nest"] for reply in replies]


def _gather(message: bytes) -> list[bytes]:
    """Bytes, since JAX would round 64-bit numbers to 32 bits on their way."""
    from jax.experimental.multihost_utils import process_allgather

    def everyones(data: bytes, size: int) -> list[bytes]:
        padded = np.frombuffer(data.ljust(size, b"\0"), np.uint8)
        return [row.tobytes() for row in np.asarray(process_allgather(padded))]

    sizes = [int.from_bytes(each) for each in everyones(len(message).to_bytes(8), 8)]
    piece = min(1 << max(sizes).bit_length(), _PIECE)
    rounds = [everyones(message[at : at + piece], piece) for at in range(0, max(sizes), piece)]
    return [b"".join(each[host] for each in rounds)[:size] for host, size in enumerate(sizes)]
