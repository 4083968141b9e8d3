"""An experiment's data on disk: one JSON file, with how and where it was measured."""

import json
import math
import os
import platform
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._errors import JaxtaufeError
from .._storage.atomic import atomic_write
from .catalogue import SIZES
from .lab import Data, Lab

FORMAT = 1
_DIGITS = 6
_KEYS = {"size", "seed", "machine", "software", "seconds", "cpu_seconds", "runs", "data"}


def data_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.json"


def save(folder: Path, lab: Lab, data: Data, *, seconds: float, cpu_seconds: float) -> None:
    record = {
        "format": FORMAT,
        "experiment": lab.name,
        "size": lab.size,
        "seed": lab.seed,
        **_circumstances(),
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "runs": lab.runs,
        "data": data,
    }
    text = json.dumps(_plain(record), ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    with atomic_write(data_path(folder, lab.name)) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def load(folder: Path, name: str) -> Data | None:
    """The stored record, with NaN for each null. None if there is none."""
    path = data_path(folder, name)
    remedy = "Move it away, or choose another folder."
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        raise JaxtaufeError(f"Cannot read {str(path)!r}: {error}. {remedy}") from error
    is_ours = isinstance(record, dict) and record.get("experiment") == name
    if is_ours and isinstance(record.get("format"), int) and record["format"] > FORMAT:
        raise JaxtaufeError(f"{str(path)!r} comes from a later release. Upgrade jaxtaufe.")
    if not is_ours or _KEYS - set(record) or record["size"] not in SIZES:
        raise JaxtaufeError(f"{str(path)!r} does not hold the data of {name}. {remedy}")
    return _with_nan(record)


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return (float(f"{value:.{_DIGITS}g}") or 0) if math.isfinite(value) else None
    return value


def _with_nan(value: object) -> Any:
    if isinstance(value, dict):
        return {key: _with_nan(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_nan(each) for each in value]
    return math.nan if value is None else value


def _circumstances() -> dict[str, str]:
    import jax

    processor = platform.processor() or platform.machine()
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
        processor = next(names, processor)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    machine = f"{processor}, {cores} core{'s' * (cores != 1)}"
    if (devices := jax.devices())[0].platform != "cpu":
        machine = f"{len(devices)} × {devices[0].device_kind}, on {machine}"
    versions = f"jaxtaufe {__version__}, JAX {jax.__version__}, Python {platform.python_version()}"
    return {"machine": machine, "software": versions}
