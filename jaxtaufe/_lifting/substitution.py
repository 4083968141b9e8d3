"""Rewrite formulas that read lifted species, so that they read their environments instead."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._errors import JaxtaufeError
from .._jaxpr.precision import real
from .._model.formula import Case, Formula, Values, Vocabulary, trace_formula
from .._model.network import Network
from .subsystem import Subsystem, listing

_MOST_JOINT_STATES = 4096

# The count of each lifted species, and the bound count of each partner, in one joint state.
Setting = Mapping[str, int]


class Lifted(NamedTuple):
    """A subsystem on its way to be an environment."""

    name: str
    subsystem: Subsystem
    bound: Mapping[str, Sequence[int]]

    def setting(self, state: int) -> Setting:
        return {**self.subsystem.states[state], **{k: n[state] for k, n in self.bound.items()}}


class Substitution:
    """Traces a function of the old names once for each setting that it can tell apart."""

    def __init__(self, network: Network, parts: Sequence[Lifted]) -> None:
        self.lifted = frozenset(name for part in parts for name in part.subsystem.species)
        self.owners = {k: part for part in parts for k in part.setting(0)}
        """The part that decides each lifted species, and the free count of each partner."""
        self._parts = parts
        self.continuous = {
            each.name: getattr(each, "shape", ())
            for each in network.environments
            if each.labels is None
        }
        shapes = {**dict.fromkeys(network.species, ()), **network.parameter_shapes}
        numbers = {e.name: range(len(e.labels)) for e in network.environments if e.labels}
        self._vocabulary = Vocabulary(shapes | self.continuous, numbers)

    def in_setting(
        self, function: Callable[[Values], Any], reads: Collection[str], setting: Setting, what: str
    ) -> Formula:
        def rewritten(scope: Any) -> Any:
            values = {}
            for name in sorted(reads):
                if name in self.lifted:
                    values[name] = real(setting[name])
                elif setting.get(name):
                    # A state that holds more than the total is never entered, but is evaluated.
                    values[name] = jnp.maximum(scope[name] - setting[name], 0)
                else:
                    values[name] = scope[name]
            return function(values)

        return trace_formula(rewritten, self._vocabulary, what, role="formula")

    def in_every_setting(
        self, rewrite: Callable[[Setting], Formula], reads: Collection[str], what: str
    ) -> Formula:
        """One formula from the results of `rewrite`, which all read the same old environments."""
        owners = {self.owners[name].name for name in reads if name in self.owners}
        parts = [part for part in self._parts if part.name in owners]
        sizes = [len(part.subsystem.states) for part in parts]
        if math.prod(sizes) > _MOST_JOINT_STATES:
            raise JaxtaufeError(
                f"The {what} would read {math.prod(sizes)} joint states of "
                f"{listing([part.name for part in parts])}; the limit is "
                f"{_MOST_JOINT_STATES}. Split it into simpler ones, or lift fewer species."
            )
        known: dict[tuple[int, ...], Formula] = {}
        cases: dict[tuple[int, ...], Case] = {}
        for states in itertools.product(*map(range, sizes)):
            setting = {
                name: count
                for part, state in zip(parts, states, strict=True)
                for name, count in part.setting(state).items()
                if name in reads
            }
            key = tuple(setting.values())
            if key not in known:
                known[key] = rewrite(setting)
            own = tuple(state for state, size in zip(states, sizes, strict=True) if size > 1)
            cases |= {(*old, *own): case for old, case in known[key].cases.items()}
        switches = [part.name for part, size in zip(parts, sizes, strict=True) if size > 1]
        return Formula(
            (*next(iter(known.values())).switches, *switches),
            cases,
            frozenset(switches).union(*(formula.reads for formula in known.values())),
        )


def unused_name(wanted: str, taken: Collection[str]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted


def names_in(network: Network) -> set[str]:
    environments = (each.name for each in network.environments)
    return {*network.species, *network.parameter_shapes, *network.outputs, *environments}
