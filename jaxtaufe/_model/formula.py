"""A user's rate function, traced once when the model is built.

Tracing freezes whatever the function closes over, finds misspelt names early, and records what
each rate reads, so that the engine can skip work that a rate does not need.
"""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from .._arguments import is_traced
from .._errors import JaxtaufeError
from .._jaxpr.arithmetic import pick
from .._jaxpr.precision import precision, real, real_dtype
from .._jaxpr.scopes import TIME, LookUp, Scope
from .._jaxpr.user_functions import explained, inputs_read, trace
from .mistakes import check_indices, guarded_label

# What users give for a rate: a number, the name of a parameter, or a function of the scope.
RateSpec = float | str | Callable[[Any], Any]
# Counts (as floats), parameters, environment states and the time, by name.
Values = Mapping[str, Any]

_USAGE = "It must be a function of one argument, such as `lambda s: s.k * s.X`."
MOST_CASES = 4096


@dataclass(frozen=True)
class Vocabulary:
    """The names that a formula may read."""

    shapes: Mapping[str, tuple[int, ...]]
    """Species, parameters and continuous environments."""
    labels: Mapping[str, Sequence[Any]]
    """The states of each discrete environment."""
    all_labels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """All states of an environment whose `labels` are only those that the formula can meet."""


@dataclass(frozen=True, eq=False)
class Case:
    """A formula in one state of the discrete environments that it reads."""

    inputs: tuple[str, ...]
    programs: Mapping[str, ClosedJaxpr]
    """One for each precision, since constants are rounded while tracing."""

    @property
    def program(self) -> ClosedJaxpr:
        return self.programs[real_dtype().name]

    def __call__(self, values: Values) -> Array:
        arguments = [real(values[name]) for name in self.inputs]
        return real(jax.core.eval_jaxpr(self.program.jaxpr, self.program.consts, *arguments)[0])


@dataclass(frozen=True, eq=False)
class Formula:
    """A scalar function of named values. Discrete environments are given by state number."""

    switches: tuple[str, ...]
    """The discrete environments that it reads."""
    cases: Mapping[tuple[int, ...], Case]
    """By the state numbers of those environments."""
    reads: frozenset[str]

    def __call__(self, values: Values) -> Array:
        return self._select((), values)

    def _select(self, fixed: tuple[int, ...], values: Values) -> Array:
        if len(fixed) == len(self.switches):
            return self.cases[fixed](values)
        state = values[self.switches[len(fixed)]]
        if isinstance(state, int):
            return self._select((*fixed, state), values)
        size = 1 + max(states[len(fixed)] for states in self.cases)
        return pick(state, [self._select((*fixed, option), values) for option in range(size)])


def trace_formula(
    spec: RateSpec, vocabulary: Vocabulary, what: str, *, role: str = "rate"
) -> Formula:
    """Trace `spec` in every state of the discrete environments that it turns out to read.

    Messages call it "the `role` of `what`".
    """
    what = f"{role} of {what}"
    function = _as_function(spec, what)
    switches: tuple[str, ...] = ()
    while True:
        sizes = [len(vocabulary.labels[name]) for name in switches]
        if math.prod(sizes) > MOST_CASES:
            raise JaxtaufeError(
                f"The {what} reads {math.prod(sizes)} joint states of "
                f"{', '.join(switches)}; the limit is {MOST_CASES}. Split it into simpler ones."
            )
        cases, reads = {}, set[str]()
        for states in itertools.product(*map(range, sizes)):
            numbered = dict(zip(switches, states, strict=True))
            cases[states] = _trace_case(function, vocabulary, numbered, reads, what)
        found = tuple(name for name in vocabulary.labels if name in reads)
        if found == switches:
            return Formula(switches, cases, frozenset(reads))
        switches = found


def _as_function(spec: RateSpec, what: str) -> Callable[[Any], Any]:
    if isinstance(spec, str):
        if not set(spec).isdisjoint("*/^+("):
            raise JaxtaufeError(
                f"The {what} is the text {spec!r}, but text can only name one parameter. Write a "
                "formula as a function, such as `lambda s: s.k * s.X`."
            )
        return lambda scope: scope[spec]
    if callable(spec):
        return spec
    if isinstance(spec, numbers.Real) or getattr(spec, "shape", None) == ():
        return lambda scope: spec
    raise JaxtaufeError(
        f"The {what} must be a number, a parameter's name or a function such as "
        f"`lambda s: s.k * s.X`, not {spec!r}."
    )


def _trace_case(
    function: Callable[[Any], Any],
    vocabulary: Vocabulary,
    states: Mapping[str, int],
    reads: set[str],
    what: str,
) -> Case:
    """Trace one case, and add the names that it reads to `reads`."""
    names = {*vocabulary.shapes, *vocabulary.labels, TIME}

    def call(number_named: LookUp, *, is_guarded: bool = False) -> Array:
        def look_up(name: str) -> Any:
            reads.add(name)
            if name not in vocabulary.labels:
                return number_named(name)
            labels = vocabulary.labels[name]
            state, known = labels[states.get(name, 0)], vocabulary.all_labels.get(name, labels)
            return guarded_label(name, known, state) if is_guarded else state

        return _checked_call(function, Scope(names, look_up), what)

    def example_of(name: str) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(vocabulary.shapes.get(name, ()), real_dtype())

    # The first pass also finds mistakes with states.
    inputs = tuple(inputs_read(functools.partial(call, is_guarded=True), example_of))
    programs = {}
    for dtype in ("float32", "float64"):
        with precision(dtype):
            programs[dtype] = trace(call, {name: example_of(name) for name in inputs}).closed
        if is_traced(programs[dtype].consts):
            raise JaxtaufeError(
                f"The {what} closes over a value that JAX is tracing. Make it a "
                "parameter, build the model outside, and set it with `with_params`."
            )
    check_indices(programs[real_dtype().name], what)
    return Case(inputs, programs)


def _checked_call(function: Callable[[Any], Any], scope: Scope, what: str) -> Array:
    with explained(f"the {what}", _USAGE):
        result = function(scope)
        if result is None or isinstance(result, str) or jnp.iscomplexobj(result):
            raise JaxtaufeError(f"It returns {result!r}, but must return a real number.")
        rate = real(result)
    if rate.shape != ():
        raise JaxtaufeError(
            f"The {what} has shape {rate.shape}, but must be one number. Index or sum it."
        )
    return rate
