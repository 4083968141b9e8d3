"""The one walker of traced programs.

JAX renames its call primitives and their parameters from time to time. Only this module knows
them, so that it is the only one to change.
"""

import enum
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

Program: TypeAlias = ClosedJaxpr | Jaxpr
Atom: TypeAlias = Var | Literal
T = TypeVar("T")
P = TypeVar("P", bound=Program)


class CallKind(enum.Enum):
    """The kinds of equation that run one inner program, once, on their own operands."""

    JIT = enum.auto()
    PLAIN = enum.auto()
    CUSTOM_JVP = enum.auto()
    CUSTOM_VJP = enum.auto()


_CALLS = {
    **dict.fromkeys(("jit", "pjit"), CallKind.JIT),
    **dict.fromkeys(("call", "closed_call", "core_call", "eval_jaxpr"), CallKind.PLAIN),
    **dict.fromkeys(("checkpoint", "remat", "remat2"), CallKind.PLAIN),
    "custom_jvp_call": CallKind.CUSTOM_JVP,
    "custom_vjp_call": CallKind.CUSTOM_VJP,
}


def call_kind(equation: JaxprEqn) -> CallKind | None:
    return _CALLS.get(equation.primitive.name)


def has_own_derivative(equation: JaxprEqn) -> bool:
    """Whether it is a call whose derivative is not that of the program inside."""
    return call_kind(equation) in (CallKind.CUSTOM_JVP, CallKind.CUSTOM_VJP)


def function_name(equation: JaxprEqn) -> str:
    """Of the jitted function that it calls. It is empty for any other equation."""
    return equation.params["name"] if call_kind(equation) is CallKind.JIT else ""


def called(equation: JaxprEqn) -> Program:
    """The program that a call runs."""
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def branches(equation: JaxprEqn) -> Sequence[Program]:
    """Those of a `cond`, or else none. The first operand chooses, and they take the others."""
    return equation.params["branches"] if equation.primitive.name == "cond" else ()


def inner_programs(equation: JaxprEqn) -> Iterator[Program]:
    """All that it holds, whether it is a call, a branch, a loop or anything else."""
    for setting in equation.params.values():
        for each in setting if isinstance(setting, tuple | list) else [setting]:
            if isinstance(each, Program):
                yield each


def without_constants(program: Program) -> Jaxpr:
    return program.jaxpr if isinstance(program, ClosedJaxpr) else program


def all_equations(program: Program) -> Iterator[JaxprEqn]:
    """Its equations, each followed by those of the programs inside it, at any depth."""
    for equation in without_constants(program).eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def as_array(value: Any, atom: Any) -> Any:
    """A literal as an array of the type that the program gives it. Other constants are arrays."""
    dtype = atom.aval.dtype
    return jnp.asarray(value, dtype) if isinstance(atom, Literal) else value


def interpret(
    program: Program,
    inputs: Sequence[T],
    rule: Callable[[JaxprEqn, list[T]], Sequence[T]],
    constant: Callable[[Any, Any], T] = as_array,
    enters: Callable[[JaxprEqn], bool] = lambda call: True,
) -> list[T]:
    """The results of `program` on values of any kind, such as intervals or pieces of text.

    `rule(equation, operands)` gives the results of one equation. It sees a call only if `enters`
    declines it. `constant(value, atom)` converts a literal or a constant, whose value is None if
    the program comes without its constants.
    """
    jaxpr = without_constants(program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in itertools.zip_longest(jaxpr.constvars, getattr(program, "consts", ())):
        known[variable] = constant(value, variable)

    def read(atoms: Sequence[Atom]) -> list[T]:
        return [constant(x.val, x) if isinstance(x, Literal) else known[x] for x in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if call_kind(equation) and enters(equation):
            results: Sequence[T] = interpret(called(equation), operands, rule, constant, enters)
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def apply_equation(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """Run any one equation. A call stays a call, and keeps its own derivative."""
    inputs: list[Any] = [Var(each.aval) for each in equation.invars]
    outputs = [Var(each.aval) for each in equation.outvars]
    alone = equation.replace(invars=inputs, outvars=outputs)
    program = _empty_program().replace(invars=inputs, eqns=[alone], outvars=outputs)
    return jax.core.eval_jaxpr(program, [], *operands)


def apply_primitive(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """Run an equation that is no call, on operands that need not have the traced types."""
    results = equation.primitive.bind(*operands, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


def with_equations(program: P, equations: list[JaxprEqn]) -> P:
    jaxpr: Any = without_constants(program).replace(eqns=equations)
    closed = ClosedJaxpr(jaxpr, program.consts) if isinstance(program, ClosedJaxpr) else jaxpr
    return cast(P, closed)


def with_inner_programs(equation: JaxprEqn, change: Callable[[Program], Program]) -> JaxprEqn:
    """`equation`, with each program that it holds changed to one of the same type."""

    def changed(setting: Any) -> Any:
        if type(setting) is tuple:
            return tuple(map(changed, setting))
        return change(setting) if isinstance(setting, Program) else setting

    return equation.replace(params={name: changed(x) for name, x in equation.params.items()})


def variables(atoms: Sequence[Atom]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def prune(equations: list[JaxprEqn], results: Sequence[Atom]) -> tuple[list[JaxprEqn], list[Var]]:
    """The equations that `results` need, and the variables which those read from outside."""
    needed, kept = dict.fromkeys(variables(results)), []
    for equation in reversed(equations):
        if equation.effects or any(variable in needed for variable in equation.outvars):
            kept.append(equation)
            for variable in equation.outvars:
                needed.pop(variable, None)
            needed.update(dict.fromkeys(variables(equation.invars)))
    return kept[::-1], list(needed)


def independent_of(program: Jaxpr, inputs: Iterable[Var]) -> tuple[list[JaxprEqn], set[Var]]:
    """The equations that can run before `inputs` are known, and the variables that must wait."""
    early, varying = [], set(inputs)
    for equation in program.eqns:
        if varying.isdisjoint(variables(equation.invars)) and not equation.effects:
            early.append(equation)
        else:
            varying.update(equation.outvars)
    return early, varying


@functools.cache
def _empty_program() -> Jaxpr:
    return jax.make_jaxpr(lambda: None)().jaxpr
