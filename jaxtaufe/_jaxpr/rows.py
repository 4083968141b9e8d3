"""Treat a long list of per-replica scalars as the rows of one array, [row, replica].

`vmap` would put the replicas first, and so off the vector axis. `on_rows` keeps them last. It is
one operation in a trace, so that `vectorize` can hand it whole arrays where it has them.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .arithmetic import total
from .fusion import joined

MANY = 24
"""From this many values on, arrays are worth their indexing, since they compile so much faster."""
_MOST_UNROLLED_TERMS = 16

# The length of each list among the operands or the results, and None for a lone array.
Sizes = tuple[int | None, ...]
Weights = Sequence[Mapping[int, int]]


class Rows(NamedTuple):
    """A result that `on_rows` gives back as a list."""

    array: Array


def on_rows(function: Callable[..., Sequence[Any]], *operands: Any) -> list[Any]:
    """The results of `function`, which receives each list among `operands` as one array.

    Under `vmap`, all its arguments gain a last axis, and its results must too. It may not close
    over traced values.
    """
    takes = tuple(len(each) if isinstance(each, list) else None for each in operands)
    flat = [jnp.asarray(each) for each in _flat(operands)]
    shapes = _result_shapes(function, takes, flat)
    gives = tuple(len(each.array) if isinstance(each, Rows) else None for each in shapes)
    return list(split(on_rows_p.bind(*flat, function=function, takes=takes, gives=gives), gives))


def split(flat: Sequence[Any], sizes: Sizes) -> Iterator[Any]:
    rest = iter(flat)
    for size in sizes:
        yield next(rest) if size is None else list(itertools.islice(rest, size))


def take_rows(array: Array, rows: Sequence[int]) -> Array:
    """`array[rows]`, without a table of indices where they are evenly spaced."""
    stride = rows[1] - rows[0] if len(rows) > 1 else 1
    if stride > 0 and list(rows) == list(range(rows[0], rows[-1] + 1, stride)):
        if len(rows) == len(array):
            return array
        return lax.slice_in_dim(array, rows[0], rows[-1] + 1, stride)
    return array.at[np.asarray(rows, np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def in_order(parts: Sequence[Array], places: Sequence[Sequence[int]]) -> Array:
    """One array, whose rows `places[i]` are `parts[i]`."""
    order = np.argsort([place for each in places for place in each])
    return take_rows(joined(parts), order.tolist())


def per_row(values: Any, like: Array) -> Array:
    """One value for each row, with the axes to multiply `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def weighted_sums(values: Sequence[Array], weights: Weights) -> list[Array]:
    """Σ weight·values[index], for each {index: weight}."""
    if len(values) < MANY or not weights:
        return [total(w * values[index] for index, w in each.items()) for each in weights]
    return on_rows(lambda array: [Rows(sums_of_rows(array, weights))], list(values))[0]


def sums_of_rows(array: Array, weights: Weights) -> Array:
    """`weighted_sums` on arrays. Sums of like length go together, so a hub pads no others."""
    groups: dict[int, list[int]] = {}
    for place, terms in enumerate(weights):
        groups.setdefault((max(len(terms) - 1, 2).bit_length() + 1) // 2, []).append(place)
    parts = []
    for places in groups.values():
        length = max(1, *(len(weights[place]) for place in places))
        padded = [[*weights[place].items(), *[(0, 0)] * length][:length] for place in places]
        rows, factors = np.array(padded).T
        factors = factors.astype(array.dtype)
        if length <= _MOST_UNROLLED_TERMS:
            pairs = zip(rows.tolist(), factors, strict=True)
            parts.append(total(take_rows(array, r) * per_row(f, array) for r, f in pairs))
        else:
            products = take_rows(array, rows.ravel().tolist()) * per_row(factors, array)
            parts.append(products.reshape(length, len(places), *array.shape[1:]).sum(0))
    return in_order(parts, list(groups.values()))


def stacked(values: Sequence[Array]) -> Array:
    """`jnp.stack`, as one operation."""
    return on_rows(lambda array: [array], list(values))[0]


def unstacked(array: Array) -> list[Array]:
    """`list(array)`, as one operation."""
    return on_rows(lambda rows: [Rows(rows)], array)[0]


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["arrays"], meta_fields=["structure", "places"]
)
@dataclass(frozen=True)
class Packed:
    """A pytree with many leaves, as one array for each type of leaf. A loop can carry it whole."""

    arrays: list[Array]
    structure: Any
    places: tuple[tuple[int, ...], ...]


def pack(tree: Any) -> Any:
    """`tree` as a `Packed`, or unchanged if it has few leaves."""
    leaves, structure = jax.tree.flatten(tree)
    if len(leaves) < MANY:
        return tree
    groups: dict[Any, list[int]] = {}
    for place, leaf in enumerate(leaves):
        groups.setdefault((jnp.shape(leaf), jnp.result_type(leaf)), []).append(place)
    arrays = [stacked([leaves[place] for place in places]) for places in groups.values()]
    return Packed(arrays, structure, tuple(map(tuple, groups.values())))


def unpack(packed: Any, rows_of: Callable[[Any], Any] = unstacked) -> Any:
    if not isinstance(packed, Packed):
        return packed
    leaves: dict[int, Any] = {}
    for array, places in zip(packed.arrays, packed.places, strict=True):
        leaves.update(zip(places, rows_of(array), strict=True))
    return jax.tree.unflatten(packed.structure, [leaves[place] for place in sorted(leaves)])


def _flat(groups: Sequence[Any]) -> list[Any]:
    return [x for each in groups for x in (each if isinstance(each, list) else [each])]


def _result_shapes(function: Callable[..., Any], takes: Sizes, flat: Sequence[Any]) -> Any:
    def example(each: Any) -> jax.ShapeDtypeStruct:
        if isinstance(each, list):
            return jax.ShapeDtypeStruct((len(each), *each[0].shape), each[0].dtype)
        return jax.ShapeDtypeStruct(each.shape, each.dtype)

    return jax.eval_shape(function, *map(example, split(flat, takes)))


def _abstract(*flat: Any, function: Callable[..., Any], takes: Sizes, gives: Sizes) -> list[Any]:
    found = []
    for each in _result_shapes(function, takes, flat):
        if isinstance(each, Rows):
            size, *shape = each.array.shape
            found += [jax.core.ShapedArray(tuple(shape), each.array.dtype)] * size
        else:
            found.append(jax.core.ShapedArray(each.shape, each.dtype))
    return found


def _plainly(*flat: Array, function: Callable[..., Any], takes: Sizes, gives: Sizes) -> list[Array]:
    operands = (jnp.stack(x) if isinstance(x, list) else x for x in split(flat, takes))
    results = function(*operands)
    return _flat([list(jnp.unstack(x.array)) if isinstance(x, Rows) else x for x in results])


def _batched(flat: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(flat, axes, strict=True) if axis is not None)

    def with_last_axis(x: Array, axis: int | None) -> Array:
        if axis is None:
            return lax.broadcast_in_dim(x, (*np.shape(x), size), range(np.ndim(x)))
        return x if axis == x.ndim - 1 else jnp.moveaxis(x, axis, -1)

    results = on_rows_p.bind(*map(with_last_axis, flat, axes), **params)
    return results, [each.ndim - 1 for each in results]


def _differentiated(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    filled = tuple(map(ad.instantiate_zeros, tangents))
    # The values stay in one operation. Only the slopes are unrolled, and most are never used.
    _, slopes = jax.jvp(functools.partial(_plainly, **params), tuple(primals), filled)
    return on_rows_p.bind(*primals, **params), slopes


on_rows_p = Primitive("on_rows")
on_rows_p.multiple_results = True
on_rows_p.def_impl(_plainly)
on_rows_p.def_abstract_eval(_abstract)
mlir.register_lowering(on_rows_p, mlir.lower_fun(_plainly, multiple_results=True))
batching.primitive_batchers[on_rows_p] = _batched
ad.primitive_jvps[on_rows_p] = _differentiated
