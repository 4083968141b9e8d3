"""Fixed steps in a loop that reverse mode can go through, in memory that grows as √steps."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._ensemble.schedule import Schedule
from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real
from ..._jaxpr.staging import stage
from ..._model.model import Model
from ..._random.draws import Draws, replica_key
from ..._random.threefry import Words
from ..._stepping.context import Context, State
from ..._stepping.method import Method
from .differentiable import DRAWN, shadow_of, shadowed


def shadowed_paths(
    model: Model, method: Method, estimator: str, schedule: Schedule, seed: Array, replicas: Array
) -> tuple[Array, tuple[Array, Array]]:
    """Shadows [replica, time, shadow], then counts [replica, time, species] and who failed.

    The steps are cut into stretches. Going forward keeps only the state between two stretches, and
    going back repeats one stretch at a time (Griewank 1992).
    """
    stepping: Any = shadowed(method, estimator)
    keys = replica_key(seed, replicas)

    def start(key: Words) -> tuple[State, Array]:
        context = Context(Draws.at_start(key), Checks())
        return stepping.init(model, context), context.checks.passed()

    def step_one(
        key: Words, state: State, is_sound: Array, dt: Array, t: Array, number: Array
    ) -> Any:
        context = Context(Draws(key, number.astype(jnp.uint32)), Checks())
        return stepping.step(model, state, t, dt, context), is_sound & context.checks.passed()

    def step_all(dt: Array, t: Array, number: Array, state: State, is_sound: Array) -> Any:
        mapped = jax.vmap(step_one, in_axes=(0, 0, 0, None, None, None))
        return mapped(keys, state, is_sound, dt, t, number)

    first = jax.vmap(start)(keys)
    staged = stage(step_all, real(1), real(0), jnp.int32(0), *first)
    length, rows, last_stretches = _stretches(schedule)

    @jax.checkpoint
    def stretch(carried: Any, row: tuple[Array, ...]) -> tuple[Any, Any]:
        begin, origin, dt, first_step, end_step = row
        step_by_dt = staged.fix(dt)

        def step(carried: Any, number: Array) -> tuple[Any, None]:
            after = step_by_dt(origin + real(number - first_step) * dt, number, *carried)
            return jax.tree.map(
                lambda a, b: jnp.where(number < end_step, a, b), after, carried
            ), None

        policy = jax.checkpoint_policies.save_only_these_names(DRAWN)
        numbers = begin + jnp.arange(length, dtype=jnp.int32)
        carried, _ = lax.scan(
            jax.checkpoint(step, prevent_cse=False, policy=policy), carried, numbers
        )
        return carried, (shadow_of(model, carried[0]), carried[0].counts)

    (_, is_sound), seen = lax.scan(stretch, first, rows)
    shadows, counts = (jnp.stack(each, axis=-1)[last_stretches].swapaxes(0, 1) for each in seen)
    return shadows, (counts, ~is_sound)


def _stretches(schedule: Schedule) -> tuple[int, tuple[np.ndarray, ...], np.ndarray]:
    """Their common length, a row for each, and the one that ends at each output.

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
    rows = (each[output] for each in (block.start, block.dt, block.first_step, block.end_step))
    return length, (begins, *rows), ends - 1
