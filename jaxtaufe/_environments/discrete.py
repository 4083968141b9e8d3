"""An environment that switches between a finite number of states."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arguments import whole_number
from .._errors import JaxtaufeError, StationaryLawError, unknown_name
from .._jaxpr.arithmetic import pick
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real
from .._model.environment import Environment, Jump, Process
from .._model.formula import Formula, RateSpec, Values, Vocabulary, trace_formula
from .._model.printing import formula_text
from .._random.draws import Draws
from .chains import DenseChain, Rates, SparseChain, solve_chain

_MOST_TRANSITIONS_SHOWN = 24


@dataclass(frozen=True, eq=False)
class DiscreteEnvironment(Environment):
    """A Markov chain that rates may read, such as the state of a promoter.

    A rate function sees the state as a plain Python value, so `s.b[s.sigma]` and
    `s.k if s.gene == "on" else 0` both work.

    Args:
        name: How rate functions refer to it.
        states: How many states there are, numbered from 0, or a list of their labels.
        transitions: The rate for each (source, target) pair, in any form that a reaction's `rate`
            takes. Rates may depend on the counts, and a transition leaves the counts unchanged.
        start: The state at time zero. By default it is drawn from the stationary law.
    """

    name: str
    states: int | Sequence[str | int]
    transitions: Mapping[tuple[Any, Any], RateSpec]
    _: KW_ONLY
    start: str | int | None = None

    def __post_init__(self) -> None:
        labels = self._labels
        is_plain = all(isinstance(label, str | int) for label in labels)
        if not labels or not is_plain or len(set(labels)) < len(labels):
            raise JaxtaufeError(
                f"The states of {self.name!r} must be a number, or a list of distinct strings or "
                f"integers, not {self.states!r}."
            )
        if not isinstance(self.transitions, Mapping):
            raise JaxtaufeError(
                f"The transitions of {self.name!r} must map pairs of states to rates, as in "
                "{(0, 1): 'k_on', (1, 0): 'k_off'}."
            )
        for pair in self.transitions:
            is_pair = isinstance(pair, tuple) and len(pair) == 2
            if not is_pair or self._number(pair[0]) == self._number(pair[1]):
                raise JaxtaufeError(
                    f"A transition of {self.name!r} must be a (source, target) pair of different "
                    f"states, not {pair!r}."
                )
        if self.start is not None:
            self._number(self.start)

    @property
    def _labels(self) -> tuple[Hashable, ...]:
        if isinstance(self.states, np.ndarray) and self.states.ndim == 1:
            return tuple(self.states.tolist())
        if isinstance(self.states, Sequence) and not isinstance(self.states, str):
            return tuple(self.states)
        return tuple(range(whole_number(f"The number of states of {self.name!r}", self.states, 1)))

    def _number(self, label: Hashable) -> int:
        labels = self._labels
        if label not in labels:
            raise unknown_name(f"state of {self.name!r}", label, map(repr, labels))
        return labels.index(label)

    def _trace(self, vocabulary: Vocabulary) -> "Switching":
        formulas = {}
        for (source, target), spec in self.transitions.items():
            title = _title(self.name, source, target)
            # A transition sees its own environment in the state that it leaves.
            labels = {**vocabulary.labels, self.name: (source,)}
            seen = Vocabulary(vocabulary.shapes, labels, vocabulary.labels)
            formulas[self._number(source), self._number(target)] = trace_formula(spec, seen, title)
        start = None if self.start is None else self._number(self.start)
        return Switching(self.name, self._labels, formulas, start)


class Switching(Process):
    """A `DiscreteEnvironment` in a model. Its state is the number of the label."""

    labels: tuple[Hashable, ...]

    def __init__(
        self,
        name: str,
        labels: tuple[Hashable, ...],
        transitions: Mapping[tuple[int, int], Formula],
        first_state: int | None,
    ) -> None:
        self.name, self.labels = name, labels
        self.transitions, self.first_state = transitions, first_state
        self.reads = frozenset().union(*(each.reads for each in transitions.values())) - {name}

    def transition_rates(self, values: Values) -> dict[tuple[int, int], Array]:
        own_state_fixed = {**values, self.name: 0}
        return {pair: formula(own_state_fixed) for pair, formula in self.transitions.items()}

    def start(self, values: Values, draws: Draws, checks: Checks) -> Array:
        if self.first_state is not None:
            return jnp.asarray(self.first_state, jnp.int32)
        return self.stationary_draw(values, draws, checks)

    def stationary_draw(self, values: Values, draws: Draws, checks: Checks) -> Array:
        rates = self.transition_rates(values)
        chain = solve_chain(len(self.labels), rates)
        self.check_chain(rates, chain, checks)
        below = jnp.cumsum(jnp.asarray(chain.law))
        return jnp.sum(below[:-1] < draws.uniform() * below[-1], dtype=jnp.int32)

    def jumps(self, values: Values, checks: Checks) -> list[Jump]:
        # The n-th jump is each state's n-th way out, so a long chain costs no more draws.
        state = values[self.name]

        def title(jump: Jump) -> str:
            return _title(self.name, self.labels[state], self.labels[jump.target])

        exits: list[list[Jump]] = [[] for _ in self.labels]
        for (source, target), rate in self.transition_rates(values).items():
            exits[source].append(Jump(rate, jnp.asarray(target, jnp.int32)))
        closed = Jump(real(0), jnp.asarray(0, jnp.int32))
        jumps = []
        for n in range(max(map(len, exits))):
            options = [ways[n] if n < len(ways) else closed for ways in exits]
            jump = Jump(*(pick(state, column) for column in zip(*options, strict=True)))
            checks.require_rate(jump.rate, functools.partial(title, jump))
            jumps.append(jump)
        return jumps

    def describe(self) -> list[str]:
        start = "its stationary law" if self.first_state is None else self.labels[self.first_state]
        lines = [f"environment {self.name}: {len(self.labels)} states, starting in {start}"]
        for (source, target), formula in list(self.transitions.items())[:_MOST_TRANSITIONS_SHOWN]:
            rate = formula_text(formula, {self.name: [self.labels[source]]})
            lines.append(f"  {self.labels[source]} -> {self.labels[target]}  at {rate}")
        if len(self.transitions) > _MOST_TRANSITIONS_SHOWN:
            lines.append(f"  and {len(self.transitions) - _MOST_TRANSITIONS_SHOWN} more")
        return lines

    def check_chain(self, rates: Rates, chain: SparseChain | DenseChain, checks: Checks) -> None:
        for (source, target), rate in rates.items():
            checks.require_rate(rate, _title(self.name, self.labels[source], self.labels[target]))
        checks.require(
            chain.closed_classes == 1,
            lambda: (
                f"Environment {self.name!r} has no unique stationary law: its states fall into "
                f"{int(chain.closed_classes)} groups that it can never leave"
            ),
            "Add transitions that join them, or give it a `start` and use method 'gillespie'.",
            StationaryLawError,
        )


def _title(name: str, source: Hashable, target: Hashable) -> str:
    return f"transition {source!r} -> {target!r} of {name!r}"
