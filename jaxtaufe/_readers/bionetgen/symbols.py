"""What each name and species number of a network stands for, in terms of counts and parameters."""

import math
import re
from collections import defaultdict

from ..._errors import JaxtaufeError, unknown_name
from ..._model.formula import TIME
from ..formulas.expression import Expression, add, divide, multiply, name, number
from .blocks import Blocks, Entry, quote
from .formulas import parse
from .names import is_fixed, species_names

_BUILT_IN = {"time": name(TIME), "_pi": number(math.pi), "_e": number(math.e)}
_MEMBER = re.compile(r"(?:(\d{1,9}(?:\.\d*)?) ?\* ?)?(\d{1,9})", re.ASCII)


class NetSymbols:
    def __init__(self, blocks: Blocks, size: float) -> None:
        self.blocks = blocks
        self.size = number(size)
        """The molecules in one unit of the file's amounts."""
        members = {key: self._members(entry) for key, entry in blocks.groups.items()}
        graphs = {key: entry.fields[0] for key, entry in blocks.species.items()}
        own = {key: min(each) for key, each in members.items() if list(each.values()) == [1]}
        self.names = species_names(graphs, {*blocks.parameters, *blocks.groups}, own)
        """Of the species, by their numbers."""
        self.fixed = frozenset(self.names[key] for key in graphs if is_fixed(graphs[key]))
        self.groups = {
            key: add(*(multiply(number(n), name(self.names[one])) for one, n in each.items()))
            for key, each in members.items()
        }
        """In molecules."""
        self._functions: dict[str, Expression] = {}
        self._resolving: list[str] = []

    def read(self, text: str) -> Expression:
        return parse(text, self._value)

    def side(self, text: str) -> list[str]:
        """The species in a list such as "1,1,4", in its order. The number 0 is nothing."""
        return [self.names[self._listed(each)] for each in text.split(",") if int(each)]

    def amount(self, molecules: Expression) -> Expression:
        """In the file's units."""
        return divide(molecules, self.size)

    def _listed(self, text: str) -> str:
        key = str(int(text))
        if key not in self.blocks.species:
            raise JaxtaufeError(f"It names species {key}, which the file does not list.")
        return key

    def _members(self, group: Entry) -> dict[str, float]:
        weights: dict[str, float] = defaultdict(float)
        with group.blamed():
            for text in group.fields[0].split(",") if group.fields[0] else ():
                match = _MEMBER.fullmatch(text.strip())
                if match is None:
                    raise JaxtaufeError(
                        f"{quote(text)} is not the number of a species, with or without a weight, "
                        "as in '1,2*3'."
                    )
                weights[self._listed(match[2])] += float(match[1] or 1)
        return weights

    def _value(self, key: str, depth: int) -> Expression:
        if key in self.blocks.parameters:
            return name(key)
        if key in self.groups:
            return self.amount(self.groups[key])
        if key in self.blocks.functions:
            return self._function(self.blocks.functions[key], depth)
        if key in _BUILT_IN:
            return _BUILT_IN[key]
        known = [*self.blocks.parameters, *self.groups, *self.blocks.functions]
        raise unknown_name("name", key[:100], known)

    def _function(self, entry: Entry, depth: int) -> Expression:
        """Only what a rate reads is parsed, since the rest is there to be printed."""
        key, (arguments, text) = entry.key, entry.fields
        if key in self._resolving:
            circle = " → ".join([*self._resolving[self._resolving.index(key) :], key])
            raise JaxtaufeError(f"The functions {circle} are defined in a circle.")
        if arguments.strip():
            raise JaxtaufeError(
                f"The function {key!r} takes arguments, which only a rule can give. BioNetGen's "
                "`generate_network` writes it out for each reaction."
            )
        if key not in self._functions:
            self._resolving.append(key)
            with entry.blamed():
                self._functions[key] = parse(text, self._value, depth)
            self._resolving.pop()
        return self._functions[key]
