"""Find the small, closed subsystems of a model that switch much faster than its population."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import JaxtaufeError
from .._model.model import Model, network_of
from .._model.network import Network
from .._model.reaction import Channel
from .conservation import conserved_sums
from .lift import plan
from .speeds import Speeds
from .subsystem import Subsystem, explore, independent_groups, listing, switching_reactions

SMALL, FAST = 64, 20
"""The most states of a subsystem, and how many times faster than the population it must be."""
# A step with an environment costs more, so it must be this many times as long to be advised.
_WORTHWHILE = 5
# A count with so low a ceiling is never far from it.
_LOW_CEILING = 8


class Candidate(NamedTuple):
    """A subsystem, at the time when it is least ahead of the species that it meets."""

    subsystem: Subsystem
    t: float
    speed: float
    """The slowest rate at which it forgets its state."""
    rival: str
    """The fastest of those species."""
    rival_speed: float
    obstacle: str | None = None
    """Why it cannot be lifted, though it is fast."""

    @property
    def is_fast(self) -> bool:
        return self.speed >= FAST * self.rival_speed

    @property
    def is_liftable(self) -> bool:
        return self.is_fast and not self.obstacle

    def __str__(self) -> str:
        return (
            f"{listing(self.subsystem.species)} form a closed subsystem of "
            f"{len(self.subsystem.states)} states that relaxes at rate {_rounded(self.speed)}, "
            f"{_rounded(self.speed / self.rival_speed)} times as fast as {self.rival}"
        )


def choose(model: Model) -> tuple[list[str], list[str]]:
    """The species to lift, and a sentence on each subsystem that was taken or left."""
    chosen, notes = set[str](), []
    subsystems = _subsystems(model)
    for each in _judge(model, subsystems, Speeds(model, subsystems)) if subsystems else ():
        if not each.is_fast:
            when = f"near t={each.t:.2g}" if each.t else "at the start"
            notes.append(
                f"Not lifted: {each} {when}, and {FAST} times would be needed. To lift them all "
                "the same, name them."
            )
        elif each.obstacle:
            notes.append(f"Not lifted: {each}. {each.obstacle}")
        else:
            notes.append(f"Lifted: {each}.")
            chosen.update(each.subsystem.species)
    if not notes:
        notes.append(
            f"No species form a closed subsystem of at most {SMALL} states beside a population "
            "that changes."
        )
    return [name for name in model.species if name in chosen], notes


def fast_subsystem_hints(model: Model) -> list[str]:
    """Warnings for a leaping method, which would treat a fast subsystem as ordinary species."""
    if not (subsystems := _subsystems(model)):
        return []
    speeds = Speeds(model, subsystems)
    candidates = _judge(model, subsystems, speeds)

    def setting_the_step(among: list[Candidate], lifted: list[Candidate]) -> list[Candidate]:
        """`among`, if any of them is far faster than all that would be left."""
        pace = max((speeds.of_subsystem(each.subsystem)[1].max() for each in among), default=0)
        rest = speeds.of_species([each.subsystem for each in lifted]).max()
        return among if pace >= _WORTHWHILE * rest else []

    fast = [each for each in candidates if each.is_fast]
    liftable = [each for each in fast if each.is_liftable]
    blocked = setting_the_step([each for each in fast if each.obstacle], fast)
    advised = setting_the_step(liftable, liftable)
    harm = "As species they force tiny steps, and a leap misjudges such small counts."
    hints = [f"{each}. {harm} {each.obstacle}" for each in blocked[:1]]
    if advised:
        others = [name for each in advised[1:] for name in each.subsystem.species]
        also = f" {listing(others)} are fast too." if others else ""
        hints.append(
            f"{advised[0]}.{also} {harm} Make them a fast environment, with "
            "`load(..., environment='auto')` or `--environment auto`, or use method 'gillespie'."
        )
    named = {each.subsystem for each in (*blocked, *advised)}
    return hints + _overshoot_hints([x.subsystem for x in candidates if x.subsystem not in named])


def _overshoot_hints(subsystems: Collection[Subsystem]) -> list[str]:
    """A leap never takes more molecules than there are, but knows nothing of a ceiling."""
    for subsystem in subsystems:
        name, *others = subsystem.species
        ceiling = max(state[name] for state in subsystem.states)
        if not others and ceiling <= _LOW_CEILING:
            return [
                f"Only its rates keep {name} from rising above {ceiling}, and a leap can overshoot "
                f"that. Give the empty state a species of its own, as in `{name}_off -> {name}`, "
                "or use method 'gillespie'."
            ]
    return []


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _judge(model: Model, subsystems: Sequence[Subsystem], speeds: Speeds) -> list[Candidate]:
    """Each subsystem against the species that it meets, along the rate equations."""
    network = network_of(model)
    neighbours = _neighbours(network, subsystems)
    verdicts: dict[Subsystem, Candidate] = {}

    def keep_the_fast(hopeful: Sequence[Subsystem]) -> Sequence[Subsystem]:
        # One that stays as species is part of the population, which the others must then outrun.
        while hopeful:
            table = speeds.of_species(hopeful)
            found = [_compare(each, neighbours[each], speeds, table) for each in hopeful]
            verdicts.update((each.subsystem, each) for each in found if each)
            kept = [each.subsystem for each in found if each and each.is_fast]
            if len(kept) == len(hopeful):
                break
            hopeful = kept
        return hopeful

    if fast := keep_the_fast(subsystems):
        speeds.follow()
        fast = keep_the_fast(fast)
    obstacles: dict[str, str] = {}
    # Lifting only a part of a coupled group would gain nothing, since the rest stays as fast.
    for group in independent_groups(network, {name for each in fast for name in each.species}):
        try:
            plan(model, group, SMALL)
        except JaxtaufeError as error:
            obstacles.update(dict.fromkeys(group, str(error)))
    if obstacles:
        keep_the_fast([each for each in fast if each.species[0] not in obstacles])
    found = [verdicts[each] for each in subsystems if each in verdicts]
    return [each._replace(obstacle=obstacles.get(each.subsystem.species[0])) for each in found]


def _compare(
    subsystem: Subsystem, neighbours: Collection[str], speeds: Speeds, table: np.ndarray
) -> Candidate | None:
    """None if nothing else changes. `table` holds the speeds [snapshot, species]."""
    rivals = sorted(neighbours, key=speeds.index.__getitem__)
    theirs = table[:, [speeds.index[name] for name in rivals]]
    if not theirs.any():
        rivals, theirs = list(speeds.index), table
    if not theirs.any():
        return None
    own, fastest = speeds.of_subsystem(subsystem)[0], theirs.max(axis=1)
    leads = np.divide(own, fastest, out=np.full(len(own), np.inf), where=fastest > 0)
    worst = leads.argmin()
    rival = rivals[theirs[worst].argmax()]
    return Candidate(subsystem, speeds.snapshots[worst].t, own[worst], rival, fastest[worst])


def _neighbours(network: Network, subsystems: Sequence[Subsystem]) -> dict[Subsystem, set[str]]:
    """The species that each one reads or binds, and those that change at a rate that reads it."""
    driven: dict[str, set[str]] = {name: set() for name in network.species}
    for channel in network.channels:
        for name in driven.keys() & channel.reads:
            driven[name].update(channel.change)
    found = {}
    for each in subsystems:
        own = switching_reactions(network, each.species).values()
        near = {name for channel in own for name in (*channel.reads, *channel.change)}
        near.update(*(driven[name] for name in each.species))
        found[each] = driven.keys() & near
    return found


def _subsystems(model: Model) -> list[Subsystem]:
    network, subsystems, switching = network_of(model), [], set[int]()
    # A protein that is conserved too is closed with the bound states. The promoter is enough.
    for subsystem in sorted(_closed_subsystems(model), key=lambda each: len(each.states)):
        reactions = switching_reactions(network, subsystem.species).keys()
        if subsystem.moves and not reactions <= switching:
            subsystems.append(subsystem)
            switching |= reactions
    return sorted(subsystems, key=lambda each: network.species.index(each.species[0]))


def _closed_subsystems(model: Model) -> Iterator[Subsystem]:
    network, initial = network_of(model), model.initial
    plenty = frozenset(name for name in network.species if initial[name] >= SMALL)
    groups = [
        tuple(name for name in network.species if name in law)
        for law in conserved_sums(network, plenty)
        if sum(initial[name] for name in law) < SMALL
    ]
    # One species can be closed by its rates alone, as with `-> G` at k*(1 - G).
    makers: dict[str, list[Channel]] = {}
    for channel in network.channels:
        for name in channel.products:
            if channel.products[name] > channel.reactants.get(name, 0):
                makers.setdefault(name, []).append(channel)
    groups += [
        (name,)
        for name, channels in makers.items()
        if initial[name] < SMALL and all(name in channel.formula.reads for channel in channels)
    ]
    for group in groups:
        try:
            yield explore(model, group, SMALL)
        except JaxtaufeError:
            continue
