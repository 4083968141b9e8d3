"""The states that make a solution doubtful, and the warnings about them."""

import numpy as np
from scipy import sparse

from ..._averaging.instant import NOTICEABLE, cut_off_message
from .chain import Chain

# A Gaussian that has this much at the edge loses about its fourth digit of variance.
_NOTICEABLE_EDGE = 1e-6


class Truncation:
    """`matrix @ law` is the probability at each bound, at any bound, and of a rate cut off."""

    def __init__(self, chain: Chain) -> None:
        marks: dict[str, np.ndarray] = {}
        at_any = np.zeros(chain.size, bool)
        for edge in chain.edges:
            marks.setdefault(edge.bound, np.zeros(chain.size, bool))[edge.rates.indices] = True
            at_any[edge.rates.indices] = True
        self._bounds = list(marks)
        rows = [*marks.values(), at_any, chain.cut_off]
        self.matrix = sparse.vstack([sparse.csr_array(1.0 * row[None]) for row in rows], "csr")

    def largest(self, *weights: np.ndarray) -> np.ndarray:
        """The largest of each reading, over those of `weights` that can be made into a law."""
        readings = [self.matrix @ each / each.sum() for each in weights if each.sum() > 0]
        return np.max([np.zeros(self.matrix.shape[0]), *readings], axis=0)

    def edge(self, readings: np.ndarray) -> np.ndarray:
        return np.clip(readings[..., -2], 0, 1)

    def concerns(self, readings: np.ndarray) -> list[str]:
        found = []
        if (edge := self.edge(readings)) > _NOTICEABLE_EDGE:
            worst = np.argsort(-readings[:-2])[:3]
            named = [self._bounds[i] for i in worst if readings[i] > _NOTICEABLE_EDGE]
            found.append(
                f"A probability of {edge:.2g} reaches the edge of the truncation, at "
                f"{' and '.join(named or [self._bounds[worst[0]]])}. Jumps beyond it are left "
                "out, which biases the result. Widen the bounds."
            )
        if readings[-1] > NOTICEABLE:
            found.append(cut_off_message("a rate", readings[-1]))
        return found
