"""The states that some species can reach, and the molecules that each state holds bound."""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._errors import JaxtaufeError
from .._model.model import Model, network_of
from .._model.network import Network
from .._model.reaction import Channel
from .conservation import connected, conserved_sums
from .inspection import vanishes_by

MOST_STATES = 1000
_MOST_NAMES_SHOWN = 8


class Move(NamedTuple):
    source: int
    target: int
    reaction: int


@dataclass(frozen=True, eq=False)
class Subsystem:
    species: tuple[str, ...]
    states: tuple[Mapping[str, int], ...]
    start: int
    moves: tuple[Move, ...]
    pinned: frozenset[str]
    """The parameters that keep it out of further states."""

    def label(self, state: int) -> str:
        counts = self.states[state].items()
        return " + ".join(k if n == 1 else f"{n} {k}" for k, n in counts if n) or "none"


def listing(names: Collection[str]) -> str:
    shown = ", ".join(list(names)[:_MOST_NAMES_SHOWN])
    hidden = len(names) - _MOST_NAMES_SHOWN
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def switching_reactions(network: Network, species: Collection[str]) -> dict[int, Channel]:
    """The reactions that change any of `species`, by their numbers."""
    changers = _changers(network)
    return {r: network.channels[r] for r in sorted({r for k in species for r in changers[k]})}


@functools.lru_cache(maxsize=8)
def _changers(network: Network) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {name: [] for name in network.species}
    for r, channel in enumerate(network.channels):
        for name in channel.change:
            found[name].append(r)
    return found


def independent_groups(network: Network, species: Collection[str]) -> list[tuple[str, ...]]:
    """`species`, split so that no group's switching depends on the state of another.

    Two promoters that bind one protein are in one group, since each lessens its free count.
    """
    channels = switching_reactions(network, species).values()
    touched = {name for channel in channels for name in channel.change} - network.sums
    names = [name for name in network.species if name in touched or name in species]
    groups = connected(names, ({*channel.change, *channel.reads} for channel in channels))
    return [tuple(name for name in group if name in species) for group in groups]


def explore(model: Model, species: tuple[str, ...], most: int = MOST_STATES) -> Subsystem:
    """The states that `species` can reach from the model's start, given enough of the others."""
    network, initial = network_of(model), model.initial
    assigned = {name for event in network.events for name in event.assignments}
    steady = {name: value for name, value in model.parameters.items() if name not in assigned}
    channels = switching_reactions(network, species)
    changes = {r: channel.change for r, channel in channels.items()}
    first = tuple(int(initial[name]) for name in species)
    queue, seen, moves, pinned = [first], {first}, [], set[str]()
    for counts in queue:
        state = dict(zip(species, counts, strict=True))
        for r, channel in channels.items():
            if any(state.get(name, n) < n for name, n in channel.reactants.items()):
                continue
            if not channel.formula.reads.isdisjoint(species):
                helpers = vanishes_by(channel.formula, state, steady)
                if helpers is not None:
                    pinned |= helpers
                    continue
            target = tuple(count + changes[r].get(name, 0) for name, count in state.items())
            moves.append((counts, target, r))
            if target not in seen:
                seen.add(target)
                queue.append(target)
        if len(seen) > most:
            raise _too_many_states(network, species, channels, most)
    numbers = {counts: number for number, counts in enumerate(sorted(seen, reverse=True))}
    return Subsystem(
        species,
        tuple(dict(zip(species, counts, strict=True)) for counts in numbers),
        numbers[first],
        tuple(sorted(Move(numbers[source], numbers[target], r) for source, target, r in moves)),
        frozenset(pinned),
    )


def check_recurrent(network: Network, subsystem: Subsystem) -> None:
    """Refuse a move that is never undone. Averaging would make it at once, however slow it is."""
    sources: dict[int, list[int]] = {}
    for move in subsystem.moves:
        sources.setdefault(move.target, []).append(move.source)
    queue, returning = [subsystem.start], {subsystem.start}
    for state in queue:
        found = set(sources.get(state, ())) - returning
        queue += found
        returning |= found
    for source, target, r in subsystem.moves:
        if source in returning and target not in returning:
            raise JaxtaufeError(
                f"{listing(subsystem.species)} cannot be an environment: after "
                f"{network.channels[r].title}, nothing leads back to the state "
                f"{subsystem.label(source)!r}. An environment must keep switching, so leave these "
                "as species."
            )


def bound_counts(network: Network, subsystem: Subsystem) -> dict[str, list[int]]:
    """For each species that the subsystem binds, how many molecules each state holds.

    Free plus bound must be the same before and after every move, so the bound count is summed
    along a spanning tree and checked on the other moves. The tree takes true pairs of binding and
    unbinding first, so that the blame for a mismatch falls on the odd reaction.
    """
    released = {
        r: {
            name: step
            for name, step in channel.change.items()
            if name not in subsystem.species and name not in network.sums
        }
        for r, channel in switching_reactions(network, subsystem.species).items()
    }
    effects = {(i, j, frozenset(released[r].items())) for i, j, r in subsystem.moves}

    def oddness(move: Move) -> tuple[bool, int]:
        undone = frozenset((name, -step) for name, step in released[move.reaction].items())
        return (move.target, move.source, undone) not in effects, len(undone)

    names = [name for name in network.species if any(name in each for each in released.values())]
    size = len(subsystem.states)
    held, trees = {name: [0] * size for name in names}, [[state] for state in range(size)]
    for source, target, r in sorted(subsystem.moves, key=oddness) if names else ():
        gaps = {k: x[source] - released[r].get(k, 0) - x[target] for k, x in held.items()}
        if trees[source] is not trees[target]:
            for state in list(trees[target]):
                for name, gap in gaps.items():
                    held[name][state] += gap
                trees[source].append(state)
                trees[state] = trees[source]
        elif changed := [name for name, gap in gaps.items() if gap]:
            raise JaxtaufeError(
                f"{listing(subsystem.species)} cannot be an environment: "
                f"{network.channels[r].title} switches it and also changes the total count of "
                f"{listing(changed)}, free and bound together. Write that as two reactions if "
                "the two changes may be independent, or leave these as species and use method "
                "'gillespie'."
            )
    return {name: [n - min(each) for n in each] for name, each in held.items() if any(each)}


def _too_many_states(
    network: Network, species: Sequence[str], channels: Mapping[int, Channel], most: int
) -> JaxtaufeError:
    laws = conserved_sums(network)
    closed = {name for law in laws if law.keys() <= set(species) for name in law}
    makers = [
        (sum(step for name, step in channel.change.items() if name in species), name, channel)
        for channel in channels.values()
        for name, step in channel.change.items()
        if step > 0 and name in species and name not in closed
    ]
    if not makers:
        return JaxtaufeError(
            f"{listing(species)} can reach more than {most} states together, which is the limit "
            "for one environment. Promoters share one if they bind the same species or read one "
            "another. Lift fewer species, or write a binding that hardly depletes its partner as "
            "`G0 + P -> G1 + P`."
        )
    _, name, channel = max(makers, key=lambda maker: maker[0])
    missing = min((law.keys() - set(species) for law in laws if name in law), key=len, default=())
    remedy = (
        f"Add {listing([each for each in network.species if each in missing])} to the environment."
        if missing
        else "An environment needs a few species that only turn into one another."
    )
    return JaxtaufeError(
        f"{listing(species)} cannot be an environment, since it is not closed: {channel.title} "
        f"keeps adding {name!r}, which leads to more than {most} states. {remedy}"
    )
