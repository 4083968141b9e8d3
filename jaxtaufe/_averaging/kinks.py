"""Find where a formula has a kink or a step, so that no quadrature panel straddles one."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jaxpr.arithmetic import safe_reciprocal
from .._jaxpr.precision import real
from .._model.graph import Node, degree, walk

_COMPARISONS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"floor", "ceil", "round"}
_RANKINGS = {"reduce_max", "reduce_min", "argmax", "argmin", "sort"}
_MOST_RANKED = 16
_BISECTIONS = 12


class Switch(NamedTuple):
    """A formula changes branch where an entry of `measure(*operands)` changes sign."""

    measure: Callable[..., Array]
    operands: tuple[Node, ...]
    is_step: bool

    @property
    def reads(self) -> frozenset[str]:
        return frozenset().union(*(each.reads for each in self.operands))

    @property
    def is_periodic(self) -> bool:
        return self.measure in (_at_whole_numbers, _at_halves, _at_multiples)

    def is_affine(self, names: frozenset[str]) -> bool:
        return not self.is_periodic and all(degree(each, names) <= 1 for each in self.operands)


def find_switches(root: Node, noisy: frozenset[str]) -> list[Switch]:
    """The switches that the inputs `noisy` can throw."""
    found: list[Switch] = []
    # Nodes that change continuously with the noise. A staircase adds no steps of its own.
    flowing: set[Node] = set()
    for node in walk([root], lambda node: not noisy.isdisjoint(node.reads)):
        if node.op != "input" and flowing.isdisjoint(node.operands):
            continue
        found += [each for each in _switches_of(node) if not flowing.isdisjoint(each.operands)]
        if node.is_float and node.op not in (*_ROUNDINGS, "sign"):
            flowing.add(node)
    return list(dict.fromkeys(found))


def affine_roots(measure: Callable[[Array], Array]) -> Array:
    """The root of each entry of an affine `measure`, or infinity."""
    value, slope = jax.jvp(measure, (real(0),), (real(1),))
    return lax.stop_gradient(jnp.where(slope == 0, jnp.inf, -value * safe_reciprocal(slope)))


def scanned_roots(
    measure: Callable[[Array], Array], grid: np.ndarray, importance: Array, most: int
) -> tuple[Array, Array]:
    """The `most` important roots [entry, most] of each entry, padded with infinity.

    Also the `importance` of the intervals of `grid` that hold a root which was left out.
    """

    def still(z: Array) -> Array:
        return lax.stop_gradient(measure(z))

    scan = jax.vmap(still, out_axes=1)(real(grid))
    is_crossing = ((scan[:, 1:] > 0) != (scan[:, :-1] > 0)) & ~jnp.isnan(scan[:, 1:] * scan[:, :-1])
    ranked = jnp.where(is_crossing, lax.stop_gradient(importance), -1)
    kept, place = lax.top_k(ranked, most)

    def halve(_: Array, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at_low, at_high = ends
        middle = (low + high) / 2
        value = own_entries(still, middle)
        is_above = (value > 0) == (at_low > 0)
        narrowed = (middle, high, value, at_high), (low, middle, at_low, value)
        return tuple(jnp.where(is_above, a, b) for a, b in zip(*narrowed, strict=True))

    at_ends = (jnp.take_along_axis(scan, place + side, axis=1) for side in (0, 1))
    ends = real(grid)[place], real(grid)[place + 1], *at_ends
    low, high, at_low, at_high = lax.fori_loop(0, _BISECTIONS, halve, ends)
    share = jnp.clip(jnp.nan_to_num(at_low / (at_low - at_high)), 0, 1)
    roots = jnp.where(kept >= 0, low + share * (high - low), jnp.inf)
    return roots, jnp.maximum(ranked, 0).sum() - jnp.maximum(kept, 0).sum()


def root_motion(measure: Callable[[Array], Array], roots: Array, gap: Array) -> tuple[Array, Array]:
    """A zero with the derivative of each of `roots` [entry, root], and whether it has one.

    A measure that jumps across zero does so at another switch's root, and moves with that.
    """
    at = functools.partial(own_entries, measure)
    value, slope = jax.jvp(at, (roots,), (jnp.ones_like(roots),))
    slope, rise = lax.stop_gradient((slope, at(roots + gap) - at(roots - gap)))
    is_smooth = (slope != 0) & (jnp.abs(rise) <= 100 * gap * jnp.abs(slope))
    shift = (lax.stop_gradient(value) - value) / jnp.where(is_smooth, slope, 1)
    return jnp.where(is_smooth, shift, 0), is_smooth


def own_entries(measure: Callable[[Array], Array], points: Array) -> Array:
    """Entry i of `measure` at each of `points[i]`."""
    if len(points) == 1:
        return jax.vmap(measure, out_axes=1)(points[0])
    entry = jax.vmap(lambda i, z: measure(z)[i], in_axes=(None, 0))
    return jax.vmap(entry)(jnp.arange(len(points)), points)


def _switches_of(node: Node) -> list[Switch]:
    op, operands = node.op, node.operands
    if op in _COMPARISONS or op in ("max", "min"):
        return [Switch(operator.sub, operands, op in _COMPARISONS)]
    if op == "clamp":
        return [Switch(operator.sub, pair, False) for pair in itertools.pairwise(operands)]
    if op in ("abs", "sign", "positive"):
        return [Switch(operator.pos, (each,), op == "sign") for each in _sign_factors(operands[0])]
    if op in _ROUNDINGS or (op == "convert_element_type" and not node.is_float):
        return [Switch(_at_halves if op == "round" else _at_whole_numbers, operands, True)]
    if op == "rem":
        return [Switch(_at_multiples, operands, True)]
    if op in _RANKINGS and 1 < math.prod(operands[0].shape) <= _MOST_RANKED:
        return [Switch(_at_ties, operands[:1], op.startswith("arg"))]
    return []


def _sign_factors(node: Node) -> list[Node]:
    """Parts that change sign where `node` does, and are more likely to be affine."""
    if node.op in ("mul", "div", "neg"):
        return [factor for each in node.operands for factor in _sign_factors(each)]
    if node.exponent is not None:
        return _sign_factors(node.operands[0]) if node.exponent % 2 else []
    return [] if node.op in ("exp", "abs", "logistic") else [node]


def _at_whole_numbers(value: Array) -> Array:
    return jnp.sin(jnp.pi * value)


def _at_halves(value: Array) -> Array:
    return jnp.cos(jnp.pi * value)


def _at_multiples(value: Array, unit: Array) -> Array:
    return jnp.sin(jnp.pi * value / unit)


def _at_ties(values: Array) -> Array:
    first, second = np.triu_indices(values.size, 1)
    return values.ravel()[first] - values.ravel()[second]
