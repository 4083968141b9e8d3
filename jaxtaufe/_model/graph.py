"""Traced formulas as a graph that can be taken apart.

Equal subexpressions are one node, so two rates that share a function of σ share its quadrature.
"""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .._jaxpr.precision import real, real_dtype
from .._jaxpr.walk import (
    Program,
    apply_equation,
    branches,
    called,
    function_name,
    has_own_derivative,
    interpret,
)
from .formula import Case, Values


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    op: str
    operands: tuple["Node", ...]
    apply: Callable[..., Any]
    detail: Any
    """An input's name, a constant's value, or a primitive's settings."""
    shape: tuple[int, ...]
    dtype: Any
    reads: frozenset[str]

    @property
    def is_float(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.floating)

    @property
    def exponent(self) -> int | None:
        """If this is a whole power of its first operand."""
        if self.op == "square":
            return 2
        if self.op == "integer_pow":
            return self.detail["y"]
        return None


def positive_part(value: Array) -> Array:
    # Unlike a maximum, this keeps the whole slope at zero.
    return jnp.where(value < 0, 0, value)


def _root(value: Array) -> Array:
    """A square root whose slope at zero is not infinite, for rates such as sqrt(max(σ, 0))."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def _power(base: Array, exponent: Array) -> Array:
    is_steep = (base == 0) & (exponent > 0) & (exponent < 1)
    return jnp.where(is_steep, 0, jnp.where(is_steep, 1, base) ** exponent)


_SCALAR: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "exp": jnp.exp,
    "positive": positive_part,
    "select_n": lax.select_n,
}
_SAFER: dict[str, Callable[..., Any]] = {"sqrt": _root, "pow": _power}


class Graph:
    """Makes the nodes of one network, in the precision in force."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self._keys: dict[Node, Hashable] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def node(
        self,
        op: str,
        operands: Sequence[Node],
        apply: Callable[..., Any],
        key: Hashable = (),
        *,
        detail: Any = None,
        shape: tuple[int, ...] = (),
        dtype: Any = None,
        reads: Iterable[str] = (),
    ) -> Node:
        """`key` tells apart the nodes that have the same `op` and `operands`."""
        identity = op, tuple(operands), key
        if identity not in self._nodes:
            names = frozenset(reads).union(*(each.reads for each in operands))
            dtype = real_dtype() if dtype is None else dtype
            made = Node(op, tuple(operands), apply, detail, shape, dtype, names)
            self._keys[self._nodes.setdefault(identity, made)] = key
        return self._nodes[identity]

    def input(self, name: str, shape: tuple[int, ...] = ()) -> Node:
        return self.node("input", (), real, name, detail=name, shape=shape, reads=[name])

    def constant(self, value: Any, dtype: Any = None) -> Node:
        array = np.asarray(value, real_dtype() if dtype is None else dtype)
        key = array.dtype, array.shape, array.tobytes()
        kind: dict[str, Any] = {"shape": array.shape, "dtype": array.dtype}
        return self.node("constant", (), lambda: jnp.asarray(array), key, detail=array, **kind)

    def scalar(self, op: str, *operands: Node) -> Node:
        if op == "mul" and self.one in operands:
            return operands[operands[0] is self.one]
        if op == "div" and operands[1] is self.one:
            return operands[0]
        return self.node(op, operands, _SCALAR[op])

    def power(self, base: Node, exponent: int) -> Node:
        if base is self.one or exponent == 1:
            return base
        apply = functools.partial(lax.integer_pow, y=exponent)
        return self.node("integer_pow", [base], apply, (("y", exponent),), detail={"y": exponent})

    def of_case(self, case: Case, given: Mapping[str, Node] | None = None) -> Node:
        """The node of a formula's result. `given` stands in for some of its inputs."""
        program = case.program
        avals: list[Any] = [variable.aval for variable in program.jaxpr.invars]
        inputs = [
            (given or {}).get(name) or self.input(name, aval.shape)
            for name, aval in zip(case.inputs, avals, strict=True)
        ]
        return self._inline(program, inputs)[0]

    def replace(self, root: Node, changes: Mapping[Node, Node]) -> Node:
        """`root` with these nodes changed, and without the branches that this turns off."""
        new = dict(changes)
        for old in walk([root], lambda node: node not in changes):
            operands = [new.get(each, each) for each in old.operands]
            is_decided = bool(operands) and operands[0].op == "constant" and not operands[0].shape
            if is_decided and old.op == "convert_element_type":
                new[old] = self.constant(operands[0].detail, old.dtype)
            elif is_decided and old.op == "select_n":
                new[old] = operands[1 + int(operands[0].detail)]
            elif old.op == "mul" and self.zero in operands and not old.shape:
                new[old] = self.zero
            elif operands:
                kind = {"detail": old.detail, "shape": old.shape, "dtype": old.dtype}
                new[old] = self.node(old.op, operands, old.apply, self._keys[old], **kind)
        return new.get(root, root)

    def _inline(self, program: Program, inputs: Sequence[Node]) -> list[Node]:
        return interpret(
            program,
            inputs,
            self._results,
            lambda value, atom: self.constant(value, atom.aval.dtype),
            lambda call: not has_own_derivative(call) and function_name(call) != "searchsorted",
        )

    def _results(self, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        op, settings = equation.primitive.name, equation.params
        kinds: list[dict[str, Any]] = [
            {"shape": each.aval.shape, "dtype": each.aval.dtype}  # type: ignore[attr-defined]
            for each in equation.outvars
        ]
        if op in ("convert_element_type", "copy") and kinds[0]["dtype"] == operands[0].dtype:
            return operands
        if op == "pow" and not kinds[0]["shape"] and _is_whole(operands[1]):
            return [self.power(operands[0], int(operands[1].detail))]

        # Some calls must run as they are. What they do inside is kept as further operands, which
        # the call ignores, so that its kinks and steps can still be found.
        if function_name(equation) == "searchsorted":
            edges, point = operands[-2:]
            shape = *point.shape, *edges.shape
            gap = self.node("gap", [point, edges], jnp.subtract.outer, shape=shape)
            inside = [self.node("gt", [gap, self.zero], operator.gt, shape=shape, dtype=bool)]
        elif has_own_derivative(equation):
            inside = self._inline(called(equation), operands)
        else:
            inside = [n for each in branches(equation) for n in self._inline(each, operands[1:])]

        key = _settings_key(equation)
        if not equation.primitive.multiple_results:
            apply = _SAFER.get(op) or functools.partial(equation.primitive.bind, **settings)
            return [self.node(op, operands, apply, key, detail=settings, **kinds[0])]
        call = self.node(op, [*operands, *inside], _caller(equation), key, detail=settings)
        return [
            self.node("result", [call], operator.itemgetter(position), position, **kind)
            for position, kind in enumerate(kinds)
        ]


def walk(roots: Iterable[Node], enter: Callable[[Node], bool] = lambda node: True) -> list[Node]:
    """The nodes under `roots` that may be entered, each after its operands."""
    order, seen, stack = [], set(), [(root, False) for root in reversed(list(roots))]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            order.append(node)
        elif node not in seen and enter(node):
            seen.add(node)
            stack += [(node, True), *((each, False) for each in reversed(node.operands))]
    return order


class Evaluation:
    """The values of nodes at one point, each traced once."""

    def __init__(self, values: Values) -> None:
        self.values = values
        self._known: dict[Node, Any] = {}

    def __call__(self, root: Node) -> Array:
        known = self._known
        for node in walk([root], lambda node: node not in known):
            if node.op == "input":
                known[node] = real(self.values[node.detail])
            else:
                known[node] = node.apply(*(known[each] for each in node.operands))
        return known[root]


def deviation(root: Node, old: Evaluation, new: Evaluation, moved: frozenset[str]) -> Array:
    """`new(root) − old(root)`, where the inputs `moved` differ.

    Arithmetic is done on the differences themselves, so that a polynomial keeps all its digits
    however weak the noise is.
    """
    changes: dict[Node, Array] = {}

    def change(node: Node) -> Array:
        if moved.isdisjoint(node.reads):
            return real(0)
        return changes[node] if node in changes else new(node) - old(node)

    def has_rule(node: Node) -> bool:
        is_known = node.op in _SCALAR or (node.exponent or 0) > 0
        return is_known and node.op != "select_n" and not moved.isdisjoint(node.reads)

    for node in walk([root], has_rule):
        a, b = node.operands[0], node.operands[-1]
        if node.op in ("add", "sub", "neg"):
            changes[node] = _SCALAR[node.op](*map(change, node.operands))
        elif node.op == "mul":
            changes[node] = change(a) * new(b) + old(a) * change(b)
        elif node.op == "div":
            # A divisor may overflow and do no harm, as in 1 / (1 + exp(100 σ)).
            fine = (change(a) - old(node) * change(b)) / new(b)
            changes[node] = jnp.where(jnp.isfinite(fine), fine, change(node))
        elif node.op == "exp":
            is_near = jnp.abs(change(a)) < 1
            near = old(node) * jnp.expm1(jnp.where(is_near, change(a), 0))
            changes[node] = jnp.where(is_near, near, change(node))
        elif node.op == "positive":
            changes[node] = jnp.where((old(a) >= 0) & (new(a) >= 0), change(a), change(node))
        else:
            last = (node.exponent or 0) - 1
            changes[node] = change(a) * sum(
                new(a) ** k * old(a) ** (last - k) for k in range(last + 1)
            )
    return change(root)


def _is_whole(node: Node) -> bool:
    return node.op == "constant" and float(node.detail).is_integer() and 0 < node.detail <= 16


def _settings_key(equation: JaxprEqn) -> Hashable:
    key = tuple(item for item in equation.params.items() if item[1] is not None)
    try:
        hash(key)
    except TypeError:
        return id(equation)
    return key


def _caller(equation: JaxprEqn) -> Callable[..., Any]:
    """A function that runs this one equation, and ignores further arguments."""
    return lambda *operands: apply_equation(equation, *operands[: len(equation.invars)])


_REARRANGEMENTS = {
    *("add", "sub", "neg", "gap", "slice", "squeeze", "reshape", "transpose"),
    *("broadcast_in_dim", "reduce_sum", "concatenate", "cumsum"),
}


def degree(root: Node, names: frozenset[str]) -> float:
    """Of `root` as a polynomial in the inputs `names`. It is infinite if that is not plain."""
    known: dict[Node, float] = {}
    for node in walk([root], lambda node: not names.isdisjoint(node.reads)):
        degrees = [known.get(each, 0) for each in node.operands]
        if node.op == "input":
            known[node] = 1
        elif node.op in ("mul", "dot_general"):
            known[node] = sum(degrees)
        elif node.op in _REARRANGEMENTS or (node.op == "select_n" and not degrees[0]):
            known[node] = max(degrees)
        elif node.op in ("div", "dynamic_slice", "gather") and not any(degrees[1:]):
            known[node] = degrees[0]
        else:
            power = node.exponent or 0
            known[node] = degrees[0] * power if power > 0 else math.inf
    return known.get(root, 0)
