"""A reversible kinetic law as the rates of its two directions.

The net rate gives the right mean, but loses the noise of the two directions: kf·A − kr·B would
stand still at equilibrium. The mark "reversible" proves nothing, since Antimony sets it on every
`->`. So a law is tried on many states, and is split only if it can turn negative.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..._errors import JaxtaufeError
from ..._model.formula import TIME
from ..formulas.evaluation import evaluate
from ..formulas.expression import (
    MINUS_ONE,
    ZERO,
    Expression,
    add,
    apply,
    factors,
    from_factors,
    is_negated,
    multiply,
    negate,
    subexpressions,
)

_TRIALS = 600
_LARGEST_TRIED = (3, 30, 1000, 1e6, 1e15)
_MOST_SITES = 8
# Operations that give no negative value if their operands have none.
_KEEP_SIGN = {"name", "sum", "product", "power", "sqrt", "exp", "abs", "minimum", "maximum"}


class UnsplitError(JaxtaufeError):
    """A law can be negative, and is not the difference of two rates."""


class Directions(NamedTuple):
    forward: Expression
    backward: Expression
    is_ambiguous: bool
    """Whether it has the form k·(N − X), which may as well be one direction that levels off."""


class LawExaminer:
    def __init__(
        self,
        values: Mapping[str, float],
        counted: Iterable[str],
        species: Iterable[str],
        as_rate_equations: bool,
    ) -> None:
        """`counted` are the species that reactions change, and `species` all of them."""
        self._values, self._counted, self._species = values, frozenset(counted), frozenset(species)
        self.as_rate_equations = as_rate_equations
        self._typical = float(np.median([values[x] for x in self._counted if values[x]] or [1000]))

    def directions(
        self, law: Expression, reactants: Mapping[str, int], products: Mapping[str, int]
    ) -> Directions | None:
        """The two directions, or None if the law only runs forward."""
        if all(_keeps_sign(node) for node in subexpressions(law)):
            return None
        states = self._states(law.names | {*reactants, *products})
        is_negative = self._is_negative(law, states)
        if not is_negative.any():
            return None
        split = self._split(law, reactants, products, states)
        if split is not None:
            return split
        for name, needed in reactants.items():
            is_negative = is_negative & (states[name] >= needed)
        if not is_negative.any():
            return None
        trial = np.flatnonzero(is_negative)[0]
        example = ", ".join(
            f"{'t' if name == TIME else name}={states[name][trial]:.6g}"
            for name in sorted(law.names & {*self._species, TIME})
        )
        raise UnsplitError(
            f"It is marked reversible, and its law can be negative{example and f' (at {example})'}"
            ", but cannot be split safely into a forward rate that needs the reactants and a "
            "backward rate that needs the products."
        )

    def can_be_negative(self, law: Expression, reactants: Mapping[str, int]) -> bool:
        """Whether it is, in some state with the reactants there."""
        has_negative_value = any(self._values[name] < 0 for name in law.names)
        if not has_negative_value and all(map(_keeps_sign, subexpressions(law))):
            return False
        states = self._states(law.names | set(reactants))
        is_negative = self._is_negative(law, states)
        for name, needed in reactants.items():
            is_negative = is_negative & (states[name] >= needed)
        return bool(is_negative.any())

    def unneeded(self, law: Expression, reactants: Iterable[str]) -> list[str]:
        """The reactants without which it is still positive."""
        states = self._states(law.names)
        return [
            name
            for name in reactants
            if (evaluate(law, {**states, name: np.zeros(_TRIALS)}) > 0).any()
        ]

    def looks_reversible(
        self, law: Expression, reactants: Mapping[str, int], products: Mapping[str, int]
    ) -> bool:
        """Whether a law that is marked irreversible has the form kf·A − kr·B all the same."""
        if not reactants or not products:
            return False
        try:
            split = self.directions(law, reactants, products)
        except UnsplitError:
            return False
        return split is not None and not split.is_ambiguous

    def fills_sites(self, law: Expression, gained: Iterable[str]) -> bool:
        """Whether it stops at a few molecules of one product, as k·(1 − G) does for a gene."""
        states = self._states(law.names)
        return any(
            not evaluate(law, {**states, name: np.full(_TRIALS, sites)}).any()
            for name in law.names.intersection(gained)
            for sites in range(max(int(self._values[name]), 1), _MOST_SITES + 1)
        )

    def _split(
        self,
        law: Expression,
        reactants: Mapping[str, int],
        products: Mapping[str, int],
        states: Mapping[str, np.ndarray],
    ) -> Directions | None:
        forward, backward = self._signed_parts(law, states)
        for part, needs, gives in (forward, reactants, products), (backward, products, reactants):
            if part is ZERO or self._is_negative(part, states).any():
                return None
            for name, needed in needs.items():
                without = evaluate(part, {**states, name: np.zeros(_TRIALS)})
                if needed > gives.get(name, 0) and (without > 0).any():
                    return None
        consumed = {name for name, n in reactants.items() if n > products.get(name, 0)}
        is_ambiguous = any(
            exponent > 0
            and base.operation == "sum"
            and any(term.names.isdisjoint(self._species) for term in base.operands)
            and self._is_negative(base, states).any()
            and not (base.names & consumed and base.names & (set(products) - consumed))
            for base, exponent in factors(law).items()
            if base is not law
        )
        return Directions(forward, backward, is_ambiguous)

    def _signed_parts(
        self, law: Expression, states: Mapping[str, np.ndarray]
    ) -> tuple[Expression, Expression]:
        """Two expressions whose difference is `law`. A product has one factor opened."""
        if not self._is_negative(law, states).any():
            return law, ZERO
        if law.operation == "sum":
            parts = [self._signed_parts(term, states) for term in law.operands]
            return add(*(gain for gain, _ in parts)), add(*(loss for _, loss in parts))
        if is_negated(law):
            gain, loss = self._signed_parts(negate(law), states)
            return loss, gain
        if law.operation == "piecewise":
            gains, losses = list(law.operands), list(law.operands)
            for i in range(0, len(gains), 2):
                gains[i], losses[i] = self._signed_parts(gains[i], states)
            return apply("piecewise", *gains), apply("piecewise", *losses)
        if law.operation == "product":
            powers = factors(law)
            for base in [base for base, exponent in powers.items() if exponent == 1]:
                rest = from_factors({**powers, base: 0})
                if not self._is_negative(rest, states).any():
                    gain, loss = self._signed_parts(base, states)
                    return multiply(rest, gain), multiply(rest, loss)
        return law, ZERO

    def _states(self, names: frozenset[str]) -> dict[str, np.ndarray]:
        """Counts of many sizes, the small ones first. A parameter that is zero may not stay so."""
        generator = np.random.default_rng(0)
        sizes = np.repeat(_LARGEST_TRIED, _TRIALS // len(_LARGEST_TRIED))
        states = {}
        for name in sorted(names):
            spread = (sizes + 2) ** generator.random(_TRIALS) - 1
            if name in self._counted:
                if self.as_rate_equations:
                    # Counts are large there, and a law may turn negative only near real ones.
                    widths = np.geomspace(0.1, 5, _TRIALS // 2)
                    spread[1::2] = (self._values[name] or self._typical) * generator.lognormal(
                        0, widths
                    )
                states[name] = np.floor(spread)
            elif name == TIME:
                states[name] = spread
            else:
                states[name] = np.full(_TRIALS, self._values[name] or 0.5)
        return states

    def _is_negative(self, law: Expression, states: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.broadcast_to(evaluate(law, states) < 0, _TRIALS)


def _keeps_sign(node: Expression) -> bool:
    if node.operation == "number":
        return node is not MINUS_ONE and node.detail >= 0
    return node.operation in _KEEP_SIGN
