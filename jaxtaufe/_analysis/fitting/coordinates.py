"""The numbers that the optimiser moves: logarithms, so that positive values stay positive."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ..._errors import JaxtaufeError, unknown_name
from ..._model.model import Model


class Coordinates:
    """One flat vector, which starts at zero. A step of 0.1 in it changes a value by about 10%."""

    def __init__(self, model: Model, names: Sequence[str], signed: str | Sequence[str]) -> None:
        signed = [signed] if isinstance(signed, str) else list(signed)
        for name in signed:
            if name not in names:
                raise unknown_name("fitted parameter", name, names)
        for name in names:
            if name in model.species:
                raise JaxtaufeError(
                    f"{name!r} is a species, whose initial count is a whole number. Make it follow "
                    "a parameter, as in `lambda s: jnp.round(s.start)`, and fit that."
                )
            if (
                np.ndim(model.parameters[name]) == 0 == model.parameters[name]
                and name not in signed
            ):
                raise JaxtaufeError(
                    f"{name!r} starts at zero. If it must stay positive, start it at a positive "
                    f"guess. If it may take either sign, pass signed=[{name!r}]."
                )
        starts = {name: np.asarray(model.parameters[name], float) for name in names}
        self._shapes = {name: start.shape for name, start in starts.items()}
        self.labels = [
            f"{name}{list(index)}" if index else name
            for name, shape in self._shapes.items()
            for index in np.ndindex(shape)
        ]
        self._start = self.join(starts)
        self._is_positive = self.join(
            {name: (start > 0).all() and name not in signed for name, start in starts.items()}
        ).astype(bool)
        self._unit = self.join({name: np.abs(start).max() or 1 for name, start in starts.items()})

    def values(self, point: np.ndarray) -> np.ndarray:
        growth = np.exp(np.where(self._is_positive, point, 0))
        return np.where(self._is_positive, self._start * growth, self._start + self._unit * point)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Of each value in its own coordinate."""
        return np.where(self._is_positive, self.values(point), self._unit)

    def split(self, flat: np.ndarray) -> dict[str, Any]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(flat, ends[:-1]), strict=True)
        return {name: x.reshape(shape) if shape else float(x[0]) for (name, shape), x in parts}

    def join(self, named: Mapping[str, ArrayLike]) -> np.ndarray:
        parts = [
            np.broadcast_to(named[name], shape).ravel() for name, shape in self._shapes.items()
        ]
        return np.concatenate(parts, dtype=float)
