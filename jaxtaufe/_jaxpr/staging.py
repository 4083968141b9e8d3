"""Lift work out of a loop when it does not depend on the loop's variables.

Methods and environments are written as if everything were recomputed at each step. XLA does not
reliably hoist the constant part, so the driver does it here, on the traced program.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.core import Jaxpr, Var

from .vectorize import is_large, vectorize
from .walk import independent_of, prune

# Repeating a broadcast is free, while a hoisted one is an array to read from memory.
_CHEAPER_INSIDE = {"broadcast_in_dim", "iota"}


@dataclass(frozen=True, eq=False)
class Staged:
    """A traced function whose leading arguments can be fixed, one loop level at a time."""

    _program: Jaxpr
    _known: dict[Var, Any]
    result_shapes: Any

    def fix(self, *leading: Any) -> "Staged":
        """Do now all the work that needs no more than these leading arguments."""
        leaves = jax.tree.leaves(leading)
        program = self._program
        known = self._known | dict(zip(program.invars, leaves, strict=False))
        pending = program.invars[len(leaves) :]

        early, varying = independent_of(program, pending)
        hoisted = {id(each) for each in early if each.primitive.name not in _CHEAPER_INSIDE}
        late = [each for each in program.eqns if id(each) not in hoisted]
        late, needed = prune(late, program.outvars)

        handed_over = [variable for variable in needed if variable not in varying]
        early, _ = prune(early, handed_over)
        values = _evaluate(program.replace(eqns=early, outvars=handed_over), known)
        return Staged(
            program.replace(eqns=late, invars=pending),
            dict(zip(handed_over, values, strict=True)),
            self.result_shapes,
        )

    def __call__(self, *remaining: Any) -> Any:
        arguments = dict(zip(self._program.invars, jax.tree.leaves(remaining), strict=True))
        results = _evaluate(self._program, self._known | arguments)
        return jax.tree.unflatten(jax.tree.structure(self.result_shapes), results)


def stage(function: Callable[..., Any], *examples: Any) -> Staged:
    """Trace `function`, and do at once the work that depends on none of its arguments."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    if is_large(closed.jaxpr):
        kinds = [n for n, each in enumerate(examples) for _ in jax.tree.leaves(each)]
        closed = vectorize(closed, kinds)
    known = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    return Staged(closed.jaxpr.replace(constvars=[]), known, shapes).fix()


def compact(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, vectorized if it is large. `stage` does that too."""
    return lambda *arguments: stage(function, *arguments)(*arguments)


def _evaluate(program: Jaxpr, inputs: dict[Var, Any]) -> list[Any]:
    return jax.core.eval_jaxpr(program.replace(invars=list(inputs)), [], *inputs.values())
