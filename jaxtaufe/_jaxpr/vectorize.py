"""Vectorize a long program of scalar operations into a short one on arrays.

Rates, moments and checks are written one scalar at a time. XLA's compile time goes with the number
of its kernels, so for a large network that takes minutes. But such a network repeats a few forms.
Two operations are *alike* if they do the same thing to operands that are alike in turn, so neither
can depend on the other. Each set of alike operations becomes one, on arrays with a new first axis.
The arithmetic stays as it was, but for the order of the terms in long sums.
"""

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from .digest import digest
from .rows import MANY, Rows, in_order, on_rows_p, split, take_rows
from .walk import (
    Atom,
    CallKind,
    Program,
    all_equations,
    apply_equation,
    call_kind,
    called,
    interpret,
    prune,
    variables,
    with_equations,
    with_inner_programs,
    without_constants,
)

# For each associative operation: how to apply it along an axis, and to two values.
_FOLDS: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "add": (lambda x, axis: x.sum(axis, dtype=x.dtype), lax.add),
    "max": (jnp.max, lax.max),
    "and": (jnp.all, lax.bitwise_and),
    "or": (jnp.any, lax.bitwise_or),
}
_LONG_CHAIN = 16
# Vectorized, these would run every branch, or wait for their slowest member.
_ALWAYS_ALONE = {"cond", "while", "optimization_barrier", on_rows_p.name}


class _Ref(NamedTuple):
    """One value of the original program."""

    group: "_Group"
    row: int


@dataclass(eq=False)
class _Group:
    """Values that are alike. They are held one by one, or as one array, or both."""

    values: dict[int, Any] = field(default_factory=dict)
    array: Any = None
    is_literal: bool = False

    def value(self, row: int) -> Any:
        if row not in self.values:
            self.values[row] = lax.index_in_dim(self.array, row, keepdims=False)
        return self.values[row]

    def rows(self, rows: Sequence[int]) -> Array:
        if self.is_literal:
            return jnp.asarray(np.stack([self.values[row] for row in rows]))
        if self.array is None:
            self.array = jnp.stack(list(self.values.values()))
        return take_rows(self.array, rows)


@dataclass(eq=False)
class _Batch:
    """Operations that are alike."""

    equation: JaxprEqn
    results: list[_Group]
    members: dict[tuple[_Ref, ...], int] = field(default_factory=dict)
    """The row of the operation with these operands. One that is repeated is done once."""


def is_large(program: Program) -> bool:
    """Whether it deals with many values, which the code that traced it shows by `on_rows`."""
    return any(
        each.primitive is on_rows_p and max(len(each.invars), len(each.outvars)) >= MANY
        for each in all_equations(program)
    )


def vectorize(closed: ClosedJaxpr, kinds: Sequence[Hashable] | None = None) -> ClosedJaxpr:
    """An equal program. Inputs of different `kinds` never share an array."""

    def vectorized(*inputs: Array) -> list[Array]:
        vectorizer = _Vectorizer()
        named = zip(kinds or [None] * len(inputs), inputs, strict=True)
        results = vectorizer.read(closed, [vectorizer.leaf(kind, value) for kind, value in named])
        vectorizer.write()
        return [group.value(row) for group, row in results]

    return jax.make_jaxpr(vectorized)(*closed.in_avals)


class _Vectorizer:
    def __init__(self) -> None:
        self._leaves: dict[Hashable, _Group] = {}
        self._literals: dict[Hashable, _Ref] = {}
        self._batches: dict[Hashable, _Batch] = {}
        self._digests: dict[int, str] = {}

    def leaf(self, kind: Hashable, value: Any, aval: Any = None) -> _Ref:
        aval = jax.typeof(value) if aval is None else aval
        group = self._leaves.setdefault((kind, aval), _Group(is_literal=kind is Literal))
        group.values[len(group.values)] = value
        return _Ref(group, len(group.values) - 1)

    def read(self, program: Program, inputs: Sequence[_Ref]) -> list[_Ref]:
        """Sort the operations into batches, in an order that has operands before their uses."""
        jaxpr = without_constants(program)
        equations, _ = prune(jaxpr.eqns, jaxpr.outvars)
        joined = with_equations(program, _with_long_chains_joined(equations, jaxpr.outvars))
        return interpret(joined, inputs, self._enlist, self._constant, enters=lambda call: False)

    def write(self) -> None:
        for batch in self._batches.values():
            first = next(iter(batch.members))
            if _is_fold(batch.equation):
                batch.results[0].values[0] = _fold(batch.equation, first)
            elif batch.equation.primitive is on_rows_p:
                _write_rows(batch, first)
            else:
                _write_alike(batch)

    def _constant(self, value: Any, atom: Any) -> _Ref:
        if not isinstance(atom, Literal):
            return self.leaf("constant", value)
        aval: Any = atom.aval
        array = np.asarray(value, aval.dtype)
        key = aval, array.tobytes()
        if key not in self._literals:
            self._literals[key] = self.leaf(Literal, array, aval)
        return self._literals[key]

    def _enlist(self, equation: JaxprEqn, inputs: list[_Ref]) -> list[_Ref]:
        if call_kind(equation) is CallKind.JIT and _is_long(called(equation)):
            return self.read(called(equation), inputs)
        name, operands = equation.primitive.name, tuple(inputs)
        if name == "optimization_barrier":
            key: Hashable = name, operands
        elif _is_fold(equation) or equation.effects or name in _ALWAYS_ALONE:
            key = len(self._batches)
        else:
            settings = tuple(map(self._key, equation.params.values()))
            key = name, settings, tuple(each.group for each in operands)
        if key not in self._batches:
            sizes = _result_sizes(equation)
            self._batches[key] = _Batch(equation, [_Group() for _ in sizes])
        batch = self._batches[key]
        row = batch.members.setdefault(operands, len(batch.members))
        if equation.primitive is not on_rows_p:
            return [_Ref(group, row) for group in batch.results]
        pairs = zip(batch.results, _result_sizes(equation), strict=True)
        return [_Ref(group, row) for group, size in pairs for row in range(size or 1)]

    def _key(self, setting: Any) -> Hashable:
        if setting is None or isinstance(setting, int | str | np.dtype):
            return setting
        if id(setting) not in self._digests:
            self._digests[id(setting)] = digest(setting)
        return self._digests[id(setting)]


