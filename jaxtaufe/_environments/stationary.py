"""The stationary law and the slow modes of a one-dimensional diffusion, from its drift and noise.

The support is mapped onto the line, u. There the law is found and fitted into 0 ≤ z ≤ 1, with the
tails compressed. Its density is exp(∫ 2·drift/noise² dσ)/noise². The modes come from the
Rayleigh–Ritz method, with polynomials in the coordinate in which the noise is one (Lamperti's).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jaxpr.arithmetic import contract
from .._jaxpr.precision import real, real_dtype
from .axes import Axis, Effort, Grid, panel_grid, panel_nodes
from .continuous import Law, Motion

_DEGREE = 32
_INTERVALS = 384
# The law is followed until its density has fallen by this many factors of e. If the edge of the
# support or of the floats comes first, it must have fallen by the second number.
_DEPTH, _LEAST_DEPTH = 30.0, 7.0
_TAIL, _LARGEST_ANGLE = 1e-3, 0.02
_PANELS = {"full": (96, 6), "medium": (32, 4), "lean": (24, 4)}


class Support(NamedTuple):
    lower: float
    upper: float

    def state(self, u: Array) -> Array:
        lower, upper = self
        if math.isfinite(upper - lower):
            gap = (upper - lower) * jax.nn.sigmoid(-jnp.where(u < 0, -u, u))
            return jnp.where(u < 0, lower + gap, upper - gap)
        if math.isfinite(lower):
            return lower + jnp.exp(u)
        return upper - jnp.exp(-u) if math.isfinite(upper) else u

    def stretch(self, state: Array) -> Array:
        """dσ/du. It comes from the rounded state, so that it cancels against the noise there."""
        lower, upper = self
        if math.isfinite(upper - lower):
            return (state - lower) * (upper - state) / (upper - lower)
        if math.isfinite(lower):
            return state - lower
        return upper - state if math.isfinite(upper) else jnp.ones_like(state)

    def scan(self) -> np.ndarray:
        """Values of u at every scale, out to where a float can no longer be told from an edge."""
        lower, upper = self
        if math.isinf(lower) and math.isinf(upper):
            half = np.geomspace(1e-15, 1e15, 320)
            return np.concatenate([-half[::-1], [0], half])
        unit = upper - lower if math.isfinite(upper - lower) else 1
        eps = 4 * float(np.finfo(real_dtype()).eps)
        ends = [
            -math.log(max(eps * abs(x) / unit, 1e-26)) if math.isfinite(x) else 35 for x in self
        ]
        return np.linspace(-ends[0], ends[1], 641)


class Shape(NamedTuple):
    """The map u = centre + width·sinh(start + span·z), and curves over z as values and slopes."""

    centre: Array
    width: Array
    start: Array
    span: Array
    potential: tuple[Array, Array]
    lamperti: tuple[Array, Array]


class Solution(NamedTuple):
    shape: Shape
    exists: Array
    law: Law
    below: Array
    """The share of the law below each of `_cell_edges`."""
    median: Array
    bulk: tuple[Array, Array]
    recurrence: tuple[Array, Array]
    rotation: Array
    """From the polynomials to the modes."""
    rates: Array
    cut: Array


class Ritz(Axis):
    is_linear = False

    def __init__(
        self, name: str, support: Support, motion: Callable[[Array], Motion], solution: Solution
    ) -> None:
        self.name, self._support, self._motion, self._solution = name, support, motion, solution
        self.centre, self.middle, self.bulk = solution.law.centre, solution.median, solution.bulk
        self.reference = lax.stop_gradient(self.centre)

    def grid(self, effort: Effort, is_smooth: bool) -> Grid:
        return _grid(effort)

    def state(self, z: Array) -> Array:
        return _state(self._support, self._solution.shape, z)[0]

    def density(self, z: Array) -> Array:
        return _density(self._support, self._motion, self._solution.shape, z)

    def resolution(self, z: Array) -> Array:
        state, slope = _state(self._support, self._solution.shape, z)
        return jnp.minimum(1e-5 + 4 * jnp.finfo(z.dtype).eps * jnp.abs(state) / slope, 3e-3)

    def modes(self, z: Array | np.ndarray, count: int) -> Array:
        x = _argument(self._solution.shape, real(z))[0]
        return contract(
            "pn,pk->nk", _polynomials(self._solution.recurrence, x), self._solution.rotation
        )

    def rates(self, count: int) -> tuple[Array, Array]:
        return self._solution.rates, self._solution.cut

    def quantile(self, share: Array) -> Array:
        """The z that has this share of the law below it."""
        return jnp.interp(share, self._solution.below, real(_cell_edges()))


def solve(support: Support, motion: Callable[[Array], Motion]) -> Solution:
    # The grid only has to cover the law, so it needs no derivative.
    frame, exists = lax.stop_gradient(_locate(support, motion))
    shape, grid = _integrate(support, motion, frame), _grid("full")
    z = real(grid.nodes)
    masses = real(grid.weights) * _density(support, motion, shape, z)
    masses = masses / masses.sum()

    x, steepness = _argument(shape, z)
    recurrence = _orthogonalize(x, masses)
    values, slopes = jax.jvp(lambda x: _polynomials(recurrence, x), (x,), (steepness,))
    rates, rotation = _diagonalize(slopes, masses)

    # The rest oscillates faster than the polynomials, whose zeros have a known density.
    tails = jnp.cumsum(lax.stop_gradient(jnp.stack([masses, masses[::-1]])), axis=1)
    median = (tails[0] < 0.5).sum()
    zeros = masses * (1 + (values**2).sum(axis=0)) / real(grid.weights)
    wavenumber = (
        jnp.pi * zeros[median] / shape.lamperti[1][(z[median] * _INTERVALS).astype(jnp.int32)]
    )

    states = _state(support, shape, z)[0]
    origin = lax.stop_gradient(states[median])
    mean = origin + (masses * (states - origin)).sum()
    width = jnp.sqrt((masses * (states - mean) ** 2).sum())
    outside = (tails < real([1e-6, 1e-9])[:, None, None]).sum(axis=-1)
    bulk, extent = real(_cell_edges())[jnp.abs(outside - np.array([0, len(z)]))]
    low, high = _state(support, shape, extent)[0]
    pace, grain = _local_scales(motion(states), masses, tails, width, rates[0])
    law = Law(mean, width, low, high, pace, grain)
    exists &= jnp.isfinite(rates.sum() + width) & (rates[0] > 0)
    below, cut = jnp.append(real(0), tails[0] / tails[0, -1]), wavenumber**2 / 2
    return Solution(
        shape, exists, law, below, z[median], (bulk[0], bulk[1]), recurrence, rotation, rates, cut
    )


def _diagonalize(slopes: Array, masses: Array) -> tuple[Array, Array]:
    """The rates of the modes and the rotation to them, from the `slopes` of orthonormal functions.

    Rounding on the scale of the fastest mode mixes the slowest. Their own stiffness is free of it,
    so it gives their rates, and the small rotations that separate them again.
    """

    def stiffness(slopes: Array) -> Array:
        return contract("pn,qn->pq", slopes * masses / 2, slopes)

    rough = stiffness(slopes)
    rotation = jnp.linalg.eigh(rough / jnp.trace(rough))[1]
    fine = stiffness(contract("pn,pk->kn", slopes, rotation))
    rates = jnp.diagonal(fine)
    angles = lax.stop_gradient(fine / (rates - rates[:, None]))
    angles = jnp.where(jnp.abs(angles) < _LARGEST_ANGLE, angles, 0)
    return rates, rotation + contract("pj,jk->pk", rotation, angles)


def _local_scales(
    motion: Motion, masses: Array, tails: Array, width: Array, slowest: Array
) -> tuple[Array, Array]:
    """The law's pace and grain. Between two wells, the slowest mode tells nothing of either.

    For a linear drift, the mean square of the drift over the mean of noise²/2 is that mode's rate.
    The tails are left out, since a drift may have a pole at an edge.
    """
    masses = masses * (jnp.minimum(tails[0], tails[1, ::-1]) > _TAIL)
    pull = (masses * (motion.drift / (slowest * width)) ** 2).sum()
    spread = (masses * (motion.noise / width) ** 2).sum() / (2 * slowest)
    pull, spread = lax.stop_gradient((pull, spread))
    return slowest * jnp.maximum(pull / spread, 1), width * jnp.minimum(spread * lax.rsqrt(pull), 1)


def _locate(support: Support, motion: Callable[[Array], Motion]) -> tuple[Shape, Array]:
    """A map that covers the law, and whether there is a law to cover."""

    def parts(state: Array) -> tuple[Array, Array]:
        """The logarithm of the density in u is the first, plus the integral of the second."""
        (drift, noise), stretch = motion(state), support.stretch(state)
        level = jnp.log(stretch) - 2 * jnp.log(jnp.abs(noise))
        return level, 2 * (drift / noise) * (stretch / noise)

    def slope(u: Array) -> Array:
        state = support.state(u)
        (_, pull), (rise, _) = jax.jvp(parts, (state,), (support.stretch(state),))
        return pull + rise

    scan = real(support.scan())
    slopes = slope(scan)
    is_peak = (slopes[:-1] > 0) & (slopes[1:] <= 0)
    outermost = jnp.stack([jnp.argmax(is_peak), len(is_peak) - 1 - jnp.argmax(is_peak[::-1])])

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_rising = slope(middle) > 0
        return jnp.where(is_rising, middle, ends[0]), jnp.where(is_rising, ends[1], middle)

    peaks = lax.fori_loop(0, 24, halve, (scan[outermost], scan[outermost + 1]))[1]

    # Walk outwards from the first and the last peak, in steps that grow.
    offsets = np.append(0, np.geomspace(1e-16, 2e15, 1024)) * np.array([[-1], [1]])
    u = jnp.clip(peaks[:, None] + real(offsets), scan[0], scan[-1])
    level, pull = parts(support.state(u))
    climbs = jnp.cumsum((pull[:, 1:] + pull[:, :-1]) / 2 * jnp.diff(u), axis=1)
    depth, u = level[:, :1] - level[:, 1:] - climbs, u[:, 1:]

    def reach(wanted: float) -> tuple[Array, Array]:
        last = jnp.maximum((jnp.cumsum(~(depth < wanted), axis=1) == 0).sum(axis=1) - 1, 0)
        return u[np.arange(2), last], depth[np.arange(2), last]

    (core, _), (ends, depths) = reach(2.0), reach(_DEPTH)
    centre = peaks.mean()
    width = jnp.abs(core - peaks).min() + (peaks[1] - peaks[0]) / 2
    start, stop = jnp.arcsinh((ends - centre) / width)
    nothing = real(0), real(0)
    exists = is_peak.any() & (depths > _LEAST_DEPTH).all() & (width > 0)
    return Shape(centre, width, start, stop - start, nothing, nothing), exists


def _integrate(support: Support, motion: Callable[[Array], Motion], frame: Shape) -> Shape:
    def slopes(z: np.ndarray) -> Array:
        state, stretch = _state(support, frame, real(z))
        drift, noise = motion(state)
        return jnp.stack([2 * (drift / noise) * (stretch / noise), stretch / jnp.abs(noise)])

    knots = np.linspace(0, 1, _INTERVALS + 1)
    nodes, weights = panel_nodes(knots[:-1], knots[1:], 2)
    gains = (slopes(nodes) * real(weights)).reshape(2, _INTERVALS, 2).sum(axis=2)
    # Summing away from the centre keeps the digits where the law is.
    is_right = real(knots[:-1]) >= -frame.start / frame.span
    right = jnp.pad(jnp.cumsum(gains * is_right, axis=1), ((0, 0), (1, 0)))
    left = jnp.pad(lax.cumsum(gains * ~is_right, axis=1, reverse=True), ((0, 0), (0, 1)))
    (potential, lamperti), (pull, pace) = right - left, slopes(knots)

    state, stretch = _state(support, frame, real(knots))
    logs = potential + jnp.log(stretch) - 2 * jnp.log(jnp.abs(motion(state).noise))
    return frame._replace(
        potential=(potential - lax.stop_gradient(logs.max()), pull), lamperti=(lamperti, pace)
    )


def _state(support: Support, shape: Shape, z: Array) -> tuple[Array, Array]:
    """σ and dσ/dz."""
    t = shape.start + shape.span * z
    state = support.state(shape.centre + shape.width * jnp.sinh(t))
    return state, support.stretch(state) * shape.width * shape.span * jnp.cosh(t)


def _density(support: Support, motion: Callable[[Array], Motion], shape: Shape, z: Array) -> Array:
    state, stretch = _state(support, shape, z)
    noise = jnp.abs(motion(state).noise)
    return jnp.exp(_curve(shape.potential, z) + jnp.log(stretch) - 2 * jnp.log(noise))


def _argument(shape: Shape, z: Array) -> tuple[Array, Array]:
    """Lamperti's coordinate with heavy tails drawn in, and its slope in that coordinate."""
    core = jnp.clip((real([-1, 1]) * math.asinh(1) - shape.start) / shape.span, 0, 1)
    unit = 2 * jnp.diff(_curve(shape.lamperti, core))[0]
    y = _curve(shape.lamperti, z) / unit
    return jnp.arcsinh(y), lax.rsqrt(1 + y**2) / unit


