"""How much memory there is, and the refusal of an output that would not fit."""

import os
from pathlib import Path

import jax

from .._errors import JaxtaufeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Plots and conversions need some room too.
_USABLE_SHARE = 0.8
_ASSUMED_MEMORY = 2**33


def check_fits(what: str, size: int, remedy: str) -> None:
    """Refuse `size` bytes of output unless this machine can hold them."""
    memory = _memory()
    if memory is not None and size > _USABLE_SHARE * memory:
        raise JaxtaufeError(
            f"{what} would take {byte_text(size)}, and this machine has {byte_text(memory)} of "
            f"memory. {remedy}"
        )


def device_memory(device: jax.Device) -> int:
    """The bytes that arrays on `device` may take."""
    if device.platform == "cpu":
        return _memory() or _ASSUMED_MEMORY
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


def byte_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def _memory() -> int | None:
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        return None
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)
