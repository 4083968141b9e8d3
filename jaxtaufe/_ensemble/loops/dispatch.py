"""Which loop runs a method."""

import jax

from ..._stepping.method import EventMethod, FixedStepMethod, Method
from .lockstep import Lockstep
from .pool import Pool
from .runner import Runner

# On a CPU, the arrays of one group should stay in the cache. An accelerator wants large kernels.
_CPU_GROUP, _ACCELERATOR_GROUP = 1024, 2**17


def runner_for(
    method: Method, block_length: int, record_environment: bool, platform: str | None = None
) -> Runner:
    if isinstance(method, FixedStepMethod):
        return Lockstep(method, block_length, record_environment)
    assert isinstance(method, EventMethod)
    group_size = _CPU_GROUP if (platform or jax.default_backend()) == "cpu" else _ACCELERATOR_GROUP
    return Pool(method, block_length, record_environment, group_size)
