"""What becomes of the records that chunks produce."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ..loops.runner import Chunk
from .archive import Nest
from .layout import Layout

# Takes the replicas and outputs that it is given, and each recorded array as [output, replica].
Sink = Callable[[slice, slice, list[np.ndarray]], None]


class Collector(ABC):
    """Receives each block of each chunk. Threads call `begin`, `take` and `end` side by side.

    What it `held` for a chunk, and what it has `kept` of the run, are nests of dicts, lists and
    arrays, so that they can be written to a checkpoint or sent to another host.
    """

    purpose: Nest = None
    """Whatever else the hosts must agree on, beyond the job."""

    def begin(self, layout: Layout) -> Nest:
        """What to hold for a new chunk."""
        return None

    @abstractmethod
    def take(
        self, held: Nest, layout: Layout, chunk: Chunk, replicas: slice, outputs: slice
    ) -> Nest:
        """Receive the chunk's records of `outputs`, which last only until this returns."""

    def end(self, held: Nest, replicas: slice) -> Nest:
        """The result of a finished chunk."""
        return None

    def add(self, result: Nest) -> None:  # noqa: B027
        """Receive the result of the next chunk. They come in order, so timing changes no sum."""

    @abstractmethod
    def kept(self, replicas: slice) -> Nest:
        """All that has been received. It came from these `replicas`."""

    @abstractmethod
    def restore(self, kept: Sequence[Nest]) -> None:
        """Take over what was kept by an earlier run, or by each of the hosts in their order."""


class Store(Collector):
    """Writes each recorded array into its own target, which is [replica, output]."""

    def __init__(self, targets: Sequence[np.ndarray]) -> None:
        self._targets = targets

    def take(
        self, held: Nest, layout: Layout, chunk: Chunk, replicas: slice, outputs: slice
    ) -> None:
        for target, record in zip(self._targets, _on_host(chunk, replicas, outputs), strict=True):
            target[replicas, outputs] = record.T

    def kept(self, replicas: slice) -> Nest:
        return {"first": replicas.start, "paths": [each[replicas] for each in self._targets]}

    def restore(self, kept: Sequence[Nest]) -> None:
        for piece in kept:
            for target, paths in zip(self._targets, piece["paths"], strict=True):
                target[piece["first"] : piece["first"] + len(paths)] = paths


class Relay(Collector):
    """Hands records to a sink. One that `waits` does so only once all hosts' records are in."""

    def __init__(self, sink: Sink, waits: bool) -> None:
        self._sink, self._waits = sink, waits
        self._blocks: list[Nest] = []

    def take(
        self, held: Nest, layout: Layout, chunk: Chunk, replicas: slice, outputs: slice
    ) -> None:
        records = _on_host(chunk, replicas, outputs)
        if self._waits:
            spans = [[each.start, each.stop] for each in (replicas, outputs)]
            self._blocks.append([*spans, [each.copy() for each in records]])
        else:
            self._sink(replicas, outputs, records)

    def kept(self, replicas: slice) -> Nest:
        return self._blocks

    def restore(self, kept: Sequence[Nest]) -> None:
        for blocks in kept:
            for replicas, outputs, records in blocks:
                self._sink(slice(*replicas), slice(*outputs), records)


def _on_host(chunk: Chunk, replicas: slice, outputs: slice) -> list[np.ndarray]:
    rows, lanes = outputs.stop - outputs.start, replicas.stop - replicas.start
    return [np.asarray(each)[:rows, :lanes] for each in chunk.records]
