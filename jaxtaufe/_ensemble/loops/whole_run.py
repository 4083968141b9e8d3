"""A whole ensemble in one call of a loop, as a pure function that JAX can trace."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._model.model import Model, initial_counts
from ..._stepping.method import EventMethod
from ..schedule import MOST_STEPS, Schedule
from .runner import Records, Runner, Tallies

# A call may pass its budget by a burst, and the count of its events must not overflow.
_MOST_EVENTS = MOST_STEPS - 2**16


class WholeRun(NamedTuple):
    records: Records
    """Each is [output, replica]."""
    failed: Array
    """[replica]: whether it failed a check, ran out of events or began with a negative count."""
    tallies: Tallies


def run_to_end(
    runner: Runner, model: Model, schedule: Schedule, seed: Array, replicas: int
) -> WholeRun:
    """The block of the `runner` must be as long as the `schedule`."""
    method = runner.method
    budget = min(method.max_events, _MOST_EVENTS) if isinstance(method, EventMethod) else MOST_STEPS
    chunk, _ = runner.start(model, seed, jnp.arange(replicas, dtype=jnp.uint32), {})
    block = schedule.block(0, len(schedule.times))
    chunk, report = runner.advance(model, chunk, block, jnp.int32(budget))
    failed = report.failed | ~report.done | starts_negative(model)
    return WholeRun(chunk.records, failed, report.tallies)


def starts_negative(model: Model) -> Array:
    """A traced count escapes the model's own check."""
    return (jnp.stack(initial_counts(model)) < 0).any()
