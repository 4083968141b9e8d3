"""A user's condition, applied to a table of counts."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from ..._ensemble.condition import Condition, trace_condition
from ..._jaxpr.precision import precision

_ROWS_PER_CALL = 2**14


def row_test(
    condition: Any, species: tuple[str, ...], parameters: Mapping[str, ArrayLike]
) -> Callable[[np.ndarray], np.ndarray]:
    """The function that tells for which of `counts[row, species]` the condition holds."""
    with precision("float64"):
        traced = trace_condition(condition, species, parameters)

    def holds(counts: np.ndarray) -> np.ndarray:
        answers = [np.zeros(0, bool)]
        with precision("float64"):
            for first in range(0, len(counts), _ROWS_PER_CALL):
                block = np.resize(counts[first:][:_ROWS_PER_CALL], (_ROWS_PER_CALL, len(species)))
                answers.append(np.asarray(_apply(traced, block)))
        return np.concatenate(answers)[: len(counts)]

    return holds


def _rows(condition: Condition, counts: jax.Array) -> jax.Array:
    return jax.vmap(lambda row: condition(list(row)))(counts)


_apply = jax.jit(_rows, static_argnums=0)
