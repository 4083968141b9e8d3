"""`read_net`: a model from a BioNetGen network file (Harris et al. 2016)."""

import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from ..._arguments import positive_number
from ..._errors import JaxtaufeError, warn
from ..._model.formula import TIME
from ..._model.model import Model
from ..._model.reaction import Reaction, equation_text
from ..formulas.evaluation import as_function, leaves_float32
from ..formulas.expression import name
from ..formulas.limits import too_deep
from ..formulas.text import read_text
from .blocks import Entry, read_blocks
from .laws import RateLaw, read_law
from .symbols import NetSymbols
from .values import Values


def read_net(path: str | os.PathLike[str], system_size: float | None = None) -> Model:
    """`system_size` is the number of molecules in one unit of the file's amounts."""
    size = 1.0 if system_size is None else positive_number("system_size", system_size)
    try:
        symbols = NetSymbols(read_blocks(read_text(Path(path))), size)
        return _translate(symbols, Values(symbols, has_size=system_size is not None))
    except RecursionError:
        cause = too_deep("A formula")
    except JaxtaufeError as error:
        cause = error
    raise JaxtaufeError(f"Cannot load {os.fspath(path)!r}. {cause}") from None


def _translate(symbols: NetSymbols, values: Values) -> Model:
    varying = values.counted | {TIME}
    laws: dict[RateLaw, Entry] = {}
    reactions, changes_something = [], False
    for entry in symbols.blocks.reactions.values():
        with entry.blamed():
            sides = symbols.side(entry.fields[0]), symbols.side(entry.fields[1])
            law = read_law(symbols, entry.fields[2], sides[0], values.counted)
            used, made = (Counter(x for x in side if x not in symbols.fixed) for side in sides)
            rate = as_function(law.formula, varying)
            reactions.append(
                Reaction(
                    equation_text(used, made),
                    rate=None if law.is_mass_action else rate,
                    mass_action=rate if law.is_mass_action else None,
                    name=f"R{entry.key}",
                )
            )
        laws.setdefault(law, entry)
        changes_something |= used != made
    if not changes_something:
        raise JaxtaufeError(
            "It has no reactions that change a species, so there is nothing to run."
        )
    values.require_finite(key for law in laws for key in law.formula.names)
    _warn_of_underflow(laws, values, varying)

    # A group that has the name of a species is that species, and is reported as such.
    reported = {key: name(key) for key in symbols.names.values()} | symbols.groups
    outputs = {k: as_function(x, varying) for k, x in reported.items() if k not in values.counted}
    return Model(values.species(), reactions, values.parameters(), outputs=outputs)


def _warn_of_underflow(
    laws: Mapping[RateLaw, Entry], values: Values, varying: frozenset[str]
) -> None:
    present = {key: max(values.numbers[key], 1) for key in values.counted}
    start = values.numbers | present | {TIME: 0.0}
    for law, entry in laws.items():
        if leaves_float32(law.formula, start, varying):
            warn(
                f"The law of {entry.title} at line {entry.line} passes through numbers that are "
                "too small or too large for float32, so its rate may be wrong. Run with "
                "dtype='float64'."
            )
            return
