"""An expression as one of libSBML's math trees."""

from typing import TYPE_CHECKING

from ..._model.formula import TIME
from ..formulas.expression import MINUS_ONE, Expression, add, factors, is_negated, negate, number
from .document import import_libsbml

if TYPE_CHECKING:
    import libsbml

_KINDS = {
    "eq": "RELATIONAL_EQ",
    "ne": "RELATIONAL_NEQ",
    "gt": "RELATIONAL_GT",
    "ge": "RELATIONAL_GEQ",
    "lt": "RELATIONAL_LT",
    "le": "RELATIONAL_LEQ",
    "and": "LOGICAL_AND",
    "or": "LOGICAL_OR",
    "xor": "LOGICAL_XOR",
    "not": "LOGICAL_NOT",
    "ceil": "FUNCTION_CEILING",
    "fmod": "FUNCTION_REM",
    "log": "FUNCTION_LN",
    "maximum": "FUNCTION_MAX",
    "minimum": "FUNCTION_MIN",
}


def to_tree(expression: Expression) -> "libsbml.ASTNode":
    operation, operands = expression.operation, expression.operands
    if operation == "name":
        node = _node("NAME_TIME" if expression.detail == TIME else "NAME")
        node.setName("time" if expression.detail == TIME else expression.detail)
        return node
    if operation == "number":
        value = expression.detail
        is_whole = value.is_integer() and abs(value) < 2**31
        node = _node("INTEGER" if is_whole else "REAL")
        node.setValue(int(value) if is_whole else value)
        return node
    if operation == "sum":
        return _sum(operands)
    if operation == "product":
        return _product(expression)
    if operation == "sqrt":
        return _node("FUNCTION_ROOT", to_tree(number(2)), to_tree(operands[0]))
    if not operands:
        return _node("CONSTANT_TRUE" if operation == "and" else "CONSTANT_FALSE")
    return _node(_KINDS.get(operation, f"FUNCTION_{operation.upper()}"), *map(to_tree, operands))


def _sum(summands: tuple[Expression, ...]) -> "libsbml.ASTNode":
    gains = [each for each in summands if not is_negated(each)]
    losses = [negate(each) for each in summands if is_negated(each)]
    if not losses:
        return _node("PLUS", *map(to_tree, gains))
    return _node("MINUS", *(to_tree(add(*side)) for side in (gains, losses) if side))


def _product(expression: Expression) -> "libsbml.ASTNode":
    powers = factors(expression)
    if powers.pop(MINUS_ONE, 0):
        return _node("MINUS", to_tree(negate(expression)))
    sides: tuple[list[libsbml.ASTNode], list[libsbml.ASTNode]] = [], []
    for base, exponent in powers.items():
        tree = to_tree(base)
        if abs(exponent) != 1:
            tree = _node("FUNCTION_POWER", tree, to_tree(number(abs(exponent))))
        sides[exponent < 0].append(tree)
    above, below = (
        _node("TIMES", *side) if len(side) > 1 else side[0] if side else to_tree(number(1))
        for side in sides
    )
    return _node("DIVIDE", above, below) if sides[1] else above


def _node(kind: str, *children: "libsbml.ASTNode") -> "libsbml.ASTNode":
    libsbml = import_libsbml()
    node = libsbml.ASTNode(getattr(libsbml, f"AST_{kind}"))
    for child in children:
        node.addChild(child)
    return node
