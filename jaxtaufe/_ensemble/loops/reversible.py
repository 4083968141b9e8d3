"""Fixed steps in a loop that reverse mode can go through, in memory that grows as √steps."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.model import Model
from ..._stepping.context import State
from ..._stepping.method import FixedStepMethod
from ..schedule import Schedule
from .lockstep import Lockstep, Moving, OutputInterval, at_rest
from .runner import Records, where
from .whole_run import WholeRun, starts_negative

DRAWN = "drawn"
"""Marks the draws, which reverse mode stores since they cost the most to compute again."""


class _ReversibleSteps(Lockstep):
    def accept(self, state: State, clock: Array, tried: Moving) -> Moving:
        """A failed replica goes on, or the backward pass would have to repeat every check."""
        return tried._replace(tallies={})


def run_reversibly(
    method: FixedStepMethod,
    observe: Callable[[State], Records],
    model: Model,
    schedule: Schedule,
    seed: Array,
    replicas: int,
) -> WholeRun:
    """The paths of `run_to_end`, without tallies. `observe` makes the records of many replicas.

    The steps are cut into stretches. Going forward keeps only the state between two stretches, and
    going back repeats one stretch at a time (Griewank 1992).
    """
    runner = _ReversibleSteps(method, 0, False)
    chunk, _ = runner.start(model, seed, jnp.arange(replicas, dtype=jnp.uint32), {})
    staged = runner.staged_step(model, chunk)
    length, begins, intervals, last_stretches = _stretches(schedule)

    @jax.checkpoint
    def stretch(moving: Moving, row: tuple[Array, OutputInterval]) -> tuple[Moving, Records]:
        begin, interval = row
        step = staged.fix(interval.dt)

        def one_step(before: Moving, number: Array) -> tuple[Moving, None]:
            after = step(interval.time(number), number, before.state, before.clock)
            return where(number < interval.end_step, after, before), None

        policy = jax.checkpoint_policies.save_only_these_names(DRAWN)
        numbers = begin + jnp.arange(length, dtype=jnp.int32)
        moving, _ = lax.scan(
            jax.checkpoint(one_step, prevent_cse=False, policy=policy), moving, numbers
        )
        return moving, observe(moving.state)

    last, seen = lax.scan(stretch, at_rest(chunk, staged), (begins, intervals))
    records = tuple(each[last_stretches] for each in seen)
    return WholeRun(records, (last.clock < 0) | starts_negative(model), {})


def _stretches(schedule: Schedule) -> tuple[int, np.ndarray, OutputInterval, np.ndarray]:
    """Their common length, each one's first step and interval, and the last before each output.

    None crosses an output, so the last one before each is filled up with idle steps.
    """
    block = schedule.block(0, len(schedule.times))
    steps = block.end_step.astype(np.int64) - block.first_step
    root = math.sqrt(steps.sum())

    def pieces(length: int) -> np.ndarray:
        return np.maximum(-(-steps // length), 1)

    lengths = [n for n in range(int(root) + 1, 0, -1) if pieces(n).sum() <= len(steps) + 4 * root]
    length = min(lengths, key=lambda n: n * pieces(n).sum())
    ends = np.cumsum(pieces(length))
    output = np.repeat(np.arange(len(steps)), pieces(length))
    within = np.arange(ends[-1]) - (ends - pieces(length))[output]
    begins = (block.first_step[output] + length * within).astype(np.int32)
    return length, begins, OutputInterval.of(block, output), ends - 1
