"""One chunk on its way through the schedule, in calls short enough to watch and to pause."""

import functools
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._errors import SimulationError
from ..._jaxpr.checks import Checks
from ..._jaxpr.compiling import tuned_jit
from ..._jaxpr.precision import count_dtype, precision, real_dtype
from ..._model.model import Model, in_working_precision
from ..._model.printing import assignments
from ..._random.draws import seed_words
from ..job import Job
from ..loops.pool import Pool
from ..loops.runner import Chunk, Report, Runner
from ..schedule import Block
from .collector import Collector
from .devices import BY_REPLICA, CHUNK, WHOLE, Devices, on_each, place
from .layout import GRAIN, Layout
from .runaway import guard_for

# A call lasts this long, or longer if the work that each call repeats would exceed a tenth of it.
_CALL_SECONDS, _LONGEST_CALL_SECONDS = 0.2, 3.0
_FIRST_BUDGET, _LARGEST_BUDGET = 512, 2**23
# A loop for the last few replicas is compiled once they have taken about as long as that does.
_STRAGGLING_SECONDS = 3.0


@functools.partial(jax.jit, static_argnums=(0, 1))
def start(
    runner: Runner,
    devices: Devices,
    model: Model,
    seed: Array,
    replicas: Array,
    sweep: dict[str, Array],
) -> tuple[Chunk, Array]:
    takes, gives = (WHOLE, WHOLE, BY_REPLICA, BY_REPLICA), (CHUNK, BY_REPLICA)
    return on_each(devices, runner.start, takes, gives)(model, seed, replicas, sweep)


@functools.partial(tuned_jit, static_argnums=(0, 1), donate_argnums=3)
def advance(
    runner: Runner, devices: Devices, model: Model, chunk: Chunk, block: Block, budget: Array
) -> tuple[Chunk, Report]:
    takes, gives = (WHOLE, CHUNK, WHOLE, WHOLE), (CHUNK, BY_REPLICA)
    return on_each(devices, runner.advance, takes, gives)(model, chunk, block, budget)


class FirstCalls:
    """Threads that met a new program together would each compile it. This lets one go ahead."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._made: set[str] = set()

    @contextmanager
    def one_first(self, name: str) -> Iterator[bool]:
        """Gives whether this is the first call of that name."""
        if name not in self._made:
            with self._lock:
                if name not in self._made:
                    yield True
                    self._made.add(name)
                    return
        yield False


@dataclass
class Course:
    """What the flights of one run share."""

    job: Job
    layout: Layout
    collector: Collector
    add_progress: Callable[[float], None]
    """Takes work in units of one replica's whole run."""
    pause: threading.Event = field(default_factory=threading.Event)
    first_calls: FirstCalls = field(default_factory=FirstCalls)
    call_seconds: float | None = None


