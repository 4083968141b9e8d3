"""The mean and spread of an ensemble over time, whether it was stored or streamed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_BLOCK_SIZE = 2**22
_MOST_ROWS = 24


@dataclass(frozen=True, eq=False)
class TimeCourse:
    times: np.ndarray
    replicas: int
    means: Mapping[str, np.ndarray]
    sds: Mapping[str, np.ndarray]
    """Sample standard deviations, which are NaN for a single replica."""
    constants: frozenset[str] = frozenset()
    """Outputs with one value in every replica at every time, which the table leaves out."""

    @classmethod
    def of_paths(
        cls, times: np.ndarray, paths: Mapping[str, np.ndarray], *, only_last: bool = False
    ) -> "TimeCourse":
        """From arrays [replica, time], without a float64 copy of a whole one."""
        replicas = len(next(iter(paths.values())))
        # Counts are integers, so the rest are outputs.
        outputs = {name: x for name, x in paths.items() if x.dtype.kind == "f" and x.size > 1}
        constants = frozenset(name for name, x in outputs.items() if x.min() == x.max())
        if only_last:
            times, paths = times[-1:], {name: x[:, -1:] for name, x in paths.items()}
        rows = max(_BLOCK_SIZE // len(times), 1)
        means, sds = {}, {}
        for name, values in paths.items():
            means[name] = mean = values.mean(axis=0, dtype=np.float64)
            blocks = (values[first : first + rows] - mean for first in range(0, replicas, rows))
            squares = sum(np.square(block).sum(axis=0) for block in blocks)
            sds[name] = np.sqrt(squares / (replicas - 1 or np.nan))
        return cls(times, replicas, means, sds, constants)

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of the CSV file."""
        columns = {"time": self.times}
        for name in self.means:
            columns |= {f"{name}-mean": self.means[name], f"{name}-sd": self.sds[name]}
        return columns

    def final_lines(self, names: Sequence[str] | None = None) -> list[str]:
        """A table of the last output time."""
        listed = [name for name in self.means if name not in self.constants] or list(self.means)
        shown = listed[:_MOST_ROWS] if names is None else names
        rows = [(f"at t={self.times[-1]:g}", "mean", "std. error", "sd")]
        for name in shown:
            mean, sd = self.means[name][-1], self.sds[name][-1]
            error = sd / np.sqrt(self.replicas)
            rows.append((name, _number(mean, 6), _number(error, 2), _number(sd, 5)))
        width = max(len(row[0]) for row in rows)
        lines = [f"{name:{width}}" + "".join(f"{x:>13}" for x in rest) for name, *rest in rows]
        if names is None and len(shown) < len(listed):
            lines.append(f"and {len(listed) - len(shown)} more")
        return lines


def headline(model: str, replicas: int, plan: Mapping[str, Any], seed: int) -> str:
    method, dt = plan["method"], plan["dt"]
    step = "" if dt is None else f", dt={dt:.6g}"
    return f"{model}: {replicas} replica{'s' * (replicas != 1)}, {method}{step}, seed {seed}"


def _number(value: float, digits: int) -> str:
    return "-" if np.isnan(value) else f"{float(f'{value:.{digits}g}'):.10g}"
