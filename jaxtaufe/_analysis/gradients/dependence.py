"""What depends on what in a traced program. Where in doubt, each answer is the safe one."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from ..._arguments import is_traced

Names = frozenset[Any]

_CALLS = {"closed_call", "core_call", "jit", "pjit"}
_WITH_OWN_DERIVATIVE = {"custom_jvp_call", "custom_vjp_call"}
_ROUNDING = {"ceil", "floor", "round"}
_STEPS = {*_ROUNDING, "argmax", "argmin", "eq", "ge", "gt", "le", "lt", "ne", "rem", "sign"}
# fmt: off
_ELEMENTWISE = {
    *_STEPS - {"argmax", "argmin"}, "abs", "add", "and", "atan", "clamp", "convert_element_type",
    "copy", "cos", "div", "erf", "exp", "expm1", "integer_pow", "is_finite", "log", "log1p",
    "logistic", "max", "min", "mul", "neg", "not", "or", "pow", "rsqrt", "select_n", "sin", "sqrt",
    "square", "sub", "tanh", "xor",
}
_REARRANGING = {
    "broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "tile", "transpose", "unstack",
}
# fmt: on
_INDEXING = {"dynamic_slice", "gather"}
_REDUCING = {f"reduce_{each}" for each in ("and", "max", "min", "or", "prod", "sum")}
_CUMULATIVE = {"cummax", "cummin", "cumprod", "cumsum"}


def sources(
    program: Jaxpr, inputs: Sequence[Names], steps: list[Names] | None = None
) -> list[Names]:
    """For each result, the union of the `inputs` that it depends on.

    `steps` gets the same for each operation whose result jumps, such as a comparison.
    """
    known = dict(zip(program.invars, inputs, strict=True))

    def read(atom: Any) -> Names:
        return known.get(atom, frozenset()) if isinstance(atom, Var) else frozenset()

    for equation in program.eqns:
        given = [read(atom) for atom in equation.invars]
        merged = frozenset().union(*given)
        results = [merged] * len(equation.outvars)
        if merged and equation.primitive.name in _CALLS:
            results = sources(next(iter(_programs(equation))), given, steps)
        elif merged and steps is not None:
            if _is_step(equation):
                steps.append(merged)
            if equation.primitive.name not in _WITH_OWN_DERIVATIVE:
                for inner in _programs(equation):
                    sources(inner, [merged] * len(inner.invars), steps)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in program.outvars]


def thresholds(program: Jaxpr, names: Iterable[Any]) -> list[Names]:
    """For each operation whose result jumps, the `names` of the inputs that decide it."""
    steps: list[Names] = []
    sources(program, [frozenset([name]) for name in names], steps)
    return steps


def unrounded(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The program with its rounding left out."""

    def without(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name in _ROUNDING:
            return equation.replace(primitive=lax.copy_p, params={})
        if equation.primitive.name in ("jit", "pjit"):
            inner = unrounded(equation.params["jaxpr"])
            return equation.replace(params={**equation.params, "jaxpr": inner})
        return equation

    program = closed.jaxpr.replace(eqns=[without(each) for each in closed.jaxpr.eqns])
    return ClosedJaxpr(program, closed.consts)


def latest(closed: ClosedJaxpr, stamps: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each entry of each result, the largest of the `stamps` of the entries it depends on."""
    with jax.core.eval_context():
        found = _stamp(closed.jaxpr, closed.consts, [_Stamped(each) for each in stamps])
    return [_stamps(*pair) for pair in zip(found, closed.jaxpr.outvars, strict=True)]


class _Stamped:
    """An array of unknown values. Those that are known stay plain, since they may be indices."""

    def __init__(self, stamps: Any) -> None:
        self.stamps = np.asarray(stamps, np.int32)


def _stamps(value: Any, atom: Any) -> np.ndarray:
    found = value.stamps if isinstance(value, _Stamped) else np.int32(0)
    return np.broadcast_to(found, atom.aval.shape)


def _stamp(program: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    constants = [_Stamped(0) if is_traced(each) else each for each in constants]
    known = dict(zip([*program.constvars, *program.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return known[atom] if isinstance(atom, Var) else jnp.asarray(atom.val, atom.aval.dtype)

    for equation in program.eqns:
        given = [read(atom) for atom in equation.invars]
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        if equation.primitive.name in _CALLS | _WITH_OWN_DERIVATIVE and inner is not None:
            results = _stamp(getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), given)
        elif any(isinstance(each, _Stamped) for each in given) or any(_programs(equation)):
            results = [_Stamped(each) for each in _passed_on(equation, given)]
        else:
            results = _bind(equation, given)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in program.outvars]


def _passed_on(equation: JaxprEqn, given: Sequence[Any]) -> list[Any]:
    name, options = equation.primitive.name, equation.params
    stamps = [_stamps(*pair) for pair in zip(given, equation.invars, strict=True)]
    if name in _ELEMENTWISE:
        return [np.max(np.broadcast_arrays(*stamps), axis=0)]
    if name in _REARRANGING:
        return _bind(equation, stamps)
    if name in _INDEXING and not any(isinstance(each, _Stamped) for each in given[1:]):
        filled = {"fill_value": 0} if name == "gather" else {}
        return [equation.primitive.bind(stamps[0], *given[1:], **{**options, **filled})]
    if name in _REDUCING:
        return [stamps[0].max(axis=tuple(options["axes"]), initial=0)]
    if name in _CUMULATIVE and not options["reverse"]:
        return [np.maximum.accumulate(stamps[0], axis=options["axis"])]
    if name == "dot_general":
        summed, batch = options["dimension_numbers"]
        left, right = (
            each.max(tuple(a), initial=0) for each, a in zip(stamps, summed, strict=True)
        )
        if not batch[0]:
            return [np.maximum.outer(left, right)]
    return [max((each.max(initial=0) for each in stamps), default=0)] * len(equation.outvars)


def _bind(equation: JaxprEqn, arguments: Sequence[Any]) -> list[Any]:
    result = equation.primitive.bind(*map(jnp.asarray, arguments), **equation.params)
    return list(result) if equation.primitive.multiple_results else [result]


def _is_step(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        source: Any = equation.invars[0].aval
        was, now = source.dtype, equation.params["new_dtype"]
        return jnp.issubdtype(was, jnp.floating) and not jnp.issubdtype(now, jnp.floating)
    # x != x only looks for NaN.
    return name in _STEPS and not (name == "ne" and equation.invars[0] is equation.invars[1])


def _programs(equation: JaxprEqn) -> Iterable[Jaxpr]:
    for option in equation.params.values():
        for each in option if isinstance(option, tuple | list) else [option]:
            if isinstance(program := getattr(each, "jaxpr", each), Jaxpr):
                yield program
