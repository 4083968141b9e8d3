"""What the environments that diffuse along a line have in common."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._errors import JaxtaufeError
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real
from .._model.environment import Jump, Process, Surroundings
from .._model.formula import Formula, Values, Vocabulary, trace_formula
from .._model.graph import Graph, Node
from .._model.printing import formula_text
from .._random.draws import Draws
from .axes import Axis


class Law(NamedTuple):
    """The scales of a stationary law."""

    centre: Array
    """Its mean."""
    width: Array
    """Its standard deviation, which may be zero."""
    low: Array
    high: Array
    """About 1e-9 of the probability lies beyond each of these. They are inside the support."""
    pace: Array
    """The rate that a time step must resolve: that of the slowest mode, or of a typical drift."""
    grain: Array
    """The length that a grid must resolve: the width, or that of one well if there are several."""


class Motion(NamedTuple):
    """dσ = drift·dt + noise·dW, in Itô's sense."""

    drift: Array
    noise: Array


class Diffusing(Process):
    """A continuous environment with explicit dynamics. Its state is a float."""

    labels = None
    support: tuple[float, float] = (-math.inf, math.inf)
    first_state: Formula | None

    @abstractmethod
    def law(self, values: Values, checks: Checks | None = None) -> Law:
        """The stationary law with the counts frozen. `checks` gets the conditions for one."""

    @abstractmethod
    def motion(self, values: Values) -> Motion:
        """At the state `values[self.name]`, which lies in the support."""

    @abstractmethod
    def axis(self, values: Values, checks: Checks) -> Axis:
        """Its law and its modes, for the quadrature."""

    def speed(self, values: Values) -> Array:
        """The unit of the rates of its axis."""
        return real(1)

    def state_node(self, graph: Graph, varying: frozenset[str]) -> Node:
        """Its state, in terms of the input that its axis supplies."""
        return graph.input(self.name)

    def check(self, around: Surroundings) -> None:
        for other in around.environments:
            if self.first_state and other.name in self.first_state.reads:
                raise JaxtaufeError(
                    f"The `start` of environment {self.name!r} reads environment {other.name!r}. "
                    "It may only read parameters and initial counts."
                )

    def confine(self, state: Array) -> Array:
        """`state`, reflected into the support if a finite step has left it."""
        lower, upper = self.support
        if lower > -math.inf:
            state = jnp.where(state < lower, 2 * lower - state, state)
        if upper < math.inf:
            state = jnp.maximum(jnp.where(state > upper, 2 * upper - state, state), lower)
        return state

    def start(self, values: Values, draws: Draws, checks: Checks) -> Array:
        if self.first_state is None:
            return self.stationary_draw(values, draws, checks)
        self.law(values, checks)
        state, (lower, upper) = self.first_state(values), self.support
        checks.require(
            jnp.isfinite(state) & (state >= lower) & (state <= upper),
            lambda: f"Environment {self.name!r} starts at {float(state):.6g}",
            f"Give it a finite `start` from {lower:g} to {upper:g}.",
        )
        return state

    def jumps(self, values: Values, checks: Checks) -> list[Jump]:
        raise JaxtaufeError(
            f"Environment {self.name!r} is continuous, so it has no jumps to simulate. Use method "
            "'gade', 'deed' or 'lewis'."
        )

    def _start_text(self) -> str:
        if self.first_state is None:
            return "starting in its stationary law"
        return f"starting at {formula_text(self.first_state)}"


def is_number(spec: object) -> bool:
    """Whether a setting is given as a plain number, which can be checked at once."""
    return isinstance(spec, numbers.Real)


def trace_settings(
    environment: Any, keys: Iterable[str], vocabulary: Vocabulary
) -> tuple[dict[str, Formula], Formula | None]:
    """The formulas of these settings of an environment, and of its start."""

    def trace(key: str) -> Formula:
        what = f"environment {environment.name!r}"
        return trace_formula(getattr(environment, key), vocabulary, what, role=f"`{key}`")

    return {key: trace(key) for key in keys}, None if environment.start is None else trace("start")


def setting_text(name: str, key: str, formula: Formula, value: Array) -> str:
    return (
        f"`{key}` of environment {name!r}, given as {formula_text(formula)}, is {float(value):.6g}"
    )
