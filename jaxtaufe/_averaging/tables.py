"""Atoms on the nodes of the continuous environments that they read."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jaxpr.arithmetic import contract
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real
from .._model.formula import Values
from .._model.graph import Evaluation, Node, deviation, walk
from .quadrature import Item, Rule

_MOST_UNDEFINED = 1e-7
# As shares of the standard deviation and of the mean. Beyond both, the mean is off by about 1%.
_MOST_ZIGZAG = 0.05, 0.01
_PARTIAL = {"sqrt", "rsqrt", "log", "log1p", "pow", "lgamma", "asin", "acos", "acosh", "atanh"}


class ItemMoments(NamedTuple):
    """Of one item."""

    mean: Array
    below: Array
    above: Array
    """The probability of each sign, before a positive part is taken."""
    undefined: Array
    """The probability that it is NaN or infinite."""
    least: Array
    most: Array
    """Over the bulk of the law."""
    is_heavy: Array
    """Whether its variance reaches beyond the grid."""
    is_steep: Array
    """Whether it is seen to change too fast for the grid."""

    def check(self, is_unused: Array, title: str, names: str, checks: Checks) -> None:
        """Require that the rate `title` has moments over the environments `names`."""
        checks.require(
            is_unused | (self.undefined < _MOST_UNDEFINED),
            lambda: (
                f"The rate of {title} is NaN or infinite for values of {names} that have "
                f"probability {float(self.undefined):.2g}"
            ),
            "Keep the formula's argument in range, as in jnp.sqrt(jnp.maximum(σ, 0)), or use an "
            "environment that stays in range, such as `CoxIngersollRoss`.",
        )
        checks.require(
            is_unused | ~self.is_heavy,
            lambda: (
                f"The variance of the rate of {title} comes from the far tail of {names}, and may "
                "be infinite,"
            ),
            "No Gaussian can stand in for such a rate. Let it saturate, use less noise, or use a "
            "method that follows the environment, such as 'lewis'.",
        )
        checks.require(
            is_unused | ~self.is_steep,
            lambda: f"The rate of {title} is too steep in {names} to average in every step",
            "Write a steep sigmoid as a comparison, whose position is found exactly, or use a "
            "method that follows the environment, such as 'lewis'.",
        )


class AtomTable:
    """Items that read the same environments, as an array with one further axis for each."""

    def __init__(
        self, items: Sequence[Item], places: Mapping[Any, Values], rules: Sequence[Rule]
    ) -> None:
        self.items, self._rules = items, rules
        rows = [_tabulate(item.atom, places[item.place], rules) for item in items]
        base, raw, change = map(jnp.stack, zip(*rows, strict=True))
        is_finite = jnp.isfinite(change)
        # An atom that is undefined must do no harm while its coefficient is zero.
        base = jnp.where(jnp.isfinite(base), base, 0)
        change = jnp.where(is_finite, change, -base.reshape(-1, *[1] * len(rules)))
        for axis, rule in enumerate(rules, start=1):
            change = jnp.moveaxis(rule.fold(jnp.moveaxis(change, axis, -1), items), -1, axis)
        self._change = change

        def plain(array: Array) -> Array:
            nodes = array[..., *(slice(len(rule.nodes)) for rule in rules)]
            return lax.stop_gradient(nodes).reshape(*array.shape[: -len(rules)], -1)

        raw, is_finite, power = plain(raw), plain(is_finite), plain(change) ** 2
        is_usual = _within(rules, [rule.axis.bulk for rule in rules]) & is_finite
        is_far = ~_within(rules, [rule.grid.inner for rule in rules])
        measures = jnp.stack([raw < 0, raw > 0, ~is_finite, power, power * is_far])
        weights = plain(joint_weights(rules))
        below, above, undefined, power, far = contract("kbn,n->kb", measures, weights)
        least = jnp.where(is_usual, raw, jnp.inf).min(axis=-1)
        most = jnp.where(is_usual, raw, -jnp.inf).max(axis=-1)
        # A rate that is only switched on in the tail is merely rare, and does not count as heavy.
        is_heavy = (base != 0) & (power > 0.01 * base**2) & (far > 0.02 * power)
        shift = self._averaged(())
        is_steep = _is_steep(plain(change), base + shift, power - shift**2, rules)
        columns = base + shift, below, above, undefined, least, most, is_heavy, is_steep
        self.summaries = dict(zip(items, map(ItemMoments, *columns), strict=True))

    def component(self, names: Sequence[str]) -> Array:
        """The part of each item that varies with each of `names`, and with no other environment."""
        part = self._averaged(names)
        for axis, rule in enumerate((x for x in self._rules if x.axis.name in names), start=1):
            part = part - jnp.expand_dims(_mean(part, axis, rule), axis)
        return part

    def _averaged(self, kept: Sequence[str]) -> Array:
        part = self._change
        for axis, rule in reversed(list(enumerate(self._rules, start=1))):
            part = part if rule.axis.name in kept else _mean(part, axis, rule)
        return part


def joint_weights(rules: Sequence[Rule]) -> Array:
    return _outer([rule.weights for rule in rules])


def _is_steep(table: Array, mean: Array, variance: Array, rules: Sequence[Rule]) -> Array:
    """On equally spaced nodes, the odd and the even ones must roughly agree on each item's mean."""
    if len(rules) > 1 or len(rules[0].grid.edges) > 2:
        return jnp.zeros(len(table), bool)
    zigzag = contract("bn,n->b", table, rules[0].weights * real((-1) ** np.arange(table.shape[1])))
    of_width, of_mean = _MOST_ZIGZAG
    return (zigzag**2 > of_width**2 * variance) & (jnp.abs(zigzag) > of_mean * jnp.abs(mean))


def _tabulate(atom: Node, values: Values, rules: Sequence[Rule]) -> tuple[Array, Array, Array]:
    """The atom at the reference state; at each point, its formula and its change from that."""
    reference = {rule.axis.name: rule.axis.reference for rule in rules}
    old = Evaluation({**values, **reference})
    base, formula = old(atom), atom.operands[0] if atom.op == "positive" else atom

    def at(*states: Array) -> tuple[Array, Array]:
        new = Evaluation({**values, **dict(zip(reference, states, strict=True))})
        return new(formula), deviation(atom, old, new, frozenset(reference))

    points = jnp.meshgrid(*(rule.states for rule in rules), indexing="ij")
    raw, change = jax.vmap(at)(*(each.ravel() for each in points))
    if any(node.op in _PARTIAL and node.reads & reference.keys() for node in walk([atom])):
        # A NaN in a far tail is dropped, but would spoil the gradient if it were on its path.
        is_finite = jnp.isfinite(change)
        pairs = zip(points, reference.values(), strict=True)
        safe = [jnp.where(is_finite, each.ravel(), centre) for each, centre in pairs]
        change = jnp.where(is_finite, jax.vmap(at)(*safe)[1], jnp.nan)
    return base, raw.reshape(points[0].shape), change.reshape(points[0].shape)


def _mean(table: Array, axis: int, rule: Rule) -> Array:
    # On a CPU, a product with a vector is ten times as fast as a sum of products.
    return contract("...n,n->...", jnp.moveaxis(table, axis, -1), rule.weights)


def _outer(vectors: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: a[..., None] * b, vectors)


def _within(rules: Sequence[Rule], ranges: Sequence[tuple[Any, Any]]) -> Array:
    pairs = zip(rules, ranges, strict=True)
    return _outer([(x.nodes >= low) & (x.nodes <= high) for x, (low, high) in pairs]).ravel()
