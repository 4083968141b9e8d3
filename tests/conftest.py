import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    # Each compiled kernel maps memory. Linux allows a process 65,530 maps, and then XLA crashes.
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        import jax

        jax.clear_caches()
        gc.collect()


def pytest_configure(config):
    # Compiling is most of the tests' time, so workers and subprocesses share what they compile.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxtaufe-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Parallel workers fill the cores, and BLAS threads that wait for each other would only spin.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_sessionfinish():
    # A parallel worker interrupts itself 5 s after it is told to leave, and pytest's last garbage
    # collections can take that long with all that JAX has traced. So collect before reporting the
    # end, and leave them nothing to search.
    gc.collect()
    gc.freeze()
