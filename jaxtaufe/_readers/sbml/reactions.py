"""SBML's reactions as one-way reactions between whole numbers of molecules."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

from ..._errors import JaxtaufeError, warn
from ..._model.reaction import Reaction, equation_text
from ..formulas.evaluation import as_function, evaluate, leaves_float32
from ..formulas.expression import (
    ZERO,
    Expression,
    add,
    apply,
    factors,
    from_factors,
    multiply,
    name,
    negate,
    number,
)
from ..formulas.limits import ABSURD_RATE
from ..formulas.remedies import ANOTHER_SIMULATOR, NeedsSizeError, some_names
from .directions import LawExaminer, UnsplitError
from .symbols import Symbols

if TYPE_CHECKING:
    import libsbml

_HIGHEST_MASS_ACTION = 8
_LARGEST_BATCH = 1000
_NO_BATCH = (
    f"No {_LARGEST_BATCH} events or fewer add up to whole numbers, so this model needs a solver of "
    "differential equations."
)
# What may be wrong with the noise of a reaction. Each is said once, for all that it concerns.
_DOUBTS = {
    "batched": "A stoichiometry is fractional, so each event does several of the file's at once. "
    "The mean follows the file, but the noise is larger than that of single molecules.",
    "irreversible": "It is marked irreversible, but its law is the difference of a forward and a "
    "backward rate. It runs forward at the net rate, which loses the noise of the two directions. "
    "With a system size it is split. One of 1 keeps amounts that are molecules as they are.",
    "ambiguous": "It is marked reversible and has a law like k·(N − X), which was split into two "
    "opposed reactions. If it is one reaction that levels off, the mean is right but the noise is "
    "too large.",
    "net": "Its law can be negative, but is not a forward rate less a backward one. It runs at "
    "the net rate, in the direction of its sign. The mean follows the file, but the noise may be "
    "too small.",
}


class OneWayReaction(NamedTuple):
    """A reaction of the file, or one direction of it, without its boundary species."""

    name: str
    reactants: Mapping[str, int]
    products: Mapping[str, int]
    law: Expression
    """In the file's units."""
    scale: float
    """The events in one of those units."""
    doubts: tuple[str, ...] = ()

    @property
    def rate(self) -> Expression:
        """In events per unit time, with each reactant's count as a factor if the law has it so."""
        powers = factors(multiply(number(self.scale), self.law))
        return multiply(
            *(
                base.operands[0] if self._is_grouped_reactant(base, n) else from_factors({base: n})
                for base, n in powers.items()
            )
        )

    def _is_grouped_reactant(self, base: Expression, exponent: int) -> bool:
        is_group = base.operation == "sum" and len(base.operands) == 1
        return is_group and exponent == 1 and not base.names.isdisjoint(self.reactants)

    def both_ways(self, forward: Expression, backward: Expression) -> list["OneWayReaction"]:
        reverse = OneWayReaction(
            f"{self.name}_reverse", self.products, self.reactants, backward, self.scale
        )
        return [self._replace(law=forward), reverse]

    def doubting(self, doubt: str) -> "OneWayReaction":
        return self._replace(doubts=(*self.doubts, doubt))

    @property
    def change(self) -> dict[str, int]:
        net = Counter(self.products)
        net.subtract(self.reactants)
        return {key: n for key, n in net.items() if n}


def read_step(symbols: Symbols, reaction: "libsbml.Reaction") -> OneWayReaction:
    if reaction.isSetFast() and reaction.getFast():
        raise JaxtaufeError(
            "It is marked `fast`, which asks for an instant equilibrium and is not supported. "
            + ANOTHER_SIMULATOR
        )
    reactants = _side(symbols, reaction.getListOfReactants())
    products = _side(symbols, reaction.getListOfProducts())
    scales = {symbols.scales[key] for key in (*reactants, *products)}
    if len(scales) > 1:
        raise NeedsSizeError(
            "Its species have different substance units, so one event would not move whole "
            "molecules."
        )
    batch = math.lcm(*(n.denominator for side in (reactants, products) for n in side.values()))
    if batch > 1:
        key, amount = next((k, n) for k, n in (*reactants.items(), *products.items()) if n % 1)
        if batch > _LARGEST_BATCH:
            raise JaxtaufeError(f"{_fractional(key, float(amount))} {_NO_BATCH}")
        if symbols.system_size is None:
            raise NeedsSizeError(_fractional(key, float(amount)))
    return OneWayReaction(
        reaction.getId(),
        {key: int(n * batch) for key, n in reactants.items()},
        {key: int(n * batch) for key, n in products.items()},
        symbols.law(reaction),
        max(scales, default=0) / batch,
        ("batched",) if batch > 1 else (),
    )


def one_way(
    step: OneWayReaction,
    is_reversible: bool,
    examiner: LawExaminer,
    others: Iterable[OneWayReaction],
) -> list[OneWayReaction]:
    """`step`, or its two directions. `others` are all the reactions of the file.

    Rate equations heed no mark: a reaction runs backward wherever its law is negative.
    """
    if not step.reactants and not step.products:
        return [step]
    split, as_rate_equations = None, examiner.as_rate_equations
    if is_reversible or examiner.looks_reversible(step.law, step.reactants, step.products):
        if not is_reversible and not as_rate_equations:
            return [step.doubting("irreversible")]
        try:
            split = examiner.directions(step.law, step.reactants, step.products)
        except UnsplitError as error:
            if not as_rate_equations:
                raise NeedsSizeError(str(error), step.scale) from None
    if split is None:
        if not as_rate_equations or not examiner.can_be_negative(step.law, step.reactants):
            return [step]
        parts = (apply("maximum", law, ZERO) for law in (step.law, negate(step.law)))
        return (step.doubting("net") if is_reversible else step).both_ways(*parts)
    if split.is_ambiguous:
        # A gene that another reaction switches off again would be miscounted if this were split.
        undoing = {key: -n for key, n in step.change.items()}
        gained = [key for key, n in step.change.items() if n == 1]
        if any(each.change == undoing for each in others) and examiner.fills_sites(
            step.law, gained
        ):
            return [step]
        step = step.doubting("ambiguous")
    return step.both_ways(split.forward, split.backward)


