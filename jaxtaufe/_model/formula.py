"""A user's rate function, traced once when the model is built.

Tracing freezes whatever the function closes over, finds misspelt names early, and records what
each rate reads, so that the engine can skip work that a rate does not need.
"""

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
from .._errors import JaxtaufeError, unknown_name
from .._jaxpr.arithmetic import pick
from .._jaxpr.precision import precision, real, real_dtype
from .mistakes import check_indices, guarded_label

# What users give for a rate: a number, the name of a parameter, or a function of the scope.
RateSpec = float | str | Callable[[Any], Any]
# Counts (as floats), parameters, environment states and the time, by name.
Values = Mapping[str, Any]

# No user's name can clash with a key that starts with @, and no message shows one.
TIME = "@time"
_TIME_ALIASES = ("t", "time")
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


class Scope:
    """What a rate function receives: `s.X`, or `s["X"]` for a name that Python cannot spell."""

    def __init__(self, vocabulary: Vocabulary, look_up: Callable[[str], Any]) -> None:
        self.__known = {*vocabulary.shapes, *vocabulary.labels}
        self.__look_up = look_up

    def __getitem__(self, name: str) -> Any:
        if name in self.__known:
            return self.__look_up(name)
        if name in (TIME, *_TIME_ALIASES):
            return self.__look_up(TIME)
        raise unknown_name("name", name, [*sorted(filter(str.isidentifier, self.__known)), "t"])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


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
    shapes: dict[str, tuple[int, ...]] = {}

    def call(number_named: Callable[[str], Array], *, is_guarded: bool = False) -> Array:
        def look_up(name: str) -> Any:
            reads.add(name)
            if name in vocabulary.labels:
                labels = vocabulary.labels[name]
                state, known = labels[states.get(name, 0)], vocabulary.all_labels.get(name, labels)
                return guarded_label(name, known, state) if is_guarded else state
            shapes[name] = vocabulary.shapes.get(name, ())
            return number_named(name)

        return _checked_call(function, Scope(vocabulary, look_up), what)

    def of_inputs(*inputs: Array) -> Array:
        return call(dict(zip(shapes, inputs, strict=True)).__getitem__)

    def first_pass(anything: Array) -> Array:
        return call(lambda name: jnp.broadcast_to(anything, shapes[name]), is_guarded=True)

    # The first pass only learns which names are read, and finds slips with states.
    jax.eval_shape(first_pass, 0.0)
    programs = {}
    for dtype in ("float32", "float64"):
        # Accelerators multiply matrices at reduced precision unless told otherwise.
        with precision(dtype), jax.default_matmul_precision("highest"):
            examples = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes.values()]
            programs[dtype] = jax.make_jaxpr(of_inputs)(*examples)
        if is_traced(programs[dtype].consts):
            raise JaxtaufeError(
                f"The {what} closes over a value that JAX is tracing. Make it a "
                "parameter, build the model outside, and set it with `with_params`."
            )
    check_indices(programs[real_dtype().name], what)
    return Case(tuple(shapes), programs)


def _checked_call(function: Callable[[Any], Any], scope: Scope, what: str) -> Array:
    try:
        result = function(scope)
        if result is None or isinstance(result, str) or jnp.iscomplexobj(result):
            raise JaxtaufeError(f"It returns {result!r}, but must return a real number.")
        rate = real(result)
    except JaxtaufeError as error:
        raise JaxtaufeError(f"In the {what}: {error}") from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise JaxtaufeError(
            f"The {what} uses a count or a parameter as a plain Python value. Use "
            "jax.numpy in place of math and numpy, and jnp.where in place of if, min and max."
        ) from error
    except OverflowError as error:
        raise JaxtaufeError(
            f"The {what} holds a number that is too large. Write a large integer as a float, "
            "such as 1e12."
        ) from error
    except Exception as error:
        raise JaxtaufeError(
            f"The {what} raised {type(error).__name__}: {error}. It must be a function of "
            "one argument, such as `lambda s: s.k * s.X`."
        ) from error
    if rate.shape != ():
        raise JaxtaufeError(
            f"The {what} has shape {rate.shape}, but must be one number. Index or sum it."
        )
    return rate
