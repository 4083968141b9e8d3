"""Columns of numbers as a CSV file."""

import csv
from collections.abc import Mapping
from typing import Any

import numpy as np

from .atomic import atomic_write
from .paths import PathLike


def write_csv(path: PathLike, columns: Mapping[str, np.ndarray]) -> None:
    """Store equally long columns atomically, under a header of their names."""
    with atomic_write(path) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for row in zip(*map(np.asarray, columns.values()), strict=True):
            writer.writerow(map(_cell, row))


def _cell(value: Any) -> str:
    # Fifteen digits hide the dust of binary fractions, as in 0.30000000000000004.
    return f"{value:.15g}" if isinstance(value, np.floating) else str(value)
