"""What a refusal advises. The file may be someone else's, so the advice is never to edit it."""

import math
from collections.abc import Iterable, Sequence

from ..._errors import JaxtaufeError

ANOTHER_SIMULATOR = "This model needs a simulator that has that feature."

# A suggested size rounds no amount by more than 1%, unless counts would outgrow float32's digits.
_FEWEST, _MOST, _LARGEST = 100, 1e7, 1e9


class NeedsSizeError(JaxtaufeError):
    """The file has a meaning as rate equations only, which a system size would give it."""

    def __init__(self, cause: str, size: float | None = None) -> None:
        """`size` is the one that keeps the counts as they are, if the file gives counts."""
        super().__init__(cause)
        self.size = size


def suggested_size(amounts: Iterable[float]) -> float:
    """A power of ten that turns these amounts into counts of a useful size."""
    positive = [amount for amount in amounts if 1e-300 < amount < math.inf] or [1.0]
    enough = math.ceil(math.log10(_FEWEST / min(positive)) - 1e-9)
    bearable = math.floor(math.log10(_MOST / max(positive)) + 1e-9)
    # Large amounts are mostly cells or people already, so they shrink only to fit 32 bits.
    fitting = math.floor(math.log10(_LARGEST / max(positive)) + 1e-9)
    return float(f"1e{max(min(enough, bearable), min(fitting, 0))}")


def some_names(names: Sequence[str]) -> str:
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(map(repr, names[:5])) + more


def size_advice(size: float) -> str:
    text = f"{size:.9g}".replace("e+", "e")
    return (
        "To read the file as rate equations, say how many molecules one unit of its amounts is: "
        f"try system_size={text}, or --system-size {text} in the command. A larger size gives "
        "less noise."
    )
