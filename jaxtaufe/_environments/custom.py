"""An environment that is known by its moments alone."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import JaxtaufeError
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real
from .._model.environment import Environment, Jump, Process, Surroundings
from .._model.formula import Case, Formula, Values, Vocabulary, trace_formula
from .._model.graph import Graph, Node, degree
from .._model.printing import formula_text
from .._random.draws import Draws

DT = "@dt"
_RANKS = {"mean": 1, "variance": 2, "intensity": 2, "finite": 2, "drift": 1}
# By setting, and then by the index of the entry.
Settings = dict[str, dict[tuple[int, ...], Formula]]


@dataclass(frozen=True, eq=False)
class CustomEnvironment(Environment):
    """A stationary signal, or a vector of them, whose moments you supply.

    Rates must be linear in it, so make each nonlinear function of your process a signal of its
    own. It has no dynamics, so only the methods that average can use it.

    Each entry is a number, a parameter's name, or a function of counts, parameters and time. For
    a vector, give lists and symmetric lists of lists, and read `s.name[i]` in rates.

    Args:
        name: How rate functions refer to it.
        mean: The stationary mean.
        variance: The covariance at one instant.
        intensity: The integral of the covariance over all lags, negative and positive. The
            average over a long step has the covariance `intensity / dt`.
        finite: The covariance of the average over any step, with entries `lambda s, dt: …`. If it
            is left out, only the asymptotic window is known.
        drift: The shift of the mean, of order 1/λ, that arises because the moments depend on
            counts or time. If they do, 'taufe2' needs it. Give 0 to neglect it.
    """

    name: str
    _: KW_ONLY
    mean: Any
    variance: Any
    intensity: Any
    finite: Any = None
    drift: Any = None

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.array(self.mean, object).shape[:1]

    def _trace(self, vocabulary: Vocabulary) -> "Supplied":
        vocabulary = Vocabulary({**vocabulary.shapes, DT: ()}, vocabulary.labels)
        settings: Settings = {}
        for key, rank in _RANKS.items():
            given, shape = getattr(self, key), self._shape * rank
            if given is None and key in ("finite", "drift"):
                continue
            specs = np.array(given, object)
            if key == "drift" and not specs.ndim:
                specs = np.broadcast_to(specs, shape)
            if specs.shape != shape or not specs.size:
                raise JaxtaufeError(
                    f"`{key}` of environment {self.name!r} has shape {specs.shape}. For one signal "
                    "give single entries. For n signals give a list of n means, and n lists of n "
                    "entries for each covariance."
                )
            specs, what = specs.reshape((self._shape or (1,)) * rank), f"environment {self.name!r}"
            settings[key] = {
                index: trace_formula(
                    _of_scope(spec) if key == "finite" else spec, vocabulary, what, role=f"`{key}`"
                )
                for index, spec in np.ndenumerate(specs)
            }
        return Supplied(self.name, self._shape, settings)


class Supplied(Process):
    """A `CustomEnvironment` in a model."""

    labels = None

    def __init__(self, name: str, shape: tuple[int, ...], settings: Settings) -> None:
        self.name, self.shape, self.settings = name, shape, settings
        formulas = [formula for entries in settings.values() for formula in entries.values()]
        self.reads = frozenset().union(*(each.reads for each in formulas)) - {DT}

    def check(self, around: Surroundings) -> None:
        others = {each.name for each in around.environments} - {self.name}
        for channel in around.channels:
            formula = channel.formula
            if self.name not in formula.reads:
                continue
            if formula.reads & others:
                raise JaxtaufeError(
                    f"The rate of {channel.title} reads both {self.name!r} and "
                    f"{min(formula.reads & others)!r}, and moments alone do not tell how they "
                    f"combine. Make their product a signal of {self.name!r}."
                )
            if degree(Graph().of_case(formula.cases[()]), frozenset([self.name])) > 1:
                raise JaxtaufeError(
                    f"The rate of {channel.title} is not linear in {self.name!r}, so its moments "
                    "do not follow from those given. Make the nonlinear function a signal of its "
                    "own, or use `Diffusion`."
                )

    def check_followable(self, follower: str) -> NoReturn:
        raise JaxtaufeError(
            f"Environment {self.name!r} is given by its moments alone, so {follower} has no "
            "dynamics to follow. Use 'taufe2', 'taufe' or 'adiabatic', or describe it as a "
            "`Diffusion` or a `DiscreteEnvironment`."
        )

    def stationary_draw(self, values: Values, draws: Draws, checks: Checks) -> Array:
        self.check_followable("an output that reads it")

    def start(self, values: Values, draws: Draws, checks: Checks) -> Array:
        self.check_followable("this method")

    def jumps(self, values: Values, checks: Checks) -> list[Jump]:
        self.check_followable("this method")

    def describe(self) -> list[str]:
        lines = [f"environment {self.name}: given by its moments"]
        for key, entries in self.settings.items():
            texts = (formula_text(each).replace(DT, "dt") for each in entries.values())
            lines.append(f"  {key}: {', '.join(texts)}")
        return lines

    def terms(self, graph: Graph, case: Case) -> dict[Node, Node]:
        """The coefficient of each signal in a linear rate, and the rest under `graph.one`."""
        avals = dict(zip(case.inputs, case.program.in_avals, strict=True))
        others = [name for name in case.inputs if name != self.name]

        def linearized(*inputs: Array) -> tuple[Array, Array]:
            named = dict(zip(others, inputs, strict=True))
            rate = jax.value_and_grad(lambda signals: case({**named, self.name: signals}))
            value, slopes = rate(real(jnp.zeros(self.shape)))
            return value, slopes.ravel()

        inputs = [graph.input(name, avals[name].shape) for name in others]
        both = graph.node("linearized", inputs, linearized, case)
        terms = {graph.one: graph.node("rest", [both], lambda pair: pair[0])}
        for (i,) in self.settings["mean"]:
            signal = graph.node("signal", (), real, (self.name, i), detail=i, reads=[self.name])
            terms[signal] = graph.node("slope", [both], lambda pair, i=i: pair[1][i], i)
        return terms

    def mean(self, values: Values, signal: Node) -> Array:
        return self.settings["mean"][signal.detail,](values)

    def mean_drift(self, values: Values, signal: Node) -> Array:
        if "drift" not in self.settings:
            raise JaxtaufeError(
                f"The moments of environment {self.name!r} depend on counts or time, which shifts "
                "its mean by an amount that they do not determine. Give it a `drift`, which may "
                "be 0, or use method 'taufe'."
            )
        return self.settings["drift"][signal.detail,](values)


def _of_scope(spec: Any) -> Callable[[Any], Any]:
    return (lambda scope: spec(scope, scope[DT])) if callable(spec) else spec
