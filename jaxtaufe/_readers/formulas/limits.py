"""The bounds on a model file. Each is far above real use, and keeps a refusal quick."""

from ..._errors import JaxtaufeError

LARGEST_FILE = 64 * 2**20
DEEPEST_NESTING = 200
MOST_OPERANDS = 5000
LARGEST_FORMULA = 100_000
"""In operations, once functions and rules are written out."""
MOST_PARTS = 20_000
"""Of species, and of reactions."""
MOST_EVENTS = 1000
LONGEST_TRANSLATION = 120
"""The seconds that Antimony's parser may take."""


def too_deep(what: str) -> JaxtaufeError:
    return JaxtaufeError(
        f"{what} is nested more than {DEEPEST_NESTING} levels deep, which is the limit."
    )


def too_wide(what: str) -> JaxtaufeError:
    return JaxtaufeError(f"{what} has more than {MOST_OPERANDS} operands, which is the limit.")


def too_large() -> JaxtaufeError:
    return JaxtaufeError(
        f"The formula has more than {LARGEST_FORMULA} operations once its functions and rules are "
        "written out, which is the limit."
    )


# More molecules than any cell holds, and more events than any run could follow.
ABSURD_COUNT, ABSURD_RATE = 1e12, 1e18
