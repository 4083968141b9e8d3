"""BioNetGen's rate laws, with the meaning that its own stochastic simulator gives them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..._errors import JaxtaufeError
from ..formulas.expression import (
    ONE,
    Expression,
    add,
    apply,
    divide,
    multiply,
    name,
    number,
    power,
    subtract,
)
from .symbols import NetSymbols

# A statistical factor, the kind of law, and its constants, as in "2*Sat kcat Km".
_NAMED_LAW = re.compile(r"(?:(\S+) ?\* ?)?(Ele|Sat|MM|Hill) ([\w.].*)")
_MOST_REACTANTS = 32
_TWO = number(2)


class RateLaw(NamedTuple):
    formula: Expression
    """In events per unit time."""
    is_mass_action: bool
    """Whether the formula leaves out the falling factorials of the reactants that are not fixed."""


def read_law(
    symbols: NetSymbols, text: str, reactants: Sequence[str], counted: Collection[str]
) -> RateLaw:
    """`counted` are the species that are whole numbers of molecules."""
    if len(reactants) > _MOST_REACTANTS:
        raise JaxtaufeError(f"It has more than {_MOST_REACTANTS} reactants, which is the limit.")
    named = _NAMED_LAW.fullmatch(text)
    factor, kind, texts = (named[1], named[2], named[3].split()) if named else ("", "Ele", [text])
    constants = [symbols.read(each) for each in texts]
    _check_shape(kind, len(constants), len(reactants))
    amounts = [symbols.amount(name(key)) for key in reactants]
    # The second of two identical reactants is chosen from one molecule fewer.
    choices, taken = [], Counter[str]()
    for key in reactants:
        choices.append(symbols.amount(add(name(key), number(-taken[key]))))
        taken[key] += key in counted

    if kind == "Ele":
        # The reaction itself supplies the counts of the reactants that it uses up.
        pairs = zip(reactants, choices, strict=True)
        parts = [each if key in symbols.fixed else symbols.amount(ONE) for key, each in pairs]
    elif kind == "Sat":
        # With no constant of saturation, the rate is of order zero.
        parts = choices if constants[1:] else []
        parts += [divide(ONE, add(*pair)) for pair in zip(constants[1:], amounts, strict=False)]
    elif kind == "Hill":
        # As a power of a ratio, since xⁿ and Kⁿ themselves soon leave the range of float32.
        ratio = apply("power", divide(constants[1], amounts[0]), constants[2])
        parts = [divide(ONE, add(ONE, ratio)), *choices[1:]]
    else:
        parts = [_bound(amounts[0], add(*amounts[1:]), constants[1])]
    scale = multiply(symbols.size, symbols.read(factor) if factor else ONE)
    return RateLaw(multiply(scale, constants[0], *parts), kind == "Ele")


def _check_shape(kind: str, constants: int, reactants: int) -> None:
    fits, needs = {
        "Ele": (constants == 1, "one constant"),
        "Sat": (constants <= reactants + 1, "a rate and at most one constant for each reactant"),
        "MM": (constants == 2 and reactants >= 2, "two constants, a substrate and an enzyme"),
        "Hill": (constants == 3 and reactants >= 1, "three constants and a reactant"),
    }[kind]
    if not fits:
        raise JaxtaufeError(
            f"The law {kind} needs {needs}, but has {constants} constant(s) and {reactants} "
            "reactant(s)."
        )


def _bound(substrate: Expression, enzyme: Expression, constant: Expression) -> Expression:
    """The complex C in (S − C)(E − C) = K·C, in a form that subtracts no near-equal numbers."""
    both = add(substrate, enzyme)
    gap = power(subtract(substrate, enzyme), _TWO)
    root = apply("sqrt", add(gap, multiply(constant, add(constant, multiply(_TWO, both)))))
    return divide(multiply(_TWO, substrate, enzyme), add(both, constant, root))
