"""Sort an SBML model's quantities into counts, parameters and outputs, with their first values."""

import graphlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..._errors import JaxtaufeError, warn
from ..._model.formula import TIME
from ..formulas.evaluation import as_function, evaluate
from ..formulas.expression import ZERO, Expression, add, apply, linear_in, multiply, name, number
from ..formulas.limits import ABSURD_COUNT
from ..formulas.remedies import NeedsSizeError, some_names
from .symbols import Symbols

_NOTICEABLE_ROUNDING = 0.01
# A state that a solver saved may be this far below zero, in the file's units.
_DUST = 1e-12


class Quantities:
    """Make it after the laws and events are read, since they can add parameters."""

    def __init__(
        self, symbols: Symbols, assignments: Sequence[Mapping[str, Expression]], read: Iterable[str]
    ) -> None:
        """`read` names all that the laws and events read."""
        self._symbols = symbols
        ruled, self._starts = _formulas(symbols)
        self.values = {TIME: 0.0}
        """Of everything at time zero."""
        amounts = {}
        for key in _in_order(self._starts):
            self.values[key] = float(evaluate(self._starts[key], self.values))
            if key in symbols.species and not _is_fixed(symbols, key):
                amounts[key] = self.values[key]
                with symbols.within(f"species {key!r}", symbols.species[key]):
                    self._make_whole(key)
        self._warn_of_rounding(amounts)
        self.idle = self._idle({*read, *(key for each in ruled.values() for key in each.names)})
        """Parameters that are left out, since they have no finite value and nothing needs one."""

        unruled = [key for key in symbols.species if key not in symbols.rules]
        self.reacting = frozenset(amounts)
        self.counted = self.reacting | {
            key for key in unruled if key not in amounts and self._stays_whole(key, assignments)
        }
        """A boundary species that is not a whole number of molecules is a parameter instead."""
        self._reported = {key: name(key) for key in unruled if key not in self.counted}
        self.sums: dict[str, dict[str, int]] = {}
        """Species whose rule is a sum of counts, which makes them counts too."""
        for key, value in ruled.items():
            if key in symbols.species and (weights := self._weights(value)):
                self.sums[key] = weights
                self._starts[key] = add(*(multiply(number(w), name(k)) for k, w in weights.items()))
            else:
                self._reported[key] = value
        self.varying = self.counted | {TIME}

    def species(self) -> dict[str, Any]:
        keys = [key for key in self._symbols.species if key in self.counted or key in self.sums]
        return {key: self._spec(key) for key in keys}

    def parameters(self) -> dict[str, Any]:
        others = {*self.counted, *self.sums, *self.idle}
        return {key: self._spec(key) for key in self._starts if key not in others}

    def outputs(self) -> dict[str, Any]:
        return {key: as_function(value, self.varying) for key, value in self._reported.items()}

    def _spec(self, key: str) -> Any:
        start = self._starts[key]
        return as_function(start, frozenset()) if start.names else self.values[key]

    def _make_whole(self, key: str) -> None:
        symbols, amount = self._symbols, self.values[key]
        origin = ""
        if symbols.species[key].isSetInitialConcentration():
            origin = " (its concentration times the size of its compartment)"
        cause = (
            f"Its initial amount{origin} is {amount:.12g} molecules, but must be a whole number "
            "from 0 to 2**53."
        )
        if not -_DUST * symbols.scales[key] < amount < math.inf:
            raise JaxtaufeError(cause)
        if symbols.system_size is None and symbols.is_scaled(key) and amount > ABSURD_COUNT:
            raise NeedsSizeError(
                f"Its substance unit is a multiple of the mole, so its initial amount of "
                f"{amount / symbols.scales[key]:.6g} is {amount:.3g} molecules, which is not a "
                "count that can be simulated."
            )
        # Without a system size, less than half a molecule shows that the units are not as declared.
        least = -0.5 if symbols.system_size else math.nextafter(0.5, 1)
        if symbols.is_scaled(key) and least <= amount <= 2**53:
            self._starts[key] = apply("rint", self._starts[key])
        elif not _is_count(amount):
            raise NeedsSizeError(cause)
        self.values[key] = float(round(amount))

    def _warn_of_rounding(self, amounts: Mapping[str, float]) -> None:
        changes = {key: abs(round(each) / each - 1) for key, each in amounts.items() if each}
        moved = [key for key in changes if changes[key] > _NOTICEABLE_ROUNDING]
        if not moved:
            return
        worst, *others = sorted(moved, key=lambda key: -changes[key])
        also = f" Rounding also moves {some_names(others)} by more than 1%." if others else ""
        remedy = " A larger system size rounds less." if self._symbols.system_size else ""
        warn(
            f"The initial amount of {worst!r} comes to {amounts[worst]:.4g} molecules, and was "
            f"rounded to {round(amounts[worst])}.{also}{remedy}"
        )

    def _idle(self, read: set[str]) -> frozenset[str]:
        order, needed, idle = _in_order(self._starts), read | set(self._symbols.species), set[str]()
        for key in reversed(order):
            if key in needed:
                needed |= self._starts[key].names
        for key in order:
            if math.isfinite(self.values[key]) and idle.isdisjoint(self._starts[key].names):
                continue
            if key in needed:
                raise JaxtaufeError(
                    f"The value of {key!r} is {self.values[key]}, and the model uses it. Only a "
                    "value that nothing reads may be infinite or not a number."
                )
            idle.add(key)
        return frozenset(idle)

    def _stays_whole(self, key: str, assignments: Sequence[Mapping[str, Expression]]) -> bool:
        later = [values[key] for values in assignments if key in values]
        if self._symbols.is_scaled(key) or any(value.names for value in later):
            return False
        amounts = [self.values[key], *(float(evaluate(value, {})) for value in later)]
        return all(_is_count(amount) and amount < 2**31 - 2**24 for amount in amounts)

    def _weights(self, value: Expression) -> dict[str, int] | None:
        if not value.names.isdisjoint(self._symbols.assigned):
            return None
        weights = {}
        for key in sorted(value.names & self.counted):
            line = linear_in(value, key)
            if (
                line is None
                or line[0].names
                or not _is_count(weight := float(evaluate(line[0], {})))
            ):
                return None
            weights[key], value = round(weight), line[1]
        return weights if value is ZERO and max(weights.values(), default=0) <= 1000 else None