def _is_long(program: Program) -> bool:
    return len(without_constants(program).invars) >= MANY or is_large(program)


def _is_fold(equation: JaxprEqn) -> bool:
    """Whether it stands for a long chain, and so has all the chain's terms as its operands."""
    return equation.primitive.name in _FOLDS and len(equation.invars) >= _LONG_CHAIN


def _result_sizes(equation: JaxprEqn) -> Sequence[int | None]:
    return (
        equation.params["gives"]
        if equation.primitive is on_rows_p
        else [None] * len(equation.outvars)
    )


def _with_long_chains_joined(equations: list[JaxprEqn], results: Sequence[Atom]) -> list[JaxprEqn]:
    """A long chain such as a + b + c + … is given as its last link, with all its terms."""
    uses = Counter(x for each in equations for x in variables(each.invars))
    uses.update(variables(results))
    chains: dict[Var, tuple[str, list[Atom], list[int]]] = {}
    for number, equation in enumerate(equations):
        name = equation.primitive.name
        if name not in _FOLDS:
            continue
        result: Any = equation.outvars[0].aval
        if name in ("and", "or") and result.dtype != bool:
            continue
        terms: list[Atom] = []
        links: list[int] = []
        for atom in equation.invars:
            if isinstance(atom, Var) and uses[atom] == 1 and chains.get(atom, [None])[0] == name:
                _, more, earlier = chains.pop(atom)
                terms, links = (
                    terms + more if terms else more,
                    links + earlier if links else earlier,
                )
            else:
                terms.append(atom)
        links.append(number)
        chains[equation.outvars[0]] = name, terms, links
    long = [(terms, links) for _, terms, links in chains.values() if len(terms) >= _LONG_CHAIN]
    joined = {links[-1]: equations[links[-1]].replace(invars=terms) for terms, links in long}
    dropped = {number for _, links in long for number in links[:-1]}
    return [joined.get(n, each) for n, each in enumerate(equations) if n not in dropped]


def _by_group(refs: Sequence[_Ref]) -> dict[_Group, list[int]]:
    places: dict[_Group, list[int]] = {}
    for place, ref in enumerate(refs):
        places.setdefault(ref.group, []).append(place)
    return places


def _gather(refs: Sequence[_Ref]) -> Array:
    places = _by_group(refs)
    parts = [group.rows([refs[place].row for place in own]) for group, own in places.items()]
    return in_order(parts, list(places.values()))


def _fold(equation: JaxprEqn, terms: Sequence[_Ref]) -> Array:
    along, join = _FOLDS[equation.primitive.name]
    parts = []
    for group, places in _by_group(terms).items():
        rows = sorted(terms[place].row for place in places)
        if equation.primitive.name != "add":
            rows = list(dict.fromkeys(rows))
        parts.append(group.value(rows[0]) if len(rows) == 1 else along(group.rows(rows), 0))
    return functools.reduce(join, parts)


def _write_rows(batch: _Batch, operands: Sequence[_Ref]) -> None:
    params = batch.equation.params
    arrays = [
        _gather(each) if isinstance(each, list) else each.group.value(each.row)
        for each in split(operands, params["takes"])
    ]
    for group, result in zip(batch.results, params["function"](*arrays), strict=True):
        if isinstance(result, Rows):
            group.array = result.array
        else:
            group.values[0] = result


def _write_alike(batch: _Batch) -> None:
    columns = list(zip(*batch.members, strict=True))
    axes = [None if len(set(column)) == 1 else 0 for column in columns]
    operands = [
        column[0].group.value(column[0].row) if axis is None else _gather(column)
        for column, axis in zip(columns, axes, strict=True)
    ]
    equation = with_inner_programs(batch.equation, _vectorized_if_long)
    apply = functools.partial(apply_equation, equation)
    if len(batch.members) == 1:
        for group, result in zip(batch.results, apply(*operands), strict=True):
            group.values[0] = result
    else:
        for group, result in zip(batch.results, jax.vmap(apply, axes)(*operands), strict=True):
            group.array = result


def _vectorized_if_long(program: Program) -> Program:
    # Only a closed program can hold the tables of indices that vectorizing adds.
    return vectorize(program) if isinstance(program, ClosedJaxpr) and _is_long(program) else program
