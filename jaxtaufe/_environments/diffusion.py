"""One-dimensional diffusions, given by their drift and their noise."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._errors import JaxtaufeError, StationaryLawError
from .._jaxpr.arithmetic import safe_sqrt
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real
from .._model.environment import Environment, Surroundings
from .._model.formula import TIME, Formula, RateSpec, Values, Vocabulary
from .._model.printing import formula_text
from .._random.draws import Draws
from .continuous import Diffusing, Law, Motion, is_number, setting_text, trace_settings
from .stationary import Ritz, Solution, Support, solve

_POSITIVE = "Its mean m, its standard deviation v and its rate lam must be positive and finite."
_WIDEST = 2.5


@dataclass(frozen=True, eq=False)
class Diffusion(Environment):
    """The process dσ = drift·dt + noise·dW in Itô's sense, which must have a stationary law.

    `drift` and `noise` are numbers, parameters' names, or continuous functions of parameters and
    of the state, which they read by its name. They may not read counts or the time.

    Args:
        name: How rate functions, `drift` and `noise` refer to it.
        drift: The mean change in unit time.
        noise: The factor of dW. It may vanish only at the edges of the support.
        support: The least and the greatest state. A finite edge that it reaches reflects it.
        start: The state at time zero. By default it is drawn from the stationary law.
    """

    name: str
    _: KW_ONLY
    drift: RateSpec
    noise: RateSpec
    support: tuple[float, float] = (-math.inf, math.inf)
    start: RateSpec | None = None

    def __post_init__(self) -> None:
        ends: Any = self.support
        is_pair = isinstance(ends, tuple | list) and len(ends) == 2 and all(map(is_number, ends))
        if not is_pair or not ends[0] < ends[1]:
            raise JaxtaufeError(
                f"The support of environment {self.name!r} must be two increasing numbers, as in "
                f"(0, math.inf), not {ends!r}."
            )

    def _trace(self, vocabulary: Vocabulary) -> "General":
        settings, start = trace_settings(self, ("drift", "noise"), vocabulary)
        return General(self.name, settings, start, Support(*map(float, self.support)))


@dataclass(frozen=True, eq=False)
class CoxIngersollRoss(Environment):
    """The process dσ = lam·(m − σ) dt + v·sqrt(2·lam·σ/m) dW (Cox, Ingersoll and Ross 1985).

    It has the mean, variance and autocorrelation of `OrnsteinUhlenbeck`, but is never negative:
    its stationary law is a gamma distribution. Each setting is a positive number, a parameter's
    name, or a function of parameters.

    Args:
        name: How rate functions refer to it.
        m: The mean.
        v: The standard deviation, not the variance. It can be up to 2.5 times the mean.
        lam: The rate of relaxation, which is one over the correlation time.
        start: The state at time zero. By default it is drawn from the stationary law.
    """

    name: str
    _: KW_ONLY
    m: RateSpec
    v: RateSpec
    lam: RateSpec
    start: RateSpec | None = None

    def __post_init__(self) -> None:
        for key, value in ("m", self.m), ("v", self.v), ("lam", self.lam):
            if is_number(value) and not 0 < value < math.inf:  # type: ignore[operator]
                raise JaxtaufeError(f"`{key}` of environment {self.name!r} is {value}. {_POSITIVE}")

    def _trace(self, vocabulary: Vocabulary) -> "SquareRoot":
        settings, start = trace_settings(self, ("m", "v", "lam"), vocabulary)
        return SquareRoot(self.name, settings, start, Support(0.0, math.inf))


class General(Diffusing):
    """A `Diffusion` in a model."""

    support: Support

    def __init__(
        self, name: str, settings: Mapping[str, Formula], start: Formula | None, support: Support
    ) -> None:
        self.name, self.settings, self.first_state, self.support = name, settings, start, support
        self.reads = frozenset().union(*(each.reads for each in settings.values())) - {name}
        # One program, so that a step which asks for the law many times traces it once.
        self._solve = jax.jit(lambda values: solve(support, self._along(values)))

    def check(self, around: Surroundings) -> None:
        super().check(around)
        for name in sorted(self.reads & {*around.species, TIME}):
            raise JaxtaufeError(
                f"The dynamics of environment {self.name!r} read "
                f"{'the time' if name == TIME else f'the count of {name!r}'}, but a diffusion's "
                "may only read parameters. Move that dependence into the rates, or use "
                "`OrnsteinUhlenbeck` or `DiscreteEnvironment`, which allow it."
            )

    def motion(self, values: Values) -> Motion:
        return Motion(self.settings["drift"](values), self.settings["noise"](values))

    def law(self, values: Values, checks: Checks | None = None) -> Law:
        return self._solution(values, checks or Checks()).law

    def axis(self, values: Values, checks: Checks) -> Ritz:
        return Ritz(self.name, self.support, self._along(values), self._solution(values, checks))

    def stationary_draw(self, values: Values, draws: Draws, checks: Checks) -> Array:
        axis = self.axis(values, checks)
        return axis.state(axis.quantile(draws.uniform()))

    def describe(self) -> list[str]:
        lower, upper = self.support
        return [f"environment {self.name}: a diffusion on ({lower:g}, {upper:g}), {self._text()}"]

    def _text(self) -> str:
        settings = (f"{key}={formula_text(each)}" for key, each in self.settings.items())
        return ", ".join([*settings, self._start_text()])

    def _along(self, values: Values) -> Callable[[Array], Motion]:
        """The motion at an array of states."""
        at_one = jax.vmap(lambda state: self.motion({**values, self.name: state}))
        return lambda states: Motion(*(x.reshape(states.shape) for x in at_one(states.ravel())))

    def _solution(self, values: Values, checks: Checks) -> Solution:
        solution = self._solve({name: real(values[name]) for name in self.reads})
        checks.require(
            solution.exists,
            lambda: f"Environment {self.name!r} has no stationary law that can be resolved",
            "Its drift must pull it back from infinity, and its noise may only vanish at the edges "
            "of its `support`. If it is very narrow or piles up at an edge, try dtype='float64'.",
            StationaryLawError,
        )
        return solution


class SquareRoot(General):
    """A `CoxIngersollRoss` in a model."""

    def motion(self, values: Values) -> Motion:
        m, v, lam = (formula(values) for formula in self.settings.values())
        state = values[self.name]
        return Motion(lam * (m - state), v * jnp.sqrt(2 * lam / m) * safe_sqrt(state))

    def describe(self) -> list[str]:
        return [f"environment {self.name}: Cox–Ingersoll–Ross, {self._text()}"]

    def check(self, around: Surroundings) -> None:
        if any(self.name in formula.reads for formula in self.settings.values()):
            raise JaxtaufeError(
                f"The settings of environment {self.name!r} read its own state. Use `Diffusion`."
            )
        super().check(around)

    def _solution(self, values: Values, checks: Checks) -> Solution:
        for key, formula in self.settings.items():
            value = formula(values)
            cause = functools.partial(setting_text, self.name, key, formula, value)
            checks.require((value > 0) & (value < jnp.inf), cause, _POSITIVE)
        m, v = (self.settings[key](values) for key in "mv")
        checks.require(
            v <= _WIDEST * m * (1 + 1e-6),
            lambda: (
                f"`v` of environment {self.name!r} is {float(v):.6g}, over {_WIDEST} times `m`,"
            ),
            "Such a law piles up at zero too steeply to resolve. Use less noise, or describe "
            "bursts with a `DiscreteEnvironment`.",
        )
        return super()._solution(values, checks)