def initial_amounts(symbols: Symbols) -> list[float]:
    """Those of the species that react. If all are zero, those of a concentration of 1."""
    # A unit is read first, since it may give a compartment its default size.
    units = {key: symbols.unit(key) for key in symbols.species if not _is_fixed(symbols, key)}
    _, starts = _formulas(symbols)
    values = {TIME: 0.0}
    for key in _in_order(starts):
        values[key] = float(evaluate(starts[key], values))
    amounts = [values[key] for key in units if key in starts]
    return amounts if any(amounts) else [float(evaluate(unit, values)) for unit in units.values()]


def _formulas(symbols: Symbols) -> tuple[dict[str, Expression], dict[str, Expression]]:
    """The quantities that a rule gives, and the first values of the others."""
    keys = [*symbols.compartments, *symbols.parameters, *symbols.species]
    ruled, starts = {}, {}
    # The first pass reads every formula, which may give a compartment its default size.
    for key in keys:
        if key in symbols.rules:
            with symbols.within(f"the rule for {key!r}", symbols.rules[key]):
                ruled[key] = multiply(symbols.value(key), symbols.unit(key))
        else:
            symbols.start(key)
    for key in keys:
        start = None if key in ruled else symbols.start(key)
        if start is not None and not symbols.is_placeholder(key):
            starts[key] = start
    return ruled, starts | {key: number(value) for key, value in symbols.local_values.items()}


def _in_order(starts: Mapping[str, Expression]) -> list[str]:
    graph = {key: sorted(start.names - {TIME}) for key, start in starts.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise JaxtaufeError(
            f"The initial values of {' → '.join(error.args[1])} are defined in a circle, which "
            "SBML forbids."
        ) from None


def _is_fixed(symbols: Symbols, key: str) -> bool:
    species = symbols.species[key]
    return species.getBoundaryCondition() or species.getConstant()


def _is_count(amount: float) -> bool:
    """Rounding dust is forgiven, but a tiny amount is more likely in moles than it is zero."""
    if not 0 <= amount <= 2**53:
        return False
    return math.isclose(amount, round(amount), rel_tol=1e-12) and abs(amount - round(amount)) < 1e-3
