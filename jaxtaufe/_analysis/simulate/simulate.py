"""`simulate`: run an ensemble and keep its paths."""

from numpy.typing import DTypeLike

from ..._arguments import DevicesLike, Sweep, Times
from ..._ensemble.job import make_job
from ..._methods.registry import DEFAULT_METHOD, MethodLike
from ..._model.model import Model
from ..._storage.checkpoint import DEFAULT_SECONDS, Checkpoint
from ..._storage.paths import PathLike
from .paths import keep_paths
from .run import Run


def simulate(
    model: Model,
    times: Times,
    replicas: int | None = None,
    seed: int | None = None,
    method: MethodLike = DEFAULT_METHOD,
    dt: float | None = None,
    *,
    sweep: Sweep | None = None,
    record_environment: bool = False,
    dtype: DTypeLike = "float32",
    progress: bool | None = None,
    chunk_size: int | None = None,
    devices: DevicesLike = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = DEFAULT_SECONDS,
) -> Run:
    """Simulate independent replicas from t=0, and return their counts at `times`.

    A replica's path depends on the seed and its own index, not on the other replicas.

    Args:
        model: The model.
        times: Increasing output times, from 0 or later.
        replicas: How many. The default is the length of the sweep, or else 1024.
        seed: From 0 to 2**64 - 1. If it is left out, one is chosen and kept in the result.
        method: "auto" takes the cheapest that is accurate, or "taufe2" if `dt` is given. Otherwise
            a name such as "gillespie", or an object such as `Auto(accuracy=0.01)`.
        dt: The longest step. Each interval between outputs is cut into equal steps of at most
            this length. If it is left out, one is chosen and kept in the result. Methods that go
            from event to event ignore it.
        sweep: Parameters or initial counts by name, with one value for each replica.
        record_environment: Also keep the environment's state, if the method follows it.
        dtype: "float32", with counts up to 2.14e9, or "float64", with counts up to 9e15.
        progress: Whether to show a progress bar. By default, terminals and notebooks get one.
        chunk_size: How many replicas advance together. It changes the speed, never the result.
        devices: The JAX devices to use. The default is all, on every host of `jax.distributed`.
        checkpoint: A file in which to save the run as it goes. If it is there, the run goes on
            from it, with its seed, method and step if those are left out.
        checkpoint_every: The seconds between saves. Ctrl-C and SIGTERM save at once.
    """
    saver = Checkpoint(checkpoint, checkpoint_every, devices)
    job = make_job(
        model,
        times,
        replicas=replicas,
        seed=saver.seed(seed),
        method=saver.plan(model, method, dt),
        dt=dt,
        dtype=dtype,
        sweep=sweep,
        record_environment=record_environment,
        keeps_paths=True,
    )
    return Run(*keep_paths(job, saver, progress, chunk_size, devices))
