"""The static part of a model, with all its formulas traced."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from .environment import Process
from .event import TracedEvent
from .formula import Formula
from .reaction import Channel


@dataclass(frozen=True, eq=False)
class Network:
    """The static part of a model. Compiled code is cached by its identity."""

    name: str
    description: str
    species: tuple[str, ...]
    parameter_shapes: Mapping[str, tuple[int, ...]]
    channels: tuple[Channel, ...]
    environments: tuple[Process, ...]
    origin: Mapping[str, Any] | None = None
    """What `load` would need to build it again, if that is where it came from."""
    events: tuple[TracedEvent, ...] = ()
    outputs: Mapping[str, Formula] = field(default_factory=dict)
    """Quantities that are reported beside the counts."""
    links: Mapping[str, Formula] = field(default_factory=dict)
    """The parameters and initial counts that follow others, each after those that it reads."""
    sums: frozenset[str] = frozenset()
    """Linked species that the reactions keep equal to a sum of others, so none may be set."""
    pinned: frozenset[str] = frozenset()
    """Names whose values decided the states of a lifted environment, so none may change."""
    _unlinked: dict[str, "Network"] = field(default_factory=dict, init=False, repr=False)

    def unlink(self, name: str) -> "Network":
        """The network in which `name` follows nothing. It is the same object every time."""
        if name not in self._unlinked:
            links = {other: link for other, link in self.links.items() if other != name}
            self._unlinked[name] = replace(self, links=links)
        return self._unlinked[name]
