"""Roll a long unrolled program up into operations on arrays.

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
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .digest import digest
from .rows import MANY, Rows, in_order, on_rows_p, split, take_rows

# For each associative operation: how to apply it along an axis, and to two values.
_FOLDS: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "add": (lambda x, axis: x.sum(axis, dtype=x.dtype), lax.add),
    "max": (jnp.max, lax.max),
    "and": (jnp.all, lax.bitwise_and),
    "or": (jnp.any, lax.bitwise_or),
}
_LONG_CHAIN = 16
# Rolled up, these would run every branch, or wait for their slowest member.
_ALWAYS_ALONE = {"cond", "while", "optimization_barrier", on_rows_p.name}


class _Ref(NamedTuple):
    """One value of the unrolled program."""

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
    is_fold: bool = False


def is_large(program: Jaxpr) -> bool:
    """Whether it deals with many values, which the code that traced it shows by `on_rows`."""
    return any(
        (
            equation.primitive is on_rows_p
            and max(len(equation.invars), len(equation.outvars)) >= MANY
        )
        or any(is_large(each.jaxpr) for each in _inner(equation))
        for equation in program.eqns
    )


def roll(closed: ClosedJaxpr, kinds: Sequence[Hashable] | None = None) -> ClosedJaxpr:
    """An equal program. Inputs of different `kinds` never share an array."""

    def rolled(*inputs: Array) -> list[Array]:
        roller = _Roller()
        named = zip(kinds or [None] * len(inputs), inputs, strict=True)
        results = roller.read(closed, [roller.leaf(kind, value) for kind, value in named])
        roller.write()
        return [group.value(row) for group, row in results]

    return jax.make_jaxpr(rolled)(*closed.in_avals)


class _Roller:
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

    def read(self, closed: ClosedJaxpr, inputs: Sequence[_Ref]) -> list[_Ref]:
        """Sort the operations into batches, in an order that has operands before their uses."""
        program = closed.jaxpr
        refs = dict(zip(program.invars, inputs, strict=True))
        for variable, value in zip(program.constvars, closed.consts, strict=True):
            refs[variable] = self.leaf("constant", value)

        def look_up(atoms: Sequence[Any]) -> tuple[_Ref, ...]:
            return tuple(self._literal(x) if isinstance(x, Literal) else refs[x] for x in atoms)

        equations, _ = prune(program.eqns, program.outvars)
        for equation, terms in _with_long_chains_joined(equations, program.outvars):
            operands = look_up(terms or equation.invars)
            if "jaxpr" in equation.params and _is_call(equation):
                results = self.read(equation.params["jaxpr"], operands)
            else:
                results = self._enlist(equation, operands, is_fold=bool(terms))
            refs.update(zip(equation.outvars, results, strict=True))
        return list(look_up(program.outvars))

    def write(self) -> None:
        for batch in self._batches.values():
            first = next(iter(batch.members))
            if batch.is_fold:
                batch.results[0].values[0] = _fold(batch.equation, first)
            elif batch.equation.primitive is on_rows_p:
                _write_rows(batch, first)
            else:
                _write_alike(batch)

    def _literal(self, literal: Any) -> _Ref:
        value = np.asarray(literal.val, literal.aval.dtype)
        key = literal.aval, value.tobytes()
        if key not in self._literals:
            self._literals[key] = self.leaf(Literal, value, literal.aval)
        return self._literals[key]

    def _enlist(self, equation: JaxprEqn, operands: tuple[_Ref, ...], is_fold: bool) -> list[_Ref]:
        name = equation.primitive.name
        if name == "optimization_barrier":
            key: Hashable = name, operands
        elif is_fold or equation.effects or name in _ALWAYS_ALONE:
            key = len(self._batches)
        else:
            settings = tuple(map(self._key, equation.params.values()))
            key = name, settings, tuple(each.group for each in operands)
        if key not in self._batches:
            sizes = _result_sizes(equation)
            self._batches[key] = _Batch(equation, [_Group() for _ in sizes], is_fold=is_fold)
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


def prune(equations: list[JaxprEqn], results: Sequence[Any]) -> tuple[list[JaxprEqn], list[Var]]:
    """The equations that `results` need, and the variables which those read from outside."""
    needed, kept = dict.fromkeys(variables(results)), []
    for equation in reversed(equations):
        if equation.effects or any(variable in needed for variable in equation.outvars):
            kept.append(equation)
            for variable in equation.outvars:
                needed.pop(variable, None)
            needed.update(dict.fromkeys(variables(equation.invars)))
    return kept[::-1], list(needed)


def variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def _inner(equation: JaxprEqn) -> list[ClosedJaxpr]:
    found = (*equation.params.values(), *equation.params.get("branches", ()))
    return [each for each in found if isinstance(each, ClosedJaxpr)]


def _is_call(equation: JaxprEqn) -> bool:
    """Whether it only calls a large program, which is then read in its place."""
    return equation.primitive.name in ("jit", "pjit") and _is_long(equation.params["jaxpr"])


def _is_long(closed: ClosedJaxpr) -> bool:
    return len(closed.jaxpr.invars) >= MANY or is_large(closed.jaxpr)


def _result_sizes(equation: JaxprEqn) -> Sequence[int | None]:
    return (
        equation.params["gives"]
        if equation.primitive is on_rows_p
        else [None] * len(equation.outvars)
    )


def _with_long_chains_joined(
    equations: list[JaxprEqn], results: Sequence[Any]
) -> list[tuple[JaxprEqn, list[Any] | None]]:
    """A long chain such as a + b + c + … is given as its last link, with all its terms."""
    uses = Counter(x for each in equations for x in variables(each.invars))
    uses.update(variables(results))
    chains: dict[Var, tuple[str, list[Any], list[int]]] = {}
    for number, equation in enumerate(equations):
        name = equation.primitive.name
        if name not in _FOLDS:
            continue
        result: Any = equation.outvars[0].aval
        if name in ("and", "or") and result.dtype != bool:
            continue
        terms: list[Any] = []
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
    joined = {links[-1]: terms for terms, links in long}
    dropped = {number for _, links in long for number in links[:-1]}
    return [(each, joined.get(n)) for n, each in enumerate(equations) if n not in dropped]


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
    apply = _as_function(batch.equation)
    if len(batch.members) == 1:
        for group, result in zip(batch.results, apply(*operands), strict=True):
            group.values[0] = result
    else:
        for group, result in zip(batch.results, jax.vmap(apply, axes)(*operands), strict=True):
            group.array = result


def _as_function(equation: JaxprEqn) -> Callable[..., list[Any]]:
    def with_inner_rolled(setting: Any) -> Any:
        if isinstance(setting, tuple) and setting and isinstance(setting[0], ClosedJaxpr):
            return tuple(map(with_inner_rolled, setting))
        return roll(setting) if isinstance(setting, ClosedJaxpr) and _is_long(setting) else setting

    inputs: list[Any] = [Var(each.aval) for each in equation.invars]
    params = {name: with_inner_rolled(each) for name, each in equation.params.items()}
    alone = equation.replace(invars=inputs, params=params)
    outputs = [Var(each.aval) for each in equation.outvars]
    program = _empty_program().replace(
        invars=inputs, eqns=[alone.replace(outvars=outputs)], outvars=outputs
    )
    return functools.partial(jax.core.eval_jaxpr, program, [])


@functools.cache
def _empty_program() -> Jaxpr:
    return jax.make_jaxpr(lambda: None)().jaxpr
