"""Compile the long loops with the options that suit the processor."""

import functools
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax

_WIDTH = "xla_cpu_prefer_vector_width"


def tuned_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit`, with wide vectors where they help. They never change a replica's path."""
    plain = jax.jit(function, **settings)
    wide = jax.jit(function, compiler_options={_WIDTH: 512}, **settings)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Only an outermost jit may have options.
        is_nested = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments))
        return (wide if not is_nested and _gains_from_wide_vectors() else plain)(*arguments)

    return call


@functools.cache
def _gains_from_wide_vectors() -> bool:
    """XLA stops at 256 bits, as 512 slow some of Intel's processors down. AMD's keep their pace."""
    if jax.default_backend() != "cpu" or _WIDTH in os.environ.get("XLA_FLAGS", ""):
        return False
    with suppress(OSError), open("/proc/cpuinfo", encoding="ascii", errors="replace") as file:
        words = file.read(8192).split()
        return "AuthenticAMD" in words and "avx512f" in words
    return False
