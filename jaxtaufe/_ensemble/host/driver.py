"""Run a job from the host: chunks on threads, with pauses in which all of it can be saved."""

import signal
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Protocol

from ..._errors import JaxtaufeError
from ..job import Job
from .archive import Nest
from .chunk_run import ChunkRun, SharedByChunks
from .collector import Collector, Relay, Sink
from .layout import Layout, earlier_layout
from .processes import agree, exchange
from .progress import progress_bar
from .signals import held_back

_POLL_SECONDS = 0.05
# Chunks that wait or are finished, for each one at work. More would only take memory.
QUEUED = 3


class Journal(Protocol):
    """Where the state of a run is saved."""

    saved: Nest
    """The state to go on from, or None."""
    is_asked_for: bool
    """If not, it only wants the state of a run that is interrupted."""

    def is_due(self) -> bool: ...

    def write(self, state: Nest) -> None: ...


def drive(job: Job, layout: Layout, sink: Sink, progress: bool | None) -> dict[str, float]:
    """Run the whole job into `sink`, which threads call. Returns the tallies of all replicas."""
    return collect(job, layout, Relay(sink, waits=layout.hosts > 1), progress)


def collect(
    job: Job,
    layout: Layout,
    collector: Collector,
    progress: bool | None,
    journal: Journal | None = None,
) -> dict[str, float]:
    """Run the whole job into `collector`, on every host. Returns the tallies of all replicas."""
    if layout.hosts == 1:
        return dict(_Share(job, layout, collector, journal).run(progress))
    agree(job, collector.purpose)
    own, failure = None, None
    try:
        shown = progress if layout.share.start == 0 else False
        tallies = _Share(job, layout, collector, journal).run(shown)
        kept = collector.kept(slice(layout.share.start, layout.share.stop))
        own = {"kept": kept, "tallies": tallies}
    except Exception as error:
        failure = error
    everyones = exchange(own, failure)
    collector.restore([each["kept"] for each in everyones])
    tallies = Counter()
    for each in everyones:
        tallies.update(each["tallies"])
    return dict(tallies)


class _Share:
    """The chunks of one host's share."""

    def __init__(
        self, job: Job, layout: Layout, collector: Collector, journal: Journal | None
    ) -> None:
        self._job, self._layout, self._collector, self._journal = job, layout, collector, journal
        self._tallies: Counter[str] = Counter()
        self._next = layout.share.start
        """The replicas before this one are finished and added."""
        self._saved: dict[int, Nest] = {}
        self._stages = [layout]
        if journal and journal.saved:
            self._resume(journal.saved)

    def run(self, progress: bool | None) -> Counter[str]:
        job, share, journal = self._job, self._layout.share, self._journal
        is_saved = journal is not None and journal.is_asked_for
        with (
            held_back(signal.SIGINT, *[signal.SIGTERM] * is_saved) as signals,
            progress_bar(f"{job.model.name}, {job.method.name}", progress) as add_share,
            ThreadPoolExecutor(self._layout.threads) as pool,
        ):

            def add_progress(replicas: float) -> None:
                add_share(replicas / max(len(share), 1))

            add_progress(self._next - share.start)
            began = self._next
            for layout in self._stages:
                shared = SharedByChunks(job, layout, self._collector, add_progress)
                try:
                    if not self._run_chunks(shared, pool, lambda: bool(signals)):
                        break
                finally:
                    shared.pause.set()
            else:
                if journal and is_saved and self._next > began:
                    journal.write(self._state(self._layout, []))
        return self._tallies

    def _run_chunks(
        self, shared: SharedByChunks, pool: ThreadPoolExecutor, must_stop: Callable[[], bool]
    ) -> bool:
        """Run the share of the layout. Returns whether it got to the end."""
        layout, journal = shared.layout, self._journal
        firsts = iter(range(self._next, layout.share.stop, layout.chunk_size))
        pending: deque[tuple[ChunkRun, Future[None]]] = deque()
        while self._next < layout.share.stop:
            with suppress(StopIteration):
                while len(pending) < QUEUED * layout.threads:
                    first = next(firsts)
                    chunk = ChunkRun(shared, first, self._saved.pop(first, None))
                    pending.append((chunk, pool.submit(chunk.run)))
            # Results are taken in order, so the sums and any error do not depend on timing.
            if wait([pending[0][1]], _POLL_SECONDS).done:
                chunk, future = pending.popleft()
                future.result()
                self._collector.add(chunk.result)
                self._tallies.update(chunk.tallies)
                self._next = chunk.replicas.stop
            if must_stop() or (journal and journal.is_due()):
                shared.pause.set()
                for _, future in pending:
                    future.result()
                is_last = must_stop()
                if journal and (is_last or pending):
                    journal.write(self._state(layout, [chunk for chunk, _ in pending]))
                if is_last:
                    return False
                shared.pause.clear()
                pending = deque((chunk, pool.submit(chunk.run)) for chunk, _ in pending)
        return True

    def _state(self, layout: Layout, chunks: list[ChunkRun]) -> dict[str, Nest]:
        snapshots = self._saved | {each.replicas.start: each.snapshot() for each in chunks}
        begun = {first: each for first, each in snapshots.items() if each is not None}
        share = self._layout.share
        end = min(max([self._next, *(first + layout.chunk_size for first in begun)]), share.stop)
        return {
            "share": [share.start, share.stop],
            "next": self._next,
            "tallies": self._tallies,
            "kept": self._collector.kept(slice(share.start, end)),
            "chunk_size": layout.chunk_size,
            "block_length": layout.runner.block_length,
            "chunks": sorted(begun.items(), key=lambda entry: entry[0]),
        }

    def _resume(self, saved: dict[str, Nest]) -> None:
        layout, (first, end) = self._layout, saved["share"]
        if range(first, end) != layout.share:
            raise JaxtaufeError(
                f"The checkpoint holds replicas {first} to {end}, but this process now has "
                f"{layout.share.start} to {layout.share.stop}. Resume with the same number of "
                "hosts, and the same split of devices between them."
            )
        self._next, self._saved = saved["next"], dict(saved["chunks"])
        self._tallies.update(saved["tallies"])
        self._collector.restore([saved["kept"]])
        sizes = saved["chunk_size"], saved["block_length"]
        if self._saved and sizes != (layout.chunk_size, layout.runner.block_length):
            begun = range(first, min(max(self._saved) + saved["chunk_size"], end))
            self._stages.insert(0, earlier_layout(layout, *sizes, begun))
