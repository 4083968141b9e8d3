"""BioNetGen's infix formulas as expressions."""

import math
import re
from collections.abc import Callable
from functools import partial

from ..._errors import JaxtaufeError
from ..formulas.expression import (
    MINUS_ONE,
    Expression,
    add,
    apply,
    divide,
    multiply,
    negate,
    number,
    power,
)
from ..formulas.limits import DEEPEST_NESTING, LARGEST_FORMULA, MOST_OPERANDS, too_deep, too_large
from .blocks import quote

# What a name stands for. It is given the depth reached, as a function goes on from there.
Resolver = Callable[[str, int], Expression]

_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[A-Za-z_]\w*)"
    r"|\*\*|&&|\|\||[<>=!~]=|\S",
    re.ASCII,
)
_RELATIONS = {"==": "eq", "!=": "ne", "~=": "ne", ">": "gt", ">=": "ge", "<": "lt", "<=": "le"}
_OR, _AND, _RELATION, _SUM, _PRODUCT, _POWER = range(6)
_BINDING = {"||": _OR, "&&": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_BINDING |= {"^": _POWER, "**": _POWER, **dict.fromkeys(_RELATIONS, _RELATION)}

_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OF_ONE: dict[str, Callable[..., Expression]] = {
    **{each: partial(apply, each) for each in ("abs", "ceil", "exp", "floor", "sqrt", *_CIRCULAR)},
    **{f"a{each}": partial(apply, f"arc{each}") for each in _CIRCULAR},
    "ln": partial(apply, "log"),
    "log2": lambda x: divide(apply("log", x), number(math.log(2))),
    "log10": lambda x: divide(apply("log", x), number(math.log(10))),
    # BioNetGen rounds a half up, and not to the even number.
    "rint": lambda x: apply("floor", add(x, number(0.5))),
}
# With the number of arguments, or None for any.
_FUNCTIONS: dict[str, tuple[int | None, Callable[..., Expression]]] = {
    **{each: (1, build) for each, build in _OF_ONE.items()},
    "if": (3, lambda test, then, otherwise: apply("piecewise", then, test, otherwise)),
    "min": (None, partial(apply, "minimum")),
    "max": (None, partial(apply, "maximum")),
    "sum": (None, add),
    "avg": (None, lambda *values: divide(add(*values), number(len(values)))),
}


def parse(text: str, resolve: Resolver, depth: int = 0) -> Expression:
    parser = _Parser(text, resolve)
    found = parser.formula(_OR, depth)
    parser.expect("")
    return found


class _Parser:
    def __init__(self, text: str, resolve: Resolver) -> None:
        self._text, self._resolve = text, resolve
        self._tokens = enumerate(_TOKEN.finditer(text))
        self._token = ""
        self._kind: str | None = None
        self._take()

    def formula(self, least: int, depth: int) -> Expression:
        """Read on while the operators bind at least as tightly as `least`."""
        if depth > DEEPEST_NESTING:
            raise too_deep("The formula")
        left = self._operand(depth)
        while (binding := _BINDING.get(self._token, -1)) >= least:
            signs, operands = [], [left]
            while _BINDING.get(self._token) == binding:
                signs.append(self._take())
                operands.append(self.formula(min(binding + 1, _POWER), depth + 1))
                _check_operands(operands)
            left = _combine(binding, signs, operands)
        return left

    def expect(self, token: str) -> None:
        if self._token != token:
            raise self._unexpected(repr(token) if token else "an operator")
        self._take()

    def _operand(self, depth: int) -> Expression:
        if self._kind is None and self._token not in ("(", "-", "+", "!", "~"):
            raise self._unexpected("a number or a name")
        kind, token = self._kind, self._take()
        if kind == "number":
            if math.isinf(float(token)):
                raise JaxtaufeError(f"The number {quote(token)} is too large to be finite.")
            return number(float(token))
        if kind == "name":
            if self._token == "(":
                self._take()
                if self._token != ")":
                    return self._call(token, depth + 1)
                self._take()
            return self._resolve(token, depth + 1)
        if token == "(":
            inside = self.formula(_OR, depth + 1)
            self.expect(")")
            return inside
        operand = self.formula(_POWER, depth + 1)
        if token in "!~":
            return apply("not", operand)
        return negate(operand) if token == "-" else operand

    def _call(self, function: str, depth: int) -> Expression:
        if function not in _FUNCTIONS:
            raise JaxtaufeError(
                f"The function {quote(function)} is not supported with arguments. These are: "
                f"{', '.join(sorted(_FUNCTIONS))}. A model in Python may use any other."
            )
        arguments = [self.formula(_OR, depth)]
        while self._token == ",":
            self._take()
            arguments.append(self.formula(_OR, depth))
            _check_operands(arguments)
        self.expect(")")
        needed, build = _FUNCTIONS[function]
        if needed not in (None, len(arguments)):
            raise JaxtaufeError(f"`{function}` takes {needed} argument(s), not {len(arguments)}.")
        return build(*arguments)

    def _take(self) -> str:
        taken = self._token
        count, match = next(self._tokens, (0, None))
        if count > 4 * LARGEST_FORMULA:
            raise too_large()
        self._token, self._kind = (match[0], match.lastgroup) if match else ("", None)
        return taken

    def _unexpected(self, wanted: str) -> JaxtaufeError:
        found = f"has {quote(self._token)}" if self._token else "ends"
        return JaxtaufeError(f"The formula {quote(self._text)} {found} where {wanted} should be.")


def _check_operands(operands: list[Expression]) -> None:
    if len(operands) > MOST_OPERANDS:
        raise JaxtaufeError(
            f"The formula has more than {MOST_OPERANDS} operands in one operation, which is the "
            "limit."
        )


def _combine(binding: int, signs: list[str], operands: list[Expression]) -> Expression:
    first, rest = operands[0], list(zip(signs, operands[1:], strict=True))
    if binding == _SUM:
        return add(first, *(negate(x) if sign == "-" else x for sign, x in rest))
    if binding == _PRODUCT:
        return multiply(first, *(power(x, MINUS_ONE) if sign == "/" else x for sign, x in rest))
    if binding in (_OR, _AND):
        return apply("or" if binding == _OR else "and", *operands)
    for sign, operand in rest:
        first = (
            apply(_RELATIONS[sign], first, operand) if sign in _RELATIONS else power(first, operand)
        )
    return first
