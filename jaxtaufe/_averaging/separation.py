"""Write a rate as Σ coefficient × atom, where only the atoms read continuous environments.

An atom that reads no count and no time is integrated once, before the time loop. The positive
part of a sum is not the sum of positive parts, so it is taken here only where that is exact.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

from .._model.graph import Graph, Node, walk

# By atom. The constant term's atom is the graph's `one`.
Terms = dict[Node, Node]

_MOST_TERMS = 24
_MOST_GATES = 2
_NEVER_NEGATIVE = {"exp", "exp2", "abs", "sqrt", "rsqrt", "logistic", "cosh", "erfc", "positive"}


class Split(NamedTuple):
    terms: Terms
    cuts: tuple[tuple[Node, Node], ...] = ()
    """Pairs (c, atom): the rate is cut off where c and the atom's own formula differ in sign."""
    careful: "Split | None" = None
    """If given, `terms` leave the positive part out, and this must be used where it matters."""


class Separator:
    """`noisy` names the continuous environments, and `varying` what changes from step to step."""

    def __init__(
        self, graph: Graph, noisy: Iterable[str], varying: Iterable[str], unsigned: Iterable[str]
    ) -> None:
        self._graph, self._one = graph, graph.one
        self._noisy, self._varying = frozenset(noisy), frozenset(varying)
        self._unsigned = frozenset(unsigned)

    def split(self, rate: Node) -> Split:
        scale, core = self._factor(rate)
        exact = self._hoisted_exactly(scale, core) or self._by_gates(scale, core)
        if exact:
            return exact
        terms = self._terms(core) or {core: self._one}
        if self._is_unsigned(core):
            return self._signed(scale, core)
        whole = self._graph.scalar("positive", rate)
        careful = Split({whole: self._one}, ((self._one, whole),))
        return Split(self._scaled(terms, scale), careful=careful)

    def _hoisted_exactly(self, scale: Node, core: Node) -> Split | None:
        if not self._varies(core):
            return self._signed(scale, core)
        terms = self._terms(core)
        if terms and len(terms) == 1:
            ((atom, coefficient),) = terms.items()
            return self._signed(self._times(scale, coefficient), atom)
        if terms and self._is_unsigned(core):
            kept = self._graph.scalar("positive", scale)
            return Split(self._scaled(terms, kept), ((scale, self._one),))
        return None

    def _signed(self, scale: Node, atom: Node) -> Split:
        """The positive part of one product."""
        scalar = self._graph.scalar
        if self._is_unsigned(atom):
            return Split({atom: scalar("positive", scale)}, ((scale, atom),))
        upper = scalar("positive", atom)
        terms = {upper: scalar("positive", scale)}
        if not self._is_unsigned(scale):
            # Written so, the slope at a scale of zero is that of the upper part alone.
            terms[scalar("positive", scalar("neg", atom))] = scalar("sub", terms[upper], scale)
        return Split(terms, ((scale, upper),))

    def _by_gates(self, scale: Node, core: Node) -> Split | None:
        """Split each outcome of the conditions on counts, such as P > threshold, by itself."""
        graph = self._graph

        def is_gate(node: Node) -> bool:
            is_flag = node.dtype == bool and not node.shape
            return is_flag and self._varies(node) and not self._is_noisy(node)

        above = walk([core], lambda node: not is_gate(node))
        gates = list(dict.fromkeys(x for node in above for x in node.operands if is_gate(x)))
        if not 0 < len(gates) <= _MOST_GATES:
            return None
        terms: Terms = {}
        cuts = []
        for outcome in itertools.product((False, True), repeat=len(gates)):
            fixed = {gate: graph.constant(x, bool) for gate, x in zip(gates, outcome, strict=True)}
            inner, rest = self._factor(graph.replace(core, fixed))
            branch = self._hoisted_exactly(self._times(scale, inner), rest)
            if branch is None:
                return None

            def gated(node: Node, outcome: tuple[bool, ...] = outcome) -> Node:
                for gate, is_true in zip(gates, outcome, strict=True):
                    options = (graph.zero, node) if is_true else (node, graph.zero)
                    node = graph.scalar("select_n", gate, *options)
                return node

            terms = self._sum([*terms.items(), *((a, gated(c)) for a, c in branch.terms.items())])
            cuts += [(gated(c), atom) for c, atom in branch.cuts]
        return Split(terms, tuple(cuts))

    def _factor(self, node: Node) -> tuple[Node, Node]:
        """`node` as a product of what reads no noise and the rest."""
        graph = self._graph
        if not self._is_noisy(node):
            return node, self._one
        if node.op in ("mul", "div"):
            (c, f), (d, g) = map(self._factor, node.operands)
            return graph.scalar(node.op, c, d), graph.scalar(node.op, f, g)
        if node.op == "neg":
            c, f = self._factor(node.operands[0])
            return graph.scalar("neg", c), f
        if node.exponent:
            c, f = self._factor(node.operands[0])
            return graph.power(c, node.exponent), graph.power(f, node.exponent)
        return self._one, node

    def _terms(self, node: Node, is_deep: bool = False) -> Terms | None:
        """Terms whose atoms read no count and no time, if there are such.

        Where sums are multiplied out, `is_deep` opens the sums inside atoms too. Then (σ − n)²
        is expanded around the centre of σ, and nothing large cancels.
        """
        scalar, one = self._graph.scalar, self._one
        if not self._is_noisy(node):
            return {one: node}
        if not self._varies(node) and not (is_deep and node.op in ("add", "sub", "mul")):
            scale, core = self._factor(node)
            return {core: scale}
        if node.op == "select_n":
            return self._selected(node)
        if node.op not in ("add", "sub", "neg", "mul", "div", "exp") and not node.exponent:
            return None
        parts = [terms for each in node.operands if (terms := self._terms(each, is_deep))]
        if len(parts) < len(node.operands):
            return None
        first, last = parts[0], parts[-1]
        if node.op in ("sub", "neg"):
            last = {atom: scalar("neg", c) for atom, c in last.items()}
        if node.op == "neg":
            return last
        if node.op in ("add", "sub"):
            return self._sum([*first.items(), *last.items()])
        if node.op == "exp":
            return self._exponential(first)
        if node.op == "div":
            if len(last) > 1:
                return None
            ((g, d),) = last.items()
            return {scalar("div", f, g): scalar("div", c, d) for f, c in first.items()}
        if node.exponent and len(first) == 1:
            power = functools.partial(self._graph.power, exponent=node.exponent)
            return {power(f): power(c) for f, c in first.items()}
        if len(first) > 1 and len(last) > 1 and not is_deep:
            return self._terms(node, is_deep=True)
        return self._product(parts * (node.exponent or 1))

    def _selected(self, node: Node) -> Terms | None:
        condition, *options = node.operands
        is_noisy = self._is_noisy(condition)
        if is_noisy and self._varies(condition):
            return None
        pairs = []
        for position, option in enumerate(options):
            terms = {} if option is self._graph.zero else self._terms(option)
            if terms is None:
                return None

            def chosen(value: Node, position: int = position) -> Node:
                masked = [value if i == position else self._graph.zero for i in range(len(options))]
                return self._graph.scalar("select_n", condition, *masked)

            pairs += [(chosen(f), c) if is_noisy else (f, chosen(c)) for f, c in terms.items()]
        return self._sum(pairs)

    def _exponential(self, exponent: Terms) -> Terms | None:
        scalar = self._graph.scalar
        noisy = [self._times(c, f) for f, c in exponent.items() if f is not self._one]
        if any(map(self._varies, noisy)):
            return None
        atom = scalar("exp", functools.reduce(functools.partial(scalar, "add"), noisy))
        return {atom: scalar("exp", exponent.get(self._one, self._graph.zero))}

    def _product(self, factors: list[Terms]) -> Terms | None:
        if not factors:
            return None
        product = factors[0]
        for factor in factors[1:]:
            pairs = itertools.product(product.items(), factor.items())
            product = self._sum((self._merged(f, g), self._times(c, d)) for (f, c), (g, d) in pairs)
            if len(product) > _MOST_TERMS:
                return None
        return product

    def _merged(self, first: Node, second: Node) -> Node:
        """A product of atoms, in which powers of one base are gathered."""
        (f, j), (g, k) = (
            (x.operands[0], x.exponent) if x.exponent else (x, 1) for x in (first, second)
        )
        return self._graph.power(f, j + k) if f is g else self._times(first, second)

    def _sum(self, pairs: Iterable[tuple[Node, Node]]) -> Terms:
        terms: Terms = {}
        for atom, c in pairs:
            terms[atom] = self._graph.scalar("add", terms[atom], c) if atom in terms else c
        return terms

    def _scaled(self, terms: Terms, scale: Node) -> Terms:
        return {atom: self._times(scale, c) for atom, c in terms.items()}

    def _times(self, first: Node, second: Node) -> Node:
        return self._graph.scalar("mul", first, second)

    def _is_noisy(self, node: Node) -> bool:
        return not self._noisy.isdisjoint(node.reads)

    def _varies(self, node: Node) -> bool:
        return not self._varying.isdisjoint(node.reads)

    def _is_unsigned(self, root: Node) -> bool:
        """Whether its form alone shows that it is never negative."""
        known: dict[Node, bool] = {}
        for node in walk([root]):
            signs = [known[each] for each in node.operands]
            if node.op == "constant":
                known[node] = bool((node.detail >= 0).all())
            elif node.op == "input":
                known[node] = node.detail in self._unsigned
            elif node.op in ("add", "mul", "div", "min", "convert_element_type"):
                known[node] = all(signs)
            elif node.op == "select_n":
                known[node] = all(signs[1:])
            elif node.op in ("max", "pow"):
                known[node] = any(signs) if node.op == "max" else signs[0]
            elif node.exponent is not None:
                known[node] = node.exponent % 2 == 0 or signs[0]
            else:
                known[node] = node.op in _NEVER_NEGATIVE or node.dtype == bool
        return known[root]
