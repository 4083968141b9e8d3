"""Limits to a count that only a rate keeps, and that a leap would pass."""

import numpy as np

from ..._jaxpr.walk import all_equations
from ..._model.graph import Graph, walk
from ..._model.network import Network
from ..._model.reaction import Channel

# A rate that falls by this factor within the width of Poisson noise has been stopped.
_STOPPED = 1e-4


def passed_limit(network: Network, counts: np.ndarray, rates: np.ndarray) -> str | None:
    """Find a reaction that stops, or whose rate turns bad, through a count that it changes.

    `counts[side, centre, species]` lie above and below some centres, and `rates` has one more axis.
    """
    places = {name: i for i, name in enumerate(network.species)}
    for r, channel in enumerate(network.channels):
        for name in channel.formula.reads & channel.change.keys():
            i, ahead = places[name], int(channel.change[name] < 0)
            after, before = rates[ahead, :, i, r], rates[1 - ahead, :, i, r]
            # Running out of a reactant is a limit that every leap keeps.
            has_reactant = counts[ahead, :, i] >= channel.reactants.get(name, 0)
            if _tests_equality(channel, name):
                return (
                    f"a leap would pass over the one count of {name} that {channel.title} asks for"
                )
            if (has_reactant & (before > 0) & ~(after > _STOPPED * before)).any():
                return f"a leap would overshoot the count of {name} at which {channel.title} stops"
    return None


def _tests_equality(channel: Channel, species: str) -> bool:
    """Whether its rate asks for one value of a count, other than zero, which no leap passes."""
    for case in channel.formula.cases.values():
        if not any(
            each.primitive.name in ("eq", "ne") for each in all_equations(case.program.jaxpr)
        ):
            continue
        for node in walk([Graph().of_case(case)], lambda node: species in node.reads):
            if node.op in ("eq", "ne"):
                parts = walk(node.operands, lambda node: species in node.reads)
                is_with_zero = any(x.op == "constant" and not x.detail.any() for x in node.operands)
                if not is_with_zero or any(part.op in ("add", "sub") for part in parts):
                    return True
    return False
