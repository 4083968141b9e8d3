"""`sample_paths`: the engine as a pure function, for use under `jit` and `vmap`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arguments import Times, is_traced, whole_number
from ..._ensemble.choice.plan import make_plan
from ..._ensemble.job import MOST_REPLICAS, check_range
from ..._ensemble.loops.dispatch import runner_for
from ..._ensemble.loops.runner import by_replica
from ..._ensemble.loops.whole_run import run_to_end
from ..._ensemble.schedule import make_schedule, output_times
from ..._errors import JaxtaufeError, warn
from ..._jaxpr.no_derivative import refusing_derivatives
from ..._jaxpr.precision import count_dtype, real
from ..._methods.registry import DEFAULT_METHOD, MethodLike
from ..._model.model import Model, check_model, initial_counts, network_of, parameter_values
from ..._random.draws import seed_words


class Paths(NamedTuple):
    """What `sample_paths` gives."""

    counts: Array
    """[replica, time, species]. All of a failed replica's counts are -1."""
    failed: Array
    """[replica]: whether it met a bad rate, overflowed or ran out of events."""
    diagnostics: dict[str, Array]
    """[replica]: the totals behind the warnings of `simulate`, by name."""


def sample_paths(
    model: Model,
    times: Times,
    *,
    replicas: int,
    seed: int | Array,
    method: MethodLike = DEFAULT_METHOD,
    dt: float | None = None,
) -> Paths:
    """The paths that `simulate` gives, from a pure function that JAX can trace.

    The model and the seed may be traced; the rest must be concrete. Nothing can be raised or
    warned about from compiled code, so look at `failed` and `diagnostics`. The precision is JAX's
    own setting. Counts are integers, so they have no gradient, and asking for one is an error.
    """
    model, times = check_model(model), output_times(times)
    values = {**model.parameters, **model.initial}
    check_range(model, {name: value for name, value in values.items() if not is_traced(value)})
    replicas = whole_number("replicas", replicas, 1, MOST_REPLICAS)
    method, dt, _, warnings = make_plan(model, method, dt, times)
    for message in warnings:
        warn(message)
    schedule = make_schedule(times, dt)
    runner = runner_for(method, len(times), record_environment=False)

    parameters, initial = _not_differentiable(
        (tuple(map(real, parameter_values(model))), initial_counts(model))
    )
    initial = tuple(jnp.asarray(count).astype(count_dtype()) for count in initial)
    model = Model.tree_unflatten(network_of(model), (parameters, initial))
    records, failed, tallies = run_to_end(
        runner, model, schedule, checked_seed_words(seed), replicas
    )
    counts = by_replica(records[: len(model.species)])
    return Paths(jnp.where(failed[:, None, None], -1, counts), failed, tallies)


def checked_seed_words(seed: Any) -> Array:
    if not is_traced(seed):
        return jnp.asarray(seed_words(whole_number("seed", seed, 0, 2**64 - 1)))
    if seed.shape != () or not jnp.issubdtype(seed.dtype, jnp.integer):
        raise JaxtaufeError(f"seed must be one integer, not {seed.dtype} of shape {seed.shape}.")
    high = seed >> 32 if np.dtype(seed.dtype).itemsize > 4 else jnp.zeros_like(seed)
    return jnp.stack([high, seed]).astype(jnp.uint32)


_not_differentiable = refusing_derivatives(
    "Counts are integers, so a gradient through `sample_paths` would be zero whatever the "
    "truth. Use `expectation` or `sensitivity`."
)
