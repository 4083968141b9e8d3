"""libSBML's math trees as expressions, with function definitions written out."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from ..._errors import JaxtaufeError, unknown_name
from ..._model.formula import TIME
from ..formulas.expression import (
    ONE,
    ZERO,
    Expression,
    add,
    apply,
    divide,
    multiply,
    name,
    negate,
    number,
    power,
    subtract,
)
from ..formulas.limits import DEEPEST_NESTING, LARGEST_FORMULA, too_deep, too_large
from ..formulas.remedies import ANOTHER_SIMULATOR
from .document import import_libsbml

if TYPE_CHECKING:
    import libsbml

# The value that SBML Level 3 fixes.
AVOGADRO = 6.02214179e23

_CONSTANTS = {
    "CONSTANT_E": number(math.e),
    "CONSTANT_PI": number(math.pi),
    "CONSTANT_TRUE": ONE,
    "CONSTANT_FALSE": ZERO,
    "NAME_AVOGADRO": number(AVOGADRO),
    "NAME_TIME": name(TIME),
}
_RELATIONS = {"EQ": "eq", "NEQ": "ne", "GT": "gt", "GEQ": "ge", "LT": "lt", "LEQ": "le"}
_DIRECT = {"ABS": "abs", "CEILING": "ceil", "EXP": "exp", "FLOOR": "floor", "LN": "log"}
_DIRECT |= {"FACTORIAL": "factorial"}
_RECIPROCALS = {"SEC": "cos", "CSC": "sin", "COT": "tan"}
_REFUSED = {
    "FUNCTION_DELAY": "The function `delay` is not supported, since a run keeps no history.",
    "FUNCTION_RATE_OF": "The function `rateOf` is not supported, since a count moves in jumps and "
    "has no rate of change.",
}

# What a name stands for. It is given the depth reached, as a rule's formula goes on from there.
Resolver = Callable[[str, int], Expression]


class MathReader:
    def __init__(self, definitions: Mapping[str, "libsbml.FunctionDefinition"]) -> None:
        self._definitions = definitions
        self._calls: dict[tuple[str, tuple[Expression, ...]], Expression] = {}
        self._calling: list[str] = []
        self._work = 0

    def read(self, node: "libsbml.ASTNode", resolve: Resolver, depth: int = 0) -> Expression:
        if node is None:
            raise JaxtaufeError("The formula is missing.")
        self._work = self._work + 1 if depth else 0
        if self._work > LARGEST_FORMULA:
            raise too_large()
        if depth > DEEPEST_NESTING:
            raise too_deep("The formula")
        kind = _kinds().get(node.getType(), "UNKNOWN")
        if node.isNumber():
            return number(_value(node, kind))
        if kind == "NAME":
            return resolve((node.getName() or "").strip(), depth + 1)
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _REFUSED:
            raise JaxtaufeError(f"{_REFUSED[kind]} {ANOTHER_SIMULATOR}")
        operands = []
        for child in _children(node, kind):
            operands.append(self.read(child, resolve, depth + 1))
        if kind == "FUNCTION":
            return self._call(node.getName(), tuple(operands), depth + 1)
        label = node.getName() or kind.lower()
        if kind not in _operations():
            raise JaxtaufeError(f"The function `{label}` is not supported. {ANOTHER_SIMULATOR}")
        least, most, build = _operations()[kind]
        if not least <= len(operands) <= most:
            raise JaxtaufeError(f"`{label}` cannot take {len(operands)} arguments.")
        return build(*operands)

    def _call(self, function: str, arguments: tuple[Expression, ...], depth: int) -> Expression:
        if function not in self._definitions:
            raise unknown_name("function", function, self._definitions)
        if function in self._calling:
            raise JaxtaufeError(f"Function {function!r} calls itself, which SBML forbids.")
        if (function, arguments) not in self._calls:
            definition = self._definitions[function]
            names = [
                definition.getArgument(i).getName() for i in range(definition.getNumArguments())
            ]
            if len(names) != len(arguments):
                raise JaxtaufeError(
                    f"Function {function!r} takes {len(names)} arguments, not {len(arguments)}."
                )

            def resolve(text: str, _: int) -> Expression:
                if text not in names:
                    raise JaxtaufeError(
                        f"Function {function!r} reads {text!r}, which is not one of its arguments."
                    )
                return arguments[names.index(text)]

            self._calling.append(function)
            self._calls[function, arguments] = self.read(definition.getBody(), resolve, depth)
            self._calling.pop()
        return self._calls[function, arguments]


def _value(node: "libsbml.ASTNode", kind: str) -> float:
    if kind == "REAL_E":
        # libSBML multiplies by a power of ten, which is off in the last digit.
        mantissa = node.getMantissa()
        if math.isfinite(mantissa) and "e" not in repr(mantissa):
            return float(f"{mantissa!r}e{node.getExponent()}")
    return node.getValue()


def _children(node: "libsbml.ASTNode", kind: str) -> list["libsbml.ASTNode"]:
    """The operands. libSBML holds a long sum or product as a deep chain, which is undone here."""
    found, stack = [], [node]
    while stack:
        each = stack.pop()
        if each is node or (kind in ("PLUS", "TIMES") and each.getType() == node.getType()):
            stack += [each.getChild(i) for i in reversed(range(each.getNumChildren()))]
        else:
            found.append(each)
    return found


@functools.cache
def _kinds() -> dict[int, str]:
    libsbml = import_libsbml()
    return {getattr(libsbml, key): key[4:] for key in dir(libsbml) if key.startswith("AST_")}


@functools.cache
def _operations() -> dict[str, tuple[int, float, Callable[..., Expression]]]:
    """By kind of node: the least and the most operands, and how to build it."""
    table: dict[str, tuple[int, float, Callable[..., Expression]]] = {
        "PLUS": (0, math.inf, add),
        "TIMES": (0, math.inf, multiply),
        "MINUS": (1, 2, lambda a, b=None: negate(a) if b is None else subtract(a, b)),
        "DIVIDE": (2, 2, divide),
        "POWER": (2, 2, power),
        "FUNCTION_POWER": (2, 2, power),
        "FUNCTION_ROOT": (1, 2, _root),
        "FUNCTION_LOG": (1, 2, _logarithm),
        "FUNCTION_PIECEWISE": (1, math.inf, _piecewise),
        "FUNCTION_MIN": (1, math.inf, functools.partial(apply, "minimum")),
        "FUNCTION_MAX": (1, math.inf, functools.partial(apply, "maximum")),
        "FUNCTION_REM": (2, 2, functools.partial(apply, "fmod")),
        "FUNCTION_QUOTIENT": (2, 2, lambda a, b: apply("trunc", divide(a, b))),
        "LOGICAL_AND": (0, math.inf, lambda *each: apply("and", *each) if each else ONE),
        "LOGICAL_OR": (0, math.inf, lambda *each: apply("or", *each) if each else ZERO),
        "LOGICAL_XOR": (0, math.inf, lambda *each: apply("xor", *each) if each else ZERO),
        "LOGICAL_NOT": (1, 1, functools.partial(apply, "not")),
        "LOGICAL_IMPLIES": (2, 2, lambda a, b: apply("or", apply("not", a), b)),
    }
    for kind, relation in _RELATIONS.items():
        table[f"RELATIONAL_{kind}"] = 2, math.inf, functools.partial(_chain, relation)
    unary: dict[str, Callable[..., Expression]] = {
        kind: functools.partial(apply, operation) for kind, operation in _DIRECT.items()
    }
    for (inverse, plain), h in itertools.product(_RECIPROCALS.items(), ("", "h")):
        function, inverse = plain + h, inverse + h.upper()
        unary[function.upper()] = functools.partial(apply, function)
        unary[f"ARC{function.upper()}"] = functools.partial(apply, f"arc{function}")
        unary[inverse] = lambda x, f=function: divide(ONE, apply(f, x))
        unary[f"ARC{inverse}"] = lambda x, f=function: apply(f"arc{f}", divide(ONE, x))
    return table | {f"FUNCTION_{kind}": (1, 1, build) for kind, build in unary.items()}


def _chain(relation: str, *operands: Expression) -> Expression:
    links = [apply(relation, *pair) for pair in itertools.pairwise(operands)]
    return links[0] if len(links) == 1 else apply("and", *links)


def _root(*operands: Expression) -> Expression:
    if len(operands) == 1 or operands[0] is number(2):
        return apply("sqrt", operands[-1])
    return apply("power", operands[1], divide(ONE, operands[0]))


def _logarithm(*operands: Expression) -> Expression:
    base = operands[0] if len(operands) == 2 else number(10)
    return divide(apply("log", operands[-1]), apply("log", base))


def _piecewise(*operands: Expression) -> Expression:
    # With no `otherwise` the value is undefined, so a run that gets there ends with an error.
    return apply("piecewise", *operands, *([] if len(operands) % 2 else [number(math.nan)]))
