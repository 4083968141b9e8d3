"""One chunk on its way through the schedule, in calls short enough to show progress or pause."""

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
from .archive import Nest
from .collector import Collector
from .devices import BY_REPLICA, CHUNK, WHOLE, Devices, on_each, place
from .layout import GRAIN, Layout
from .runaway import guard_for

# A call lasts this long, or longer if the work that each call repeats would exceed a tenth of it.
_CALL_SECONDS, _LONGEST_CALL_SECONDS = 0.2, 3.0
_FIRST_BUDGET, _LARGEST_BUDGET = 512, 2**23
# A loop for the last few replicas is compiled once they have taken about as long as that does.
_STRAGGLING_SECONDS = 3.0
# The key of a finished chunk's result in checkpoint format 1.
_RESULT = "landed"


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
class SharedByChunks:
    """What the chunks of one run share."""

    job: Job
    layout: Layout
    collector: Collector
    add_progress: Callable[[float], None]
    """Takes work in units of one replica's whole run."""
    pause: threading.Event = field(default_factory=threading.Event)
    first_calls: FirstCalls = field(default_factory=FirstCalls)
    call_seconds: float | None = None


class ChunkRun:
    """The chunk that begins with replica `first`. It goes on from `saved`, if that is given."""

    def __init__(self, shared: SharedByChunks, first: int, saved: Nest = None) -> None:
        job, layout = shared.job, shared.layout
        self._shared, self._job, self._runner = shared, job, layout.runner
        self._first, self._size = first, min(layout.chunk_size, layout.share.stop - first)
        self.replicas = slice(first, first + self._size)
        self.tallies: Counter[str] = Counter()
        self.is_finished = False
        self.result: Nest = None
        self._saved = saved
        self._chunk: Chunk | None = None
        self._held: Nest = None
        self._output = 0
        """Where the block under way begins."""
        self._budget, self._share_done = _FIRST_BUDGET, 0.0
        self._straggling_seconds = 0.0
        self._guard = guard_for(job, layout.runner, first, self._size)

    def run(self) -> None:
        """Go on to the end of the schedule, or until the run is paused."""
        shared, schedule = self._shared, self._job.schedule
        with precision(self._job.dtype), jax.default_device(shared.layout.devices[0]):
            self._model = in_working_precision(self._job.model)
            while not (self.is_finished or shared.pause.is_set()):
                if self._chunk is None:
                    self._chunk = self._start()
                elif self._output == len(schedule.times):
                    self._finish()
                else:
                    block = schedule.block(self._output, self._runner.block_length)
                    report, seconds = self._advance(block, self._budget)
                    self._review(block, report)
                    self._pace(block, report, seconds)
                    if report.done.all():
                        self._hand_over(block)

    def snapshot(self) -> Nest:
        """The state of a paused chunk, for a later run to go on from."""
        if self.is_finished:
            return {_RESULT: self.result, "tallies": self.tallies}
        if self._chunk is None:
            return self._saved
        leaves = jax.tree.leaves(self._chunk)
        return {
            "chunk": leaves,
            "output": self._output,
            "held": self._held,
            "tallies": self.tallies,
        }

    def _start(self) -> Chunk | None:
        job, layout, saved = self._job, self._shared.layout, self._saved
        self._saved = None
        if saved and _RESULT in saved:
            self.tallies.update(saved["tallies"])
            self.result, self.is_finished = saved[_RESULT], True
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
        with self._shared.first_calls.one_first("start") as is_first:
            chunk, failed = start(*fixed, seed_words(job.seed), numbers.astype(np.uint32), sweep)
            if np.asarray(failed).any():
                self._explain(chunk, int(np.argmax(np.asarray(failed))), 0.0, None)
            if is_first:
                block = job.schedule.block(0, self._runner.block_length)
                chunk = advance(*fixed, chunk, block, np.int32(0))[0]
        if not saved or _shapes(saved["chunk"]) != _shapes(jax.tree.leaves(chunk)):
            self._held = self._shared.collector.begin(layout)
            return chunk
        self.tallies.update(saved["tallies"])
        self._held, self._output = saved["held"], saved["output"]
        stored = jax.tree.unflatten(jax.tree.structure(chunk), saved["chunk"])
        return place(layout.devices, stored, CHUNK)

    def _hand_over(self, block: Block) -> None:
        assert self._chunk is not None
        shared, outputs = self._shared, slice(self._output, self._output + int(block.size))
        with shared.first_calls.one_first("take"):
            self._held = shared.collector.take(
                self._held, shared.layout, self._chunk, self.replicas, outputs
            )
        self._output = outputs.stop

    def _finish(self) -> None:
        with self._shared.first_calls.one_first("finish"):
            self.result = self._shared.collector.end(self._held, self.replicas)
        self.is_finished, self._chunk, self._held = True, None, None
        self._note_progress(1.0)

    def _review(self, block: Block, report: Report) -> None:
        """Raise any failure of the last call, and note its tallies and its progress."""
        assert self._chunk is not None
        if report.failed.any():
            lane = int(np.argmin(np.where(report.failed, report.t, np.inf)))
            self._explain(self._chunk, lane, float(report.t[lane]), block)
        for name, amounts in report.tallies.items():
            self.tallies[name] += float(amounts.sum(dtype=np.float64))  # type: ignore[assignment]
        times = self._job.schedule.times
        self._note_progress(float(report.t.mean(dtype=np.float64)) / times[-1] if times[-1] else 1)
        if self._guard and not (report.done.all() and block.first + block.size == len(times)):
            self._guard.inspect(self._chunk, report)

    def _pace(self, block: Block, report: Report, seconds: float) -> None:
        """Size the next call by the `seconds` that the last one took."""
        shared, unfinished = self._shared, int((~report.done).sum())
        if unfinished:
            self._narrow(unfinished, seconds)
        if unfinished or seconds > _CALL_SECONDS:
            if shared.call_seconds is None:
                _, repeated = self._advance(block, 0)
                aim = min(max(10 * repeated, _CALL_SECONDS), _LONGEST_CALL_SECONDS)
                shared.call_seconds = max(aim, 2 * repeated)
            growth = min(shared.call_seconds / max(seconds, 1e-6), 8)
            self._budget = int(np.clip(self._budget * growth, 1, _LARGEST_BUDGET))

    def _narrow(self, unfinished: int, seconds: float) -> None:
        """A group costs the same however few of its replicas run, so stragglers get a small one."""
        runner = self._shared.layout.runner
        if not isinstance(runner, Pool) or self._shared.layout.devices[0].platform != "cpu":
            return
        if unfinished > 2 * GRAIN:
            self._runner = runner
        elif self._size > 4 * GRAIN:
            self._straggling_seconds += seconds
            if self._straggling_seconds > _STRAGGLING_SECONDS:
                self._runner = replace(runner, group_size=GRAIN)

    def _advance(self, block: Block, budget: int) -> tuple[Report, float]:
        began, fixed = time.perf_counter(), (self._runner, self._shared.layout.devices, self._model)
        self._chunk, report = advance(*fixed, self._chunk, block, np.int32(budget))
        report = jax.tree.map(lambda x: np.asarray(x)[: self._size], report)
        return report, time.perf_counter() - began

    def _note_progress(self, share_done: float) -> None:
        self._shared.add_progress((share_done - self._share_done) * self._size)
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
