"""Nodes and weights for integrating atoms over the stationary law of a continuous environment.

Each environment has a fixed grid of Gauss–Legendre panels. A panel that holds a kink or a step
gives its weight to pieces that end there, so only those few nodes move with the counts.

Nodes carry no derivative. That of a step's position comes from one more node, of negligible
weight, whose value has the derivative of the mass that the step sweeps over, divided by that
weight. Any weighted sum over a table then has the right first derivative.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._environments.axes import Axis, Effort, Grid, panel_nodes
from .._jaxpr.arithmetic import contract, total
from .._jaxpr.precision import real
from .._model.formula import Values
from .._model.graph import Evaluation, Node
from .kinks import Switch, affine_roots, find_switches, root_motion, scanned_roots

_SLIVER = 2.0**-30
_PROBES = np.array([-2.0, -1.0, 1.0, 2.0])


class Item(NamedTuple):
    """An atom, at the counts that `place` names."""

    atom: Node
    place: Hashable = ()


class Rule:
    """Nodes and weights along one environment, suited to some items."""

    def __init__(
        self,
        axis: Axis,
        items: Sequence[Item],
        places: Mapping[Any, Values],
        noisy: frozenset[str],
        effort: Effort,
    ) -> None:
        self.axis = axis
        owners: dict[tuple[Switch, Hashable], list[Item]] = {}
        for item in items:
            for switch in find_switches(item.atom, noisy):
                if switch.reads & noisy == {axis.name}:
                    owners.setdefault((switch, item.place), []).append(item)
        self.grid = grid = axis.grid(effort, is_smooth=not owners)
        self.has_steps = any(switch.is_step for switch, _ in owners)
        self.missed = real(0)
        """The probability of the panels that hold a step which was not resolved."""

        roots, steps = [], []
        self._owned: dict[Item, list[bool]] = {item: [] for item in items}
        for (switch, place), owning in owners.items():
            measure = functools.partial(self._measure, switch, places[place])
            found = self._roots(switch, measure, effort)
            is_inside = (found > grid.edges[0]) & (found < grid.edges[-1])
            roots.append(jnp.where(is_inside, found, grid.edges[-1]).ravel())
            if switch.is_step:
                found = jnp.where(is_inside, found, axis.middle)
                gap = lax.stop_gradient(axis.resolution(found))
                shift, is_smooth = root_motion(measure, found, gap)
                steps.append([x.ravel() for x in (found, gap, shift, is_smooth & is_inside)])
                for item, owned in self._owned.items():
                    owned += [item in owning] * found.size

        parts = [real(grid.nodes)]
        weights = [real(grid.weights) * axis.density(parts[0])]
        if roots:
            is_whole, nodes, lengths = _pieces(grid, jnp.concatenate(roots))
            parts.append(nodes)
            weights = [weights[0] * is_whole, lengths * axis.density(nodes)]
        self._points, self._size = jnp.concatenate(parts), sum(map(len, parts))
        self.nodes = self._points
        if steps:
            self._steps = where, gap, *_ = [jnp.concatenate(x) for x in zip(*steps, strict=True)]
            probes = where + real(_PROBES)[:, None] * gap
            self._points = jnp.concatenate([self._points, probes.ravel()])
            parts[1] = jnp.concatenate([parts[1], where])
            weights.append(_SLIVER * axis.density(where))
        self._bases = [axis.modes(grid.nodes, grid.modes)]
        self._bases += [axis.modes(each, grid.modes) for each in parts[1:]]
        self.weights = jnp.concatenate(weights) / sum(each.sum() for each in weights)

    @property
    def states(self) -> Array:
        """Where to evaluate items: at the nodes, and then on both sides of each step."""
        return self.axis.state(self._points)

    def fold(self, values: Array, items: Sequence[Item]) -> Array:
        """From values [item, …, state] to values that go with `weights`."""
        if not self.has_steps:
            return values
        where, gap, shift, is_moving = self._steps
        probes = lax.stop_gradient(values[..., self._size :])
        far_left, left, right, far_right = jnp.split(probes, len(_PROBES), axis=-1)
        left, right = 2 * left - far_left, 2 * right - far_right
        # Switches that agree, such as σ > x and σ ≤ x, make a single step.
        counts = is_moving & np.array([self._owned[item] for item in items])
        is_repeat = (jnp.abs(where[:, None] - where) < gap) & np.tri(len(where), k=-1, dtype=bool)
        counts &= ~(is_repeat & counts[:, None]).any(axis=-1)
        shifts = jnp.expand_dims(jnp.where(counts, shift, 0), range(1, values.ndim - 1))
        swept = shifts * (left - right) / _SLIVER
        return jnp.concatenate([values[..., : self._size], (left + right) / 2 + swept], axis=-1)

    def project(self, values: Array) -> Array:
        """The coefficients of the modes, in place of the last axis."""
        parts = jnp.split(values * self.weights, [len(self._bases[0])], axis=-1)
        return total(
            contract("...n,nk->...k", x, y) for x, y in zip(parts, self._bases, strict=False)
        )

    def _measure(self, switch: Switch, values: Values, z: Array) -> Array:
        at = Evaluation({**values, self.axis.name: self.axis.state(z)})
        return switch.measure(*map(at, switch.operands)).ravel()

    def _roots(self, switch: Switch, measure: Callable[[Array], Array], effort: Effort) -> Array:
        is_affine = switch.is_affine(frozenset([self.axis.name]))
        if is_affine and self.axis.is_linear:
            return affine_roots(measure)[:, None]
        most = 1 if is_affine else (2 if effort == "lean" else 6) * (8 if switch.is_periodic else 1)
        edges = self.grid.edges
        scan = np.concatenate([edges[:1], self.grid.nodes, edges[-1:]])
        mass = self.axis.density(real((scan[1:] + scan[:-1]) / 2)) * real(np.diff(scan))
        roots, missed = scanned_roots(measure, scan, mass / mass.sum(), most)
        if switch.is_step:
            self.missed += missed
        return roots


def _pieces(grid: Grid, roots: Array) -> tuple[Array, Array, Array]:
    """Which fixed nodes keep their weight, and the nodes and weights that replace the others."""
    edges, roots = real(grid.edges), jnp.sort(roots) if len(roots) > 1 else roots
    is_in = (edges[:-1] < roots[:, None]) & (roots[:, None] <= edges[1:])
    low, high = (edges[:-1] * is_in).sum(axis=1), (edges[1:] * is_in).sum(axis=1)
    before = jnp.concatenate([edges[:1], roots[:-1]])
    after = jnp.concatenate([roots[1:], real([jnp.inf])])
    starts = jnp.concatenate([jnp.maximum(low, before), roots])
    stops = jnp.concatenate([roots, jnp.where(after <= high, roots, high)])
    order = len(grid.nodes) // (len(edges) - 1)
    return jnp.repeat(~is_in.any(axis=0), order), *panel_nodes(starts, stops, order)
