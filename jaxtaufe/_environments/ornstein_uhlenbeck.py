"""Gaussian noise with an exponential memory."""

import functools
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import JaxtaufeError
from .._jaxpr.arithmetic import safe_reciprocal
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real
from .._model.environment import Environment
from .._model.formula import Formula, RateSpec, Values, Vocabulary
from .._model.graph import Graph, Node
from .._model.printing import formula_text
from .._random.draws import Draws
from .axes import Axis, Effort, Grid, panel_grid
from .continuous import Diffusing, Law, Motion, is_number, setting_text, trace_settings

NUDGE = "@nudge"
"""A value that is 1 while drifts are found. The lag behind a moving mean is a ratio to the width,
so a width of zero is then replaced by a small one."""

# The reach in z, the number of panels, the nodes in each, and the number of modes.
_GRIDS = {"full": (9.0, 64, 6, 160), "medium": (7.5, 24, 4, 24), "lean": (6.65, 16, 4, 20)}
_REMEDIES = {
    "m": "It is the mean, so make it finite.",
    "v": "It is the standard deviation, so make it zero or positive, and finite.",
    "lam": "It is the rate of relaxation, so make it positive and finite.",
}


@dataclass(frozen=True, eq=False)
class OrnsteinUhlenbeck(Environment):
    """The process dσ = lam·(m − σ) dt + sqrt(2·lam)·v dW, whose stationary law is Gaussian.

    Each setting is a number, a parameter's name, or a function of counts, parameters and time.

    Args:
        name: How rate functions refer to it.
        m: The mean.
        v: The standard deviation, not the variance. It may be zero.
        lam: The rate of relaxation, which is one over the correlation time.
        start: The state at time zero. By default it is drawn from the stationary law.
    """

    name: str
    _: KW_ONLY
    m: RateSpec = 0.0
    v: RateSpec
    lam: RateSpec
    start: RateSpec | None = None

    def __post_init__(self) -> None:
        for key, remedy in _REMEDIES.items():
            value = getattr(self, key)
            if is_number(value) and not _is_allowed(key, value):
                raise JaxtaufeError(f"`{key}` of environment {self.name!r} is {value}. {remedy}")

    def _trace(self, vocabulary: Vocabulary) -> "Gaussian":
        return Gaussian(self.name, *trace_settings(self, _REMEDIES, vocabulary))


class Gaussian(Diffusing):
    """An `OrnsteinUhlenbeck` in a model."""

    def __init__(self, name: str, settings: Mapping[str, Formula], start: Formula | None) -> None:
        self.name, self.settings, self.first_state = name, settings, start
        self.reads = frozenset().union(*(each.reads for each in settings.values()))
        self.shaped_by = settings["m"].reads | settings["v"].reads

    def law(self, values: Values, checks: Checks | None = None) -> Law:
        found = {key: formula(values) for key, formula in self.settings.items()}
        if checks:
            for key, value in found.items():
                cause = functools.partial(setting_text, self.name, key, self.settings[key], value)
                checks.require(_is_allowed(key, value), cause, _REMEDIES[key])
        m, v, lam = found.values()
        return Law(m, v, m - 6 * v, m + 6 * v, lam, v)

    def motion(self, values: Values) -> Motion:
        m, v, lam = (formula(values) for formula in self.settings.values())
        return Motion(lam * (m - values[self.name]), jnp.sqrt(2 * lam) * v)

    def stationary_draw(self, values: Values, draws: Draws, checks: Checks) -> Array:
        law = self.law(values, checks)
        return law.centre + law.width * draws.normal()

    def describe(self) -> list[str]:
        settings = ", ".join(f"{key}={formula_text(each)}" for key, each in self.settings.items())
        return [f"environment {self.name}: Ornstein–Uhlenbeck, {settings}, {self._start_text()}"]

    def axis(self, values: Values, checks: Checks) -> Axis:
        return Hermite(self.name, self.law(values, checks))

    def speed(self, values: Values) -> Array:
        return self.settings["lam"](values)

    def state_node(self, graph: Graph, varying: frozenset[str]) -> Node:
        m, v = (graph.of_case(self.settings[key].cases[()]) for key in "mv")
        if self.shaped_by & varying:
            v = graph.node("nudged", [v, graph.input(NUDGE)], _nudged)
        return graph.scalar("add", m, graph.scalar("mul", v, graph.input(self.name)))

    def nudged_width(self, values: Values) -> Array:
        return _nudged(self.settings["v"](values), values[NUDGE])

    @staticmethod
    def ladders(modes: Array) -> tuple[Array, Array]:
        """E[f·He_k′] and E[f·z·He_k′], for each row f of `modes` and then for f = 1."""
        size, count = modes.shape
        whole = jnp.pad(modes, ((0, 1), (2, 0))).at[size, 1].set(1)
        k = np.arange(1, count + 1)
        grown = real(k) * whole[:, 2:] + real(np.sqrt(k * (k - 1))) * whole[:, :-2]
        return real(np.sqrt(k)) * whole[:, 1:-1], grown


class Hermite(Axis):
    """z is (σ − m)/v, and mode k is the Hermite polynomial He_k(z)/√k!, which decays at k·lam."""

    is_linear = True
    middle = 0.0
    bulk = (-4.85, 4.85)

    def __init__(self, name: str, law: Law) -> None:
        self.name, self.centre, self.reference, self._law = name, law.centre, real(0), law

    def grid(self, effort: Effort, is_smooth: bool) -> Grid:
        reach, panels, order, modes = _GRIDS[effort]
        inner = 0.9 - reach, reach - 0.9
        if effort == "lean" and is_smooth:
            # For a smooth integrand that vanishes at both ends, nothing beats equal spacing.
            nodes = np.linspace(-reach, reach, 39)
            return Grid(nodes[[0, -1]], nodes, np.ones(len(nodes)), 14, inner)
        edges = np.sinh(np.linspace(-1.6, 1.6, panels + 1))
        return panel_grid(edges * reach / edges[-1], order, modes, inner)

    def state(self, z: Array) -> Array:
        return z

    def density(self, z: Array) -> Array:
        return jnp.exp(-(z**2) / 2)

    def resolution(self, z: Array) -> Array:
        offset = jnp.abs(self._law.centre) * safe_reciprocal(self._law.width)
        return jnp.full_like(z, jnp.minimum(1e-4 + 4 * jnp.finfo(z.dtype).eps * offset, 0.05))

    def modes(self, z: Array | np.ndarray, count: int) -> Array:
        if isinstance(z, np.ndarray):
            norms = np.cumprod(np.sqrt(np.arange(1, count + 1)))
            return real(np.polynomial.hermite_e.hermevander(z, count)[:, 1:] / norms)

        def following(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            value = (z * pair[1] - jnp.sqrt(k) * pair[0]) * lax.rsqrt(k + 1)
            return (pair[1], value), value

        start = jnp.zeros_like(z), jnp.ones_like(z)
        return lax.scan(following, start, real(np.arange(count)))[1].T

    def rates(self, count: int) -> tuple[Array, Array]:
        return real(np.arange(1, count + 1)), real(count + 0.5)


def _nudged(width: Array, is_on: Array) -> Array:
    return jnp.where(width == 0, 1e-4 * is_on, width)


def _is_allowed(key: str, value: Array) -> Array:
    is_finite = abs(value) < math.inf
    return is_finite if key == "m" else is_finite & (value >= 0 if key == "v" else value > 0)
