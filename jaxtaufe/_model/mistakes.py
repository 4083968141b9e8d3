"""Mistakes in a rate function that Python and JAX would let pass, with a wrong rate."""

from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from .._errors import JaxtaufeError, unknown_name
from .._jaxpr.walk import independent_of, prune, variables


class Label(str):
    """The state of an environment as a rate sees it. A test that can never hold is an error."""

    _environment: str
    _states: Sequence[Any]

    def __eq__(self, other: object) -> bool:
        if type(other) in (str, int, float, bool) and other not in self._states:
            raise unknown_name(f"state of {self._environment!r}", other, map(str, self._states))
        return str.__eq__(self, other) is True

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __bool__(self) -> NoReturn:
        raise JaxtaufeError(
            f"The state of {self._environment!r} is a label, so it is neither true nor false. "
            f"Compare it, as in `s.{self._environment} == {self._states[-1]!r}`."
        )

    __hash__ = str.__hash__


class NumberedLabel(int):
    """A state that is a number. A test against text that names no state is an error."""

    _environment: str
    _states: Sequence[Any]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str) and str(other) not in self._states:
            raise JaxtaufeError(
                f"The state of {self._environment!r} is compared with the text {str(other)!r}, "
                f"which it never equals. Compare it with a number, as in `s.{self._environment} "
                f"== {int(self)}`, or give its states as a list of labels."
            )
        return int.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        is_equal = self.__eq__(other)
        return is_equal if is_equal is NotImplemented else not is_equal

    __hash__ = int.__hash__


def guarded_label(environment: str, states: Sequence[Any], state: Any) -> Any:
    if isinstance(state, bool):
        return state
    label = Label(state) if isinstance(state, str) else NumberedLabel(state)
    label._environment, label._states = environment, states
    return label


def check_indices(program: ClosedJaxpr, what: str) -> None:
    """Refuse a fixed index beyond the end of an array, where JAX would take the nearest entry."""
    jaxpr = program.jaxpr
    fixed, varying = independent_of(jaxpr, jaxpr.invars)
    # Calls are not entered, since JAX's own functions may rely on the nearest entry.
    equation: Any
    for equation in jaxpr.eqns:
        axes = _indexed_axes(equation)
        if axes and varying.isdisjoint(variables(indices := equation.invars[1:])):
            with jax.core.eval_context():
                needed = jaxpr.replace(invars=[], eqns=prune(fixed, indices)[0], outvars=indices)
                values = jax.core.eval_jaxpr(needed, program.consts)
            shape, sizes = equation.invars[0].aval.shape, equation.params["slice_sizes"]
            starts = np.asarray(values).reshape(-1, len(axes))
            if ((starts < 0) | (starts > np.subtract(shape, sizes)[list(axes)])).any():
                raise JaxtaufeError(
                    f"The {what} reads beyond the end of an array of shape {shape}. Indices and "
                    "numbered states start at 0, and each state needs its own entry."
                )


def _indexed_axes(equation: Any) -> Sequence[int]:
    name, settings = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        return range(equation.invars[0].aval.ndim)
    # Any other mode is the user's own choice of what lies beyond the end.
    if name == "gather" and settings["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return settings["dimension_numbers"].start_index_map
    return ()
