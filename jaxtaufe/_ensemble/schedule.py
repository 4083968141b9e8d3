"""Output times, and the steps between them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Times, is_traced, positive_number, real_array
from .._errors import JaxtaufeError
from .._jaxpr.precision import real_dtype

MOST_STEPS = 2**31 - 1
# Times that were rounded to float32 must not cost an extra step.
_STEP_SLACK, _TIME_SLACK, _MOST_SLACK = 1e-6, 2.0**-22, 0.01


class Block(NamedTuple):
    """Consecutive outputs, padded to a fixed length so that new times do not recompile.

    Entry i describes the interval that ends at output `first + i`.
    """

    first: Any
    size: Any
    start: Any
    end: Any
    length: tuple[Any, Any]
    """A rounded value and its remainder."""
    dt: Any
    first_step: Any
    end_step: Any


@dataclass(frozen=True, eq=False)
class Schedule:
    """Each interval between outputs is cut into equal steps, none longer than the dt asked for."""

    times: np.ndarray
    end_steps: np.ndarray
    """The number of steps up to each output. Zero for methods that take no steps."""

    @property
    def starts(self) -> np.ndarray:
        return np.concatenate([[0.0], self.times[:-1]])

    @property
    def step_lengths(self) -> np.ndarray:
        """For each interval, with zero where it has no steps."""
        steps = np.diff(self.end_steps, prepend=0)
        return np.where(steps > 0, (self.times - self.starts) / np.maximum(steps, 1), 0)

    def block(self, first: int, length: int) -> Block:
        size = min(length, len(self.times) - first)
        outputs = np.minimum(first + np.arange(length), first + size - 1)
        # Padding repeats the last output, as an empty interval.
        previous = np.concatenate([[first - 1], outputs[:-1]])
        end, end_step = self.times[outputs], self.end_steps[outputs]
        start = np.where(previous < 0, 0.0, self.times[previous])
        first_step = np.where(previous < 0, 0, self.end_steps[previous])
        steps = end_step - first_step
        dt = np.where(steps > 0, (end - start) / np.maximum(steps, 1), 1.0)
        dtype = real_dtype()
        rounded = (end - start).astype(dtype)
        return Block(
            np.int32(first),
            np.int32(size),
            start.astype(dtype),
            end.astype(dtype),
            (rounded, (end - start - rounded).astype(dtype)),
            dt.astype(dtype),
            first_step.astype(np.int32),
            end_step.astype(np.int32),
        )


def output_times(times: Times) -> np.ndarray:
    if is_traced(times):
        raise JaxtaufeError("times must be known while tracing. Pass a list or a NumPy array.")
    array = np.atleast_1d(real_array("times", times))
    if array.ndim != 1 or not array.size:
        raise JaxtaufeError(f"times must be a list of one or more times, not shape {array.shape}.")
    if array[0] < 0:
        raise JaxtaufeError(f"Runs start at t=0, so times cannot begin at {array[0]:g}.")
    if (out_of_order := np.flatnonzero(np.diff(array) <= 0)).size:
        i = out_of_order[0]
        raise JaxtaufeError(
            f"times must be strictly increasing, but {array[i + 1]:g} follows {array[i]:g} at "
            f"position {i + 1}. Sort them and drop repeats, as numpy.unique does."
        )
    if array[-1] > 1e24:
        raise JaxtaufeError(f"A time of {array[-1]:g} is beyond 1e24. Use a larger unit of time.")
    if (tiny := array[(array > 0) & (array < 1e-24)]).size:
        raise JaxtaufeError(f"A time of {tiny[0]:g} is below 1e-24. Use a smaller unit of time.")
    return array


def make_schedule(times: np.ndarray, dt: float | None) -> Schedule:
    """The schedule for checked `times`. `dt` is None for a method that takes no steps."""
    if dt is None:
        return Schedule(times, np.zeros(len(times), np.int64))
    dt = positive_number("dt", dt)
    if times[-1] > dt * (MOST_STEPS - len(times)):
        raise JaxtaufeError(
            f"Reaching t={times[-1]:g} with dt={dt:g} takes more than {MOST_STEPS:.3g} steps. "
            "Use a larger dt or a shorter run."
        )
    ratios = np.diff(times, prepend=0) / dt
    slack = np.minimum(_STEP_SLACK + _TIME_SLACK * times / dt, _MOST_SLACK)
    steps = np.where(times > 0, np.maximum(np.ceil(ratios - slack), 1), 0)
    return Schedule(times, np.cumsum(steps.astype(np.int64)))