def without_idle_catalysts(
    step: OneWayReaction, examiner: LawExaminer
) -> tuple[OneWayReaction, list[str]]:
    """Rate equations wait for no reactant. This also names those that could run out."""
    unneeded = examiner.unneeded(step.law, step.reactants)
    both = Counter({key: min(step.reactants[key], step.products.get(key, 0)) for key in unneeded})
    reactants, products = (dict(Counter(side) - both) for side in (step.reactants, step.products))
    return step._replace(reactants=reactants, products=products), [
        key for key in unneeded if key in reactants
    ]


def warn_of_shortage(names: Sequence[str]) -> None:
    if names:
        warn(
            f"Reactions use up {some_names(names)} at rates that do not fall to zero with them. "
            "They stop at a count of zero, where the file's rate equations would go on below it. "
            "If such a species only stands for a source, give it a large initial count."
        )


def check_pace(step: OneWayReaction, values: Mapping[str, float]) -> None:
    if step.scale > 1 and (rate := float(evaluate(step.law, values)) * step.scale) > ABSURD_RATE:
        raise NeedsSizeError(f"Its rate is in moles, and comes to {rate:.3g} events per unit time.")


def warn_of_doubts(steps: Sequence[OneWayReaction]) -> None:
    for doubt, text in _DOUBTS.items():
        if names := [step.name for step in steps if doubt in step.doubts]:
            others = f" The same holds for {some_names(names[1:])}." if names[1:] else ""
            warn(f"In reaction {names[0]!r}: {text}{others}")


def warn_of_underflow(
    steps: Iterable[OneWayReaction], values: Mapping[str, float], varying: frozenset[str]
) -> None:
    """Powers of molar concentrations can be too small for float32, which would make them zero."""
    for step in steps:
        if step.scale != 1 and leaves_float32(step.rate, values, varying):
            warn(
                f"The law of reaction {step.name!r} passes through numbers that are too small or "
                "too large for float32, as high powers of molar concentrations do, so its rate "
                "would be wrong. Run with dtype='float64'."
            )
            return


def build_reaction(
    step: OneWayReaction, sums: Mapping[str, Mapping[str, int]], varying: frozenset[str]
) -> Reaction:
    """Each species in `sums` takes part so that it stays that weighted sum of other species."""
    reactants, products = dict(step.reactants), dict(step.products)
    for key, weights in sums.items():
        change = sum(
            weight * (step.products.get(part, 0) - step.reactants.get(part, 0))
            for part, weight in weights.items()
        )
        if change:
            (products if change > 0 else reactants)[key] = abs(change)
    equation, rate = equation_text(reactants, products), step.rate
    constant = _mass_action_constant(rate, reactants)
    if constant is None:
        return Reaction(equation, rate=as_function(rate, varying), name=step.name)
    return Reaction(equation, mass_action=as_function(constant, varying), name=step.name)


def _mass_action_constant(rate: Expression, reactants: Mapping[str, int]) -> Expression | None:
    """What is left of the rate without the reactants' falling factorials, if it has them."""
    if sum(reactants.values()) > _HIGHEST_MASS_ACTION:
        return None
    powers = factors(rate)
    for key, needed in reactants.items():
        for taken in range(needed):
            if powers.pop(add(name(key), number(-taken)), 0) != 1:
                return None
    constant = from_factors(powers)
    return constant if constant.names.isdisjoint(reactants) else None


def _side(symbols: Symbols, references: "libsbml.ListOfSpeciesReferences") -> dict[str, Fraction]:
    amounts: dict[str, Fraction] = {}
    for reference in references:
        key = reference.getSpecies()
        if key not in symbols.species:
            raise JaxtaufeError(f"It names the species {key!r}, which the model does not declare.")
        species = symbols.species[key]
        if species.getBoundaryCondition() or species.getConstant():
            continue
        if key in symbols.rules:
            raise JaxtaufeError(
                f"Species {key!r} is changed both by this reaction and by a rule, which SBML "
                "forbids."
            )
        if species.isSetConversionFactor() or symbols.model.isSetConversionFactor():
            raise JaxtaufeError(
                f"Species {key!r} has a conversion factor, which is not supported, since an event "
                f"moves whole molecules. {ANOTHER_SIMULATOR}"
            )
        amount = symbols.stoichiometry(reference)
        if not 0 <= amount < math.inf:
            raise JaxtaufeError(
                f"It has a stoichiometry of {amount:g} for {key!r}, which is negative or no "
                "number of molecules."
            )
        ratio = Fraction(amount).limit_denominator(_LARGEST_BATCH)
        if not math.isclose(amount, ratio, rel_tol=1e-12):
            raise JaxtaufeError(f"{_fractional(key, amount)} {_NO_BATCH}")
        amounts[key] = amounts.get(key, 0) + ratio
    return {key: n for key, n in amounts.items() if n}


def _fractional(key: str, amount: float) -> str:
    return (
        f"It has a fractional stoichiometry of {amount:g} for {key!r}, but an event moves whole "
        "molecules."
    )
