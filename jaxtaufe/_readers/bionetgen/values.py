"""A network's parameters and initial counts."""

import graphlib
import math
from collections.abc import Iterable
from typing import Any, NoReturn

from ..._errors import JaxtaufeError, warn
from ..formulas.evaluation import as_function, evaluate
from ..formulas.expression import Expression, apply, multiply
from ..formulas.limits import ABSURD_COUNT
from ..formulas.remedies import size_advice, some_names, suggested_size
from .symbols import NetSymbols

_NOTICEABLE_ROUNDING = 0.01


class Values:
    def __init__(self, symbols: NetSymbols, has_size: bool) -> None:
        self._symbols = symbols
        species = {symbols.names[key]: entry for key, entry in symbols.blocks.species.items()}
        self._entries = symbols.blocks.parameters | species
        self._starts = {key: self._start(key) for key in self._entries}
        self.numbers: dict[str, float] = {}
        """Of the parameters, and of the species in molecules."""
        for key in self._in_order():
            self.numbers[key] = float(evaluate(self._starts[key], self.numbers))
        self.require_finite(species)
        self.counted = frozenset(
            key
            for key in species
            if key not in symbols.fixed or (not has_size and self._is_small_count(key))
        )
        """A fixed species that is not a whole number of molecules is a parameter instead."""
        self._make_whole([key for key in species if key not in symbols.fixed], has_size)

    def species(self) -> dict[str, Any]:
        return {key: self._spec(key) for key in self._starts if key in self.counted}

    def parameters(self) -> dict[str, Any]:
        """Without those that are infinite or undefined, which nothing reads."""
        kept: set[str] = set()
        for key, value in self.numbers.items():
            if key not in self.counted and math.isfinite(value) and self._starts[key].names <= kept:
                kept.add(key)
        return {key: self._spec(key) for key in self._starts if key in kept}

    def require_finite(self, keys: Iterable[str]) -> None:
        """Of these values, and of all that they follow."""
        waiting = sorted(set(keys) & set(self._entries))
        seen = set(waiting)
        while waiting:
            key = waiting.pop()
            is_amount = self._entries[key].kind == "species"
            if not math.isfinite(value := self.numbers[key]) or (is_amount and value < 0):
                with self._entries[key].blamed():
                    wanted = "a finite amount of at least 0" if is_amount else "a finite number"
                    raise JaxtaufeError(f"It comes to {value:g}, but the model needs {wanted}.")
            waiting += sorted(self._starts[key].names - seen)
            seen |= self._starts[key].names

    def _start(self, key: str) -> Expression:
        entry = self._entries[key]
        with entry.blamed():
            start = self._symbols.read(entry.fields[-1])
            if any(each not in self._symbols.blocks.parameters for each in start.names):
                raise JaxtaufeError(
                    "It reads a group or the time, which only a function or a rate may do."
                )
            return multiply(start, self._symbols.size) if entry.kind == "species" else start

    def _spec(self, key: str) -> Any:
        start = self._starts[key]
        return as_function(start, frozenset()) if start.names else self.numbers[key]

    def _in_order(self) -> list[str]:
        graph = {key: sorted(start.names) for key, start in self._starts.items()}
        try:
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            with self._entries[error.args[1][0]].blamed():
                raise JaxtaufeError(
                    f"The parameters {' → '.join(error.args[1])} are defined in a circle."
                ) from None

    def _is_small_count(self, key: str) -> bool:
        return _is_whole(self.numbers[key]) and self.numbers[key] < 2**31 - 2**24

    def _make_whole(self, keys: list[str], has_size: bool) -> None:
        amounts = {key: self.numbers[key] for key in keys}
        errors = {key: abs(round(x) / x - 1) for key, x in amounts.items() if not _is_whole(x)}
        worst = max(errors, key=errors.__getitem__, default=None)
        moved = [key for key in errors if errors[key] > _NOTICEABLE_ROUNDING]
        size = self._symbols.size.detail
        advice = size_advice(suggested_size(amount / size for amount in amounts.values()))
        for key, amount in amounts.items():
            if amount > (2**53 if has_size else ABSURD_COUNT):
                self._refuse(key, f"which is too many to count. {advice}")
        if worst and moved and not has_size:
            self._refuse(
                worst,
                f"which is not a whole number. {advice} A size of 1 only rounds the amounts, as "
                "BioNetGen does.",
            )
        if worst and (moved or not has_size):
            others = [key for key in moved if key != worst]
            also = f" Rounding also moves {some_names(others)} by more than 1%." if others else ""
            remedy = "A larger system size rounds less."
            if not has_size:
                remedy = "If the amounts are not molecules, give system_size (--system-size)."
            warn(
                f"The initial amount of {worst!r} comes to {amounts[worst]:.6g} molecules, and was "
                f"rounded to {round(amounts[worst])}.{also} {remedy}"
            )
        for key, amount in amounts.items():
            self.numbers[key] = float(round(amount))
            if has_size or errors:
                self._starts[key] = apply("rint", self._starts[key])

    def _refuse(self, key: str, reason: str) -> NoReturn:
        with self._entries[key].blamed():
            raise JaxtaufeError(
                f"Its initial amount is {self.numbers[key]:.6g} molecules, {reason}"
            )


def _is_whole(amount: float) -> bool:
    """Rounding dust is forgiven, but a tiny amount is more likely in moles than it is zero."""
    return math.isclose(amount, round(amount), rel_tol=1e-12) and abs(amount - round(amount)) < 1e-3