def _curve(curve: tuple[Array, Array], z: Array) -> Array:
    """Cubic Hermite interpolation between equally spaced knots."""
    values, slopes = curve
    i = jnp.clip(jnp.floor(z * _INTERVALS), 0, _INTERVALS - 1).astype(jnp.int32)
    s, rise = z * _INTERVALS - i, values[i + 1] - values[i]
    bend = (1 - s) * (slopes[i] / _INTERVALS - rise) - s * (slopes[i + 1] / _INTERVALS - rise)
    return values[i] + s * (rise + (1 - s) * bend)


def _orthogonalize(x: Array, masses: Array) -> tuple[Array, Array]:
    """The recurrence of the orthonormal polynomials in `x`, by Stieltjes's procedure."""

    def following(carried: tuple[Array, ...], _: None) -> tuple[Any, tuple[Array, Array]]:
        before, last, norm = carried
        value = x * last - norm * before
        shift = (masses * value * last).sum()
        value -= shift * last
        norm = jnp.sqrt((masses * value * value).sum())
        return (last, value / norm, norm), (shift, norm)

    return lax.scan(following, (jnp.zeros_like(x), jnp.ones_like(x), real(0)), length=_DEGREE)[1]


def _polynomials(recurrence: tuple[Array, Array], x: Array) -> Array:
    """As [degree − 1, x]."""

    def following(carried: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[Any, Array]:
        (before, last, old_norm), (shift, norm) = carried, row
        value = ((x - shift) * last - old_norm * before) / norm
        return (last, value, norm), value

    return lax.scan(following, (jnp.zeros_like(x), jnp.ones_like(x), real(0)), recurrence)[1]


def _grid(effort: Effort) -> Grid:
    panels, order = _PANELS[effort]
    return panel_grid(np.linspace(0, 1, panels + 1), order, _DEGREE, (0.03, 0.97))


def _cell_edges() -> np.ndarray:
    return np.append(0, np.cumsum(_grid("full").weights))
