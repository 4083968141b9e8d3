"""What an experiment is handed: its size, a seed for each run, and a log of the runs."""

import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

Data = dict[str, Any]
_T = TypeVar("_T")


@dataclass
class Lab:
    name: str
    size: str
    seed: int
    say: Callable[[str], None] = lambda message: None
    runs: list[Data] = field(default_factory=list)

    def choose(self, *, quick: _T, full: _T) -> _T:
        return full if self.size == "full" else quick

    @contextmanager
    def run(self, label: str) -> Iterator[int]:
        """Gives a seed that depends on no other run, and logs the run's time and warnings."""
        if any(each["label"] == label for each in self.runs):
            raise ValueError(f"Two runs are called {label!r}, so they would share a seed.")
        entropy = [self.seed, zlib.crc32(f"{self.name}: {label}".encode())]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        self.say(f"  {label}")
        began = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield seed
        self.runs.append(
            {
                "label": label,
                "seed": seed,
                "cpu_seconds": time.process_time() - began,
                "warnings": list(dict.fromkeys(str(each.message) for each in caught)),
            }
        )


def where(rows: list[Data], **wanted: object) -> list[Data]:
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def pick(rows: list[Data], **wanted: object) -> Data:
    (row,) = where(rows, **wanted)
    return row


def distinct(rows: list[Data], key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))
