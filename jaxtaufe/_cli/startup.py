"""Global settings that the command may change, and the library may not."""

import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path

_LARGEST_CACHE = 500e6
_SHORTEST_CACHED_SECONDS = 0.005
PLAN_SUFFIX = ".step"
# Even a tiny file takes this much of a disk.
_BLOCK_BYTES = 4096


def start() -> Path | None:
    """Call this before anything compiles. Gives the cache folder, if there is a local one."""
    # The command never opens a window, and a cluster has no display to ask for one.
    os.environ["MPLBACKEND"] = "Agg"
    return _use_cache()


def _use_cache() -> Path | None:
    # A cache that is full or damaged only costs time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    import jax

    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    if (users_choice := settings["jax_compilation_cache_dir"]) is not None:
        return Path(users_choice) if os.path.isdir(users_choice) else None
    with suppress(OSError, RuntimeError):  # There may be no home folder, or a read-only one.
        folder = _cache_home() / "jaxtaufe"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _trim(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update(
                "jax_persistent_cache_min_compile_time_secs", _SHORTEST_CACHED_SECONDS
            )
        return folder
    return None


def _cache_home() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(os.environ.get(variable, "")):
            return Path(os.environ[variable])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _trim(folder: Path) -> None:
    """Delete the oldest programs beyond the size limit."""
    entries = []
    for path in [*folder.glob("*-cache"), *folder.glob(f"*{PLAN_SUFFIX}")]:
        with suppress(OSError):  # Another run may be trimming too.
            status = path.stat()
            entries.append((status.st_mtime, max(status.st_size, _BLOCK_BYTES), path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > _LARGEST_CACHE:
            path.unlink(missing_ok=True)
