"""The walker of traced programs, and that no other module knows JAX's calls."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxtaufe
from jaxtaufe._jaxpr import walk
from jaxtaufe._jaxpr.intervals import bounds
from jaxtaufe._jaxpr.walk import CallKind

TABLE = np.array([2.0, 3.0], np.float32)


def body(x):
    return lax.sin(x) * 2.0


def steep_forwards(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvps(lambda tangent, result, x: 7 * tangent)
    return wrapped


def steep_backwards(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), None), lambda _, cotangent: (7 * cotangent,))
    return wrapped


CALLS = {
    "jit": (jax.jit(body), CallKind.JIT),
    "checkpoint": (jax.checkpoint(body), CallKind.PLAIN),
    "custom_jvp": (steep_forwards(body), CallKind.CUSTOM_JVP),
    "custom_vjp": (steep_backwards(body), CallKind.CUSTOM_VJP),
    "nested": (
        jax.jit(steep_forwards(jax.checkpoint(steep_backwards(jax.jit(body))))),
        CallKind.JIT,
    ),
}
every_call = pytest.mark.parametrize(("function", "kind"), CALLS.values(), ids=CALLS)


def traced(function):
    return jax.make_jaxpr(function)(np.float32(0))


def names(program):
    return [each.primitive.name for each in walk.all_equations(program)]


def evaluated(equation, operands):
    return walk.apply_equation(equation, *operands)


def as_text(equation, operands):
    return [f"{equation.primitive.name}({', '.join(operands)})"]


@every_call
def test_a_call_is_entered_unless_it_is_declined(function, kind):
    program = traced(function)
    (call,) = program.eqns
    assert walk.call_kind(call) is kind
    assert walk.interpret(program, ["x"], as_text, lambda value, atom: f"{float(value):g}") == [
        "mul(sin(x), 2)"
    ]
    declined = walk.interpret(program, ["x"], as_text, enters=lambda call: False)
    assert declined == [f"{call.primitive.name}(x)"]
    assert names(program)[-2:] == ["sin", "mul"]


@every_call
def test_an_applied_call_keeps_its_derivative(function, kind):
    (call,) = traced(function).eqns
    found = jax.value_and_grad(lambda x: walk.apply_equation(call, x)[0])(np.float32(1))
    np.testing.assert_array_equal(found, jax.value_and_grad(function)(np.float32(1)))
    assert walk.has_own_derivative(call) == (kind.name in ("CUSTOM_JVP", "CUSTOM_VJP"))


@every_call
def test_every_reader_of_formulas_sees_through_a_call(function, kind, tmp_path):
    ((low, high),) = bounds(lambda t: [function(t)], jnp.float32(1), jnp.float32(2))
    assert (low, high) == pytest.approx((2 * np.sin(1), 2))
    birth = jaxtaufe.Reaction("-> X", rate=lambda s: function(s.k))
    jaxtaufe.write_sbml(jaxtaufe.Model({"X": 0}, [birth], {"k": 1.0}), tmp_path / "model.xml")
    assert "<sin" in (tmp_path / "model.xml").read_text()


def test_only_a_jitted_function_has_a_name():
    program = traced(lambda x: jax.checkpoint(body)(jax.jit(body)(-x)))
    assert [walk.function_name(each) for each in program.eqns] == ["", "body", ""]


def test_constants_and_several_results_pass_through_calls():
    def function(x):
        first, second = jax.jit(lambda y: (y * TABLE, y + 1))(x)
        return first - TABLE, second, 5.0

    found = walk.interpret(traced(function), [jnp.float32(4)], evaluated)
    jax.tree.map(np.testing.assert_array_equal, found, [3 * TABLE, 5, 5])


def test_branches_and_loops_are_listed_but_left_to_the_rule():
    def function(x):
        x = lax.cond(x > 0, jax.jit(body), lax.exp, x)
        return lax.while_loop(lambda y: y < 3, lambda y: y + lax.cosh(y), x)

    program = traced(function)
    assert {"sin", "exp", "lt", "cosh"} <= set(names(program))
    assert not any(map(walk.call_kind, program.eqns))
    ((if_false, if_true),) = filter(None, map(walk.branches, program.eqns))
    assert names(if_false) == ["exp"]
    assert "sin" in names(if_true)
    assert walk.interpret(program, [jnp.float32(1)], evaluated) == [function(jnp.float32(1))]


@pytest.mark.parametrize(
    "function", [jax.jit(body), jax.checkpoint(body), lambda x: lax.cond(x > 0, body, body, x)]
)
def test_inner_programs_can_be_rewritten(function):
    def with_cosines(program):
        equations = [
            each.replace(primitive=lax.cos_p)
            if each.primitive is lax.sin_p
            else walk.with_inner_programs(each, with_cosines)
            for each in walk.without_constants(program).eqns
        ]
        return walk.with_equations(program, equations)

    assert walk.interpret(with_cosines(traced(function)), [jnp.float32(0)], evaluated) == [2]


def test_the_work_that_needs_no_input_is_told_apart():
    program = jax.make_jaxpr(lambda a, b: (lax.exp(a), lax.sin(a) * b)[1])(1.0, 1.0).jaxpr
    early, varying = walk.independent_of(program, program.invars[1:])
    assert [each.primitive.name for each in early] == ["exp", "sin"]
    assert varying == {program.invars[1], *program.outvars}
    kept, needed = walk.prune(program.eqns, program.outvars)
    assert [each.primitive.name for each in kept] == ["sin", "mul"]
    assert set(needed) == set(program.invars)


def test_no_other_module_names_a_call_or_reads_an_inner_program():
    # Two of the names are also plain words, which count only in a module that reads primitives.
    plain = {"call", "checkpoint"}
    words = {*walk._CALLS, "jaxpr", "call_jaxpr", "branches", "body_jaxpr", "cond_jaxpr"}
    found = []
    for path in Path(jaxtaufe.__file__).parent.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        banned = words if ".primitive" in source else words - plain
        found += [
            f"{path.name}:{node.lineno}: {node.value}"
            for node in ast.walk(ast.parse(source))
            if isinstance(node, ast.Constant) and node.value in banned and path.name != "walk.py"
        ]
        # A search among the parameters for programs needs no name. `vectorize` hashes them.
        if "params.values()" in source and "Jaxpr" in source:
            assert path.name in ("walk.py", "vectorize.py"), path
    assert not found