class Flight:
    """The chunk that begins with replica `first`. It goes on from `saved`, if that is given."""

    def __init__(self, course: Course, first: int, saved: Any = None) -> None:
        job, layout = course.job, course.layout
        self._course, self._job, self._runner = course, job, layout.runner
        self._first, self._size = first, min(layout.chunk_size, layout.share.stop - first)
        self.replicas = slice(first, first + self._size)
        self.tallies: Counter[str] = Counter()
        self.has_landed = False
        self.landed: Any = None
        self._saved = saved
        self._chunk: Chunk | None = None
        self._held: Any = None
        self._output = 0
        """Where the block under way begins."""
        self._budget, self._share_done = _FIRST_BUDGET, 0.0
        self._straggling_seconds = 0.0
        self._guard = guard_for(job, layout.runner, first, self._size)

    def fly(self) -> None:
        """Go on to the end of the schedule, or until the course is paused."""
        course, schedule = self._course, self._job.schedule
        with precision(self._job.dtype), jax.default_device(course.layout.devices[0]):
            self._model = in_working_precision(self._job.model)
            while not (self.has_landed or course.pause.is_set()):
                if self._chunk is None:
                    self._chunk = self._take_off()
                elif self._output < len(schedule.times):
                    self._fly_block(schedule.block(self._output, self._runner.block_length))
                else:
                    self._land()

    def snapshot(self) -> Any:
        """The state of a paused flight, for a later one to go on from."""
        if self.has_landed:
            return {"landed": self.landed, "tallies": self.tallies}
        if self._chunk is None:
            return self._saved
        leaves = jax.tree.leaves(self._chunk)
        return {
            "chunk": leaves,
            "output": self._output,
            "held": self._held,
            "tallies": self.tallies,
        }

    def _take_off(self) -> Chunk | None:
        job, layout, saved = self._job, self._course.layout, self._saved
        self._saved = None
        if saved and "landed" in saved:
            self.tallies.update(saved["tallies"])
            self.landed, self.has_landed = saved["landed"], True
            self._note_progress(1.0)
            return None
        # Spare places repeat the last replica, so they cannot fail on their own.
        numbers = self._first + np.minimum(np.arange(layout.chunk_size), self._size - 1)
        sweep = {
            name: values[numbers].astype(
                count_dtype() if name in job.model.species else real_dtype()
            )
            for name, values in job.sweep.items()
        }
        fixed = self._runner, layout.devices, self._model
        with self._course.first_calls.one_first("take off") as is_first:
            chunk, failed = start(*fixed, seed_words(job.seed), numbers.astype(np.uint32), sweep)
            if np.asarray(failed).any():
                self._explain(chunk, int(np.argmax(np.asarray(failed))), 0.0, None)
            if is_first:
                block = job.schedule.block(0, self._runner.block_length)
                chunk = advance(*fixed, chunk, block, np.int32(0))[0]
        if not saved or _shapes(saved["chunk"]) != _shapes(jax.tree.leaves(chunk)):
            self._held = self._course.collector.begin(layout)
            return chunk
        self.tallies.update(saved["tallies"])
        self._held, self._output = saved["held"], saved["output"]
        stored = jax.tree.unflatten(jax.tree.structure(chunk), saved["chunk"])
        return place(layout.devices, stored, CHUNK)

    def _fly_block(self, block: Block) -> None:
        course = self._course
        while not self._call(block):
            if course.pause.is_set():
                return
        assert self._chunk is not None
        outputs = slice(self._output, self._output + int(block.size))
        with course.first_calls.one_first("take"):
            self._held = course.collector.take(
                self._held, course.layout, self._chunk, self.replicas, outputs
            )
        self._output = outputs.stop

    def _land(self) -> None:
        with self._course.first_calls.one_first("land"):
            self.landed = self._course.collector.land(self._held, self.replicas)
        self.has_landed, self._chunk, self._held = True, None, None
        self._note_progress(1.0)

    def _call(self, block: Block) -> bool:
        """Advance for a moment. Returns whether the block is finished."""
        chunk, report, seconds = self._advance(block, self._budget)
        if report.failed.any():
            lane = int(np.argmin(np.where(report.failed, report.t, np.inf)))
            self._explain(chunk, lane, float(report.t[lane]), block)
        for name, amounts in report.tallies.items():
            self.tallies[name] += float(amounts.sum(dtype=np.float64))  # type: ignore[assignment]
        times = self._job.schedule.times
        self._note_progress(float(report.t.mean(dtype=np.float64)) / times[-1] if times[-1] else 1)

        done = bool(report.done.all())
        if self._guard and not (done and block.first + block.size == len(times)):
            self._guard.inspect(chunk, report)
        if not done:
            self._narrow(int((~report.done).sum()), seconds)
        if not done or seconds > _CALL_SECONDS:
            if self._course.call_seconds is None:
                _, _, repeated = self._advance(block, 0)
                aim = min(max(10 * repeated, _CALL_SECONDS), _LONGEST_CALL_SECONDS)
                self._course.call_seconds = max(aim, 2 * repeated)
            growth = min(self._course.call_seconds / max(seconds, 1e-6), 8)
            self._budget = int(np.clip(self._budget * growth, 1, _LARGEST_BUDGET))
        return done

    def _narrow(self, unfinished: int, seconds: float) -> None:
        """A group costs the same however few of its replicas run, so stragglers get a small one."""
        runner = self._course.layout.runner
        if not isinstance(runner, Pool) or self._course.layout.devices[0].platform != "cpu":
            return
        if unfinished > 2 * GRAIN:
            self._runner = runner
        elif self._size > 4 * GRAIN:
            self._straggling_seconds += seconds
            if self._straggling_seconds > _STRAGGLING_SECONDS:
                self._runner = replace(runner, group_size=GRAIN)

    def _advance(self, block: Block, budget: int) -> tuple[Chunk, Report, float]:
        began, fixed = time.perf_counter(), (self._runner, self._course.layout.devices, self._model)
        chunk, report = advance(*fixed, self._chunk, block, np.int32(budget))
        self._chunk = chunk
        report = jax.tree.map(lambda x: np.asarray(x)[: self._size], report)
        return chunk, report, time.perf_counter() - began

    def _note_progress(self, share_done: float) -> None:
        self._course.add_progress((share_done - self._share_done) * self._size)
        self._share_done = share_done

    def _explain(self, chunk: Chunk, lane: int, t: float, block: Block | None) -> NoReturn:
        """Raise the error of a failed replica, by repeating its step (or its start) uncompiled."""
        whole = chunk._replace(records=())
        replica = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)[lane]), whole)
        counts = dict(zip(self._model.species, replica.state.counts, strict=True))
        named = assignments(counts | dict(replica.identity.sweep))
        where = f"in replica {self._first + lane} at t={max(t, 0):.6g} ({named})"
        if block is None:
            self._runner.init(self._model, replica.identity, Checks(where))
        else:
            self._runner.repeat_step(self._model, replica, block, Checks(where))
        raise SimulationError(
            f"A rate or a count went out of range by a rounding error {where}. Check for a rate "
            "that is a difference of nearly equal terms, or use dtype='float64'."
        )


def _shapes(arrays: list[Any]) -> list[Any]:
    return [(each.shape, each.dtype) for each in arrays]
