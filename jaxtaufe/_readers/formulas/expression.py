"""Formulas as trees, with sums and products in a flat form that shows their structure."""

import itertools
import threading
import weakref
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from .limits import DEEPEST_NESTING, LARGEST_FORMULA, too_deep, too_large

COMPARISONS = ("eq", "ne", "gt", "ge", "lt", "le")
_HIGHEST_POWER = 64
_LONGEST_CANCELLED = 8


class Expression:
    """An operation on operands. Equal trees are one object, so comparing them costs nothing.

    The `detail` is the value of a "number", the text of a "name", and for a "product" the whole
    exponent of each operand.
    """

    __slots__ = ("__weakref__", "depth", "detail", "names", "operands", "operation", "size")
    operation: str
    operands: tuple["Expression", ...]
    detail: Any
    names: frozenset[str]
    size: int
    depth: int


_made: "weakref.WeakValueDictionary[Hashable, Expression]" = weakref.WeakValueDictionary()
_making = threading.Lock()


def apply(operation: str, *operands: Expression, detail: Any = None) -> Expression:
    node = Expression()
    node.operation, node.operands, node.detail = operation, operands, detail
    own = [detail] if operation == "name" else []
    node.names = frozenset(own).union(*(each.names for each in operands))
    node.size = 1 + sum(each.size for each in operands)
    node.depth = 1 + max((each.depth for each in operands), default=0)
    if node.size > LARGEST_FORMULA:
        raise too_large()
    if node.depth > DEEPEST_NESTING:
        raise too_deep("The formula")
    with _making:
        return _made.setdefault((operation, operands, detail), node)


def number(value: float) -> Expression:
    return apply("number", detail=float(value))


def name(text: str) -> Expression:
    return apply("name", detail=text)


ZERO, ONE, MINUS_ONE = number(0), number(1), number(-1)


def terms(expression: Expression) -> tuple[Expression, ...]:
    return expression.operands if expression.operation == "sum" else (expression,)


def add(*summands: Expression) -> Expression:
    """The sum, with its numbers gathered into a last term."""
    flat = [term for each in summands for term in terms(each)]
    kept = [term for term in flat if term.operation != "number"]
    constant = sum(term.detail for term in flat if term.operation == "number")
    if constant or not kept:
        kept.append(number(constant))
    return kept[0] if len(kept) == 1 else apply("sum", *kept)


def factors(expression: Expression) -> dict[Expression, int]:
    """Each factor with its exponent. A negative sign is the factor `MINUS_ONE`."""
    if expression.operation == "product":
        return dict(zip(expression.operands, expression.detail, strict=True))
    if expression.operation == "number" and expression.detail < 0:
        return {MINUS_ONE: 1, number(-expression.detail): 1}
    return {expression: 1}


def from_factors(powers: Mapping[Expression, int]) -> Expression:
    kept = {base: n % 2 if base is MINUS_ONE else n for base, n in powers.items()}
    kept = {base: n for base, n in kept.items() if n and base is not ONE}
    unsigned = [base for base in kept if base is not MINUS_ONE]
    if not unsigned:
        return MINUS_ONE if kept else ONE
    if kept.get(ZERO, 0) > 0:
        return ZERO
    if len(unsigned) == 1 and kept[unsigned[0]] == 1:
        if len(kept) == 1:
            return unsigned[0]
        if unsigned[0].operation == "number":
            return number(-unsigned[0].detail)
    return apply("product", *kept, detail=tuple(kept.values()))


def multiply(*multiplicands: Expression) -> Expression:
    """The product, in which equal factors above and below cancel."""
    powers: Counter[Expression] = Counter()
    for each in multiplicands:
        powers.update(factors(each))
    _cancel_factorials(powers)
    return from_factors(powers)


def _cancel_factorials(powers: Counter[Expression]) -> None:
    """Write X!/(X − 2)! as X·(X − 1), which is exact, cannot overflow, and is mass action."""
    bases = [base for base in powers if base.operation == "factorial"]
    for above, below in itertools.permutations(bases[:_HIGHEST_POWER], 2):
        times = min(powers[above], -powers[below])
        (stem, top), (other, bottom) = (_with_offset(x.operands[0]) for x in (above, below))
        gap = top - bottom
        if times > 0 and stem is other and gap.is_integer() and abs(gap) <= _LONGEST_CANCELLED:
            powers.update({above: -times, below: times})
            for step in range(int(abs(gap))):
                factor = add(stem, number(max(top, bottom) - step))
                sign = 1 if gap > 0 else -1
                powers.update({base: n * sign * times for base, n in factors(factor).items()})


def _with_offset(expression: Expression) -> tuple[Expression, float]:
    *rest, last = terms(expression)
    return (add(*rest), last.detail) if last.operation == "number" else (expression, 0.0)


def group(expression: Expression) -> Expression:
    """A sum of one term, which stays one factor in any product or power."""
    return apply("sum", expression)


def power(base: Expression, exponent: Expression) -> Expression:
    if exponent.operation == "number" and exponent.detail.is_integer():
        powers = {each: n * int(exponent.detail) for each, n in factors(base).items()}
        if all(abs(n) <= _HIGHEST_POWER for n in powers.values()):
            return from_factors(powers)
    return apply("power", base, exponent)


def divide(above: Expression, below: Expression) -> Expression:
    return multiply(above, power(below, MINUS_ONE))


def negate(expression: Expression) -> Expression:
    return multiply(MINUS_ONE, expression)


def subtract(first: Expression, second: Expression) -> Expression:
    return add(first, negate(second))


def is_negated(expression: Expression) -> bool:
    return MINUS_ONE in factors(expression)


def linear_in(expression: Expression, variable: str) -> tuple[Expression, Expression] | None:
    """The slope and the intercept, neither of which reads `variable`, if there are such."""
    if variable not in expression.names:
        return ZERO, expression
    if expression.operation == "name":
        return ONE, ZERO
    if expression.operation == "sum":
        lines = [linear_in(term, variable) for term in expression.operands]
        found = [line for line in lines if line is not None]
        if len(found) < len(lines):
            return None
        return add(*(slope for slope, _ in found)), add(*(rest for _, rest in found))
    if expression.operation == "product":
        powers = factors(expression)
        base, *others = [base for base in powers if variable in base.names]
        if not others and powers.pop(base) == 1 and (line := linear_in(base, variable)):
            return multiply(from_factors(powers), line[0]), multiply(from_factors(powers), line[1])
    return None


def subexpressions(expression: Expression) -> Iterable[Expression]:
    """Every distinct node, each after its operands."""
    seen: dict[Expression, None] = {}
    stack = [(expression, False)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            seen[node] = None
        elif node not in seen:
            stack += [(node, True), *((each, False) for each in reversed(node.operands))]
    return seen
