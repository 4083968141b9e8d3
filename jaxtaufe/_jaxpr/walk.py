"""The one walker of traced programs."""

from collections.abc import Iterator

from jax.extend.core import Jaxpr, JaxprEqn


def all_equations(program: Jaxpr) -> Iterator[JaxprEqn]:
    """Its equations, each followed by those of the programs inside it, at any depth."""
    for equation in program.eqns:
        yield equation
        for setting in equation.params.values():
            for each in setting if isinstance(setting, tuple | list) else [setting]:
                if isinstance(inner := getattr(each, "jaxpr", each), Jaxpr):
                    yield from all_equations(inner)
