"""What is known of a network's noisy rates before any number is: who reads what, and how."""

import functools
import weakref
from typing import NamedTuple

from .._environments.continuous import Diffusing
from .._environments.custom import Supplied
from .._errors import JaxtaufeError
from .._jaxpr.precision import real_dtype
from .._model.formula import TIME
from .._model.graph import Graph
from .._model.network import Network
from .joint import States
from .kinks import find_switches
from .separation import Separator, Split

_MOST_CONTINUOUS, _MOST_DISCRETE, _MOST_STATES = 3, 5, 256
_FOLLOW = "or use a method that follows the environments, such as 'gillespie' or 'lewis'."


class Reader(NamedTuple):
    """A reaction whose rate reads an environment."""

    discrete: tuple[str, ...]
    continuous: tuple[str, ...]
    splits: dict[States, Split]
    """By the state of the discrete environments. Empty if it reads no continuous one."""

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.discrete, *self.continuous)


class NoiseStructure:
    def __init__(self, network: Network) -> None:
        self.processes = {process.name: process for process in network.environments}
        self.varying = frozenset([*network.species, TIME])
        self.noisy = frozenset(e.name for e in network.environments if e.labels is None)
        self.graph = graph = Graph()
        diffusing = [each for each in network.environments if isinstance(each, Diffusing)]
        self._states = {each.name: each.state_node(graph, self.varying) for each in diffusing}
        unsigned = [*self.varying, *(each.name for each in diffusing if each.support[0] >= 0)]
        self._separator = Separator(graph, self.noisy, self.varying, unsigned)
        self.readers = {
            r: self._reader(network, r)
            for r, channel in enumerate(network.channels)
            if not channel.formula.reads.isdisjoint(self.processes)
        }

    @functools.cached_property
    def clusters(self) -> list[list[int]]:
        """The readers, in groups that share no environment with one another."""
        group = {name: position for position, name in enumerate(self.processes)}
        for reader in self.readers.values():
            joined = {group[name] for name in reader.names}
            group = {name: min(joined) if old in joined else old for name, old in group.items()}
        members: dict[int, list[int]] = {}
        for r, reader in self.readers.items():
            members.setdefault(group[reader.names[0]], []).append(r)
        return [members[position] for position in sorted(members)]

    def _reader(self, network: Network, r: int) -> Reader:
        formula, title = network.channels[r].formula, network.channels[r].title
        continuous = tuple(name for name in self.processes if name in self.noisy & formula.reads)
        is_large = len(formula.switches) > 1 and len(formula.cases) > _MOST_STATES
        if len(continuous) > _MOST_CONTINUOUS or len(formula.switches) > _MOST_DISCRETE or is_large:
            raise JaxtaufeError(
                f"The rate of {title} reads too many environments to average over: "
                f"{', '.join([*formula.switches, *continuous])}. The limits are {_MOST_CONTINUOUS} "
                f"continuous ones, and {_MOST_DISCRETE} discrete ones with {_MOST_STATES} joint "
                f"states. Write a sum as one reaction for each term, {_FOLLOW}"
            )
        splits = {}
        for states, case in formula.cases.items() if continuous else ():
            process = self.processes[continuous[0]]
            if isinstance(process, Supplied):
                splits[states] = Split(process.terms(self.graph, case))
                continue
            rate = self.graph.of_case(case, self._states)
            for switch in find_switches(rate, self.noisy):
                if switch.is_step and len(switch.reads & self.noisy) > 1:
                    raise JaxtaufeError(
                        f"The rate of {title} has a condition on "
                        f"{' and '.join(sorted(switch.reads & self.noisy))} together, which cannot "
                        f"be averaged accurately. Write it with jnp.maximum or a sigmoid, {_FOLLOW}"
                    )
            splits[states] = self._separator.split(rate)
        return Reader(formula.switches, continuous, splits)


_PLANS: "weakref.WeakKeyDictionary[Network, dict[str, NoiseStructure]]" = (
    weakref.WeakKeyDictionary()
)


def noise_structure(network: Network) -> NoiseStructure:
    plans, dtype = _PLANS.setdefault(network, {}), real_dtype().name
    if dtype not in plans:
        plans[dtype] = NoiseStructure(network)
    return plans[dtype]
