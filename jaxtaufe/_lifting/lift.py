"""Turn some species of a model into discrete environments, with the same law exactly.

Reactions that change those species become transitions. Where they bind a partner, the partner's
count becomes its total, which they leave unchanged, and every rate reads total − bound.
"""

import functools
import math
import operator
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .._environments.discrete import Switching
from .._errors import JaxtaufeError, unknown_name
from .._jaxpr.arithmetic import total
from .._model.formula import Formula, Values
from .._model.model import Model, network_of, parameter_values
from .._model.network import Network
from .._model.reaction import Channel
from .substitution import Lifted, Setting, Substitution, names_in, unused_name
from .subsystem import (
    MOST_STATES,
    bound_counts,
    check_recurrent,
    explore,
    independent_groups,
    listing,
    switching_reactions,
)


class Joined(Channel):
    """Several reactions with the same effect, whose rates are summed."""


def lift(model: Model, species: Sequence[str]) -> tuple[Model, list[str]]:
    """The lifted model, and a note on each count whose meaning has changed."""
    network, parts = network_of(model), plan(model, species)
    substitution = Substitution(network, parts)
    owners = substitution.owners
    rules = [
        name
        for name in network.species
        if name in network.sums and not network.links[name].reads.isdisjoint(owners)
    ]
    removed = substitution.lifted.union(rules)
    remaining = tuple(name for name in network.species if name not in removed)
    switching = switching_reactions(network, species)
    slow = [channel for r, channel in enumerate(network.channels) if r not in switching]

    taken = names_in(network) | {part.name for part in parts}
    free = {name: unused_name(f"{name}_free", taken) for name in remaining if name in owners}
    outputs = {**network.outputs, **{name: network.links[name] for name in rules}}
    for name, output in free.items():
        outputs[output] = substitution.in_setting(operator.itemgetter(name), [name], {}, output)

    start = {k: n for part in parts for k, n in part.setting(part.subsystem.start).items()}
    pinned = substitution.lifted.union(*(part.subsystem.pinned for part in parts))
    lifted = replace(
        network,
        species=remaining,
        channels=_slow_channels(slow, removed, substitution),
        environments=(
            *network.environments,
            *(_process(network, part, substitution) for part in parts if part.subsystem.moves),
        ),
        outputs={name: _output(name, each, substitution) for name, each in outputs.items()},
        links={
            name: _link(name, link, start, substitution)
            for name, link in network.links.items()
            if name not in removed
        },
        sums=network.sums - removed,
        pinned=network.pinned | _with_sources(network, pinned),
    )
    initial = tuple(model.initial[name] + start.get(name, 0) for name in remaining)
    notes = [
        f"{name} now counts all its molecules, free or bound to "
        f"{listing(owners[name].subsystem.species)}. The output {output} is the free count."
        for name, output in free.items()
    ]
    return Model.tree_unflatten(lifted, (parameter_values(model), initial)), notes


def plan(model: Model, species: Sequence[str], most: int = MOST_STATES) -> list[Lifted]:
    """The independent environments that `species` make. Every refusal comes from here."""
    network = network_of(model)
    for name in species:
        if name not in network.species:
            raise unknown_name("species", name, network.species)
        if name in network.sums:
            raise JaxtaufeError(f"{name!r} is given by a rule, so leave it out of the environment.")
    parts, taken = [], names_in(network)
    for group in independent_groups(network, species):
        subsystem = explore(model, group, most)
        check_recurrent(network, subsystem)
        stem = group[0]
        while not all(name.startswith(stem) for name in group):
            stem = stem[:-1]
        name = unused_name(f"{stem.rstrip('_') or group[0]}_state", taken)
        taken.add(name)
        parts.append(Lifted(name, subsystem, bound_counts(network, subsystem)))
        _check_independent(network, parts[-1])
        _check_events(network, parts[-1])
    if len(switching_reactions(network, species)) == len(network.channels) or (
        set(network.species) <= {*species, *network.sums}
    ):
        raise JaxtaufeError(
            f"With {listing(species)} as the environment, nothing is left to simulate. Leave them "
            "as species."
        )
    return parts


def _check_independent(network: Network, part: Lifted) -> None:
    species = part.subsystem.species
    for process in network.environments:
        found = [
            f"the rate of {channel.title} reads environment {process.name!r}"
            for channel in switching_reactions(network, species).values()
            if process.name in channel.reads
        ]
        found += [
            f"environment {process.name!r} reads {name!r}"
            for name in part.setting(0)
            if name in process.reads
        ]
        if found:
            raise JaxtaufeError(
                f"{listing(species)} cannot be an environment: {found[0]}, but environments must "
                "be independent. Leave these as species."
            )


def _check_events(network: Network, part: Lifted) -> None:
    for event in network.events:
        for name in part.setting(0):
            if name in event.assignments or name in event.reads:
                verb = "sets" if name in event.assignments else "reads"
                what = f"the free count of {name!r}" if name in part.bound else repr(name)
                raise JaxtaufeError(
                    f"{listing(part.subsystem.species)} cannot be an environment: {event.title} "
                    f"{verb} {what}, which would be averaged out. Let the event act on a "
                    "parameter, or leave these as species and use method 'gillespie'."
                )


def _process(network: Network, part: Lifted, substitution: Substitution) -> Switching:
    subsystem = part.subsystem
    reactions: dict[tuple[int, int], list[Channel]] = {}
    for source, target, r in subsystem.moves:
        reactions.setdefault((source, target), []).append(network.channels[r])
    transitions = {
        pair: _joint_rate(channels, part.setting(pair[0]), substitution)
        for pair, channels in reactions.items()
    }
    labels = tuple(map(subsystem.label, range(len(subsystem.states))))
    return Switching(part.name, labels, transitions, subsystem.start)


def _slow_channels(
    channels: Sequence[Channel], removed: Collection[str], substitution: Substitution
) -> tuple[Channel, ...]:
    """Reactions that differ only in the state that they need become one, which draws once."""
    owners = substitution.owners

    def kept(side: Mapping[str, int]) -> dict[str, int]:
        return {name: n for name, n in side.items() if name not in removed}

    groups: dict[Hashable, list[Channel]] = {}
    for r, channel in enumerate(channels):
        deciders = frozenset(owners[name].name for name in channel.reads if name in owners)
        sides = (frozenset(kept(side).items()) for side in (channel.reactants, channel.products))
        # A rate that reads a continuous environment is cut off at zero on its own.
        may_join = deciders and channel.reads.isdisjoint(substitution.continuous)
        groups.setdefault((deciders, *sides) if may_join else r, []).append(channel)

    found = []
    for group in groups.values():
        first, reads = group[0], frozenset[str]().union(*(channel.reads for channel in group))
        reactants, formula = kept(first.reactants), first.formula
        is_mass_action = all(c.is_mass_action for c in group) and owners.keys().isdisjoint(
            reactants
        )
        if not reads.isdisjoint(owners):
            # The new reaction applies the part of the rate that its own reactants stand for.
            own = reactants if is_mass_action else {}
            rest = [
                replace(c, reactants={k: n for k, n in c.reactants.items() if k not in own})
                for c in group
            ]
            rewrite = functools.partial(_joint_rate, rest, substitution=substitution)
            formula = substitution.in_every_setting(rewrite, reads, f"rate of {first.title}")
        name = " + ".join(channel.name for channel in group if channel.name) or None
        kind = Joined if len(group) > 1 else Channel
        found.append(kind(reactants, kept(first.products), formula, is_mass_action, name))
    return tuple(found)


def _joint_rate(
    channels: Sequence[Channel], setting: Setting, substitution: Substitution
) -> Formula:
    """The sum of the rates of `channels` in one setting."""
    lifted = substitution.lifted
    active = [
        channel
        for channel in channels
        if all(setting[name] >= n for name, n in channel.reactants.items() if name in lifted)
    ]

    def rate(values: Values) -> Array:
        rates = [_rate(channel, values, setting, lifted) for channel in active]
        if len(rates) < 2:
            return total(rates)
        # A negative rate is an error, which the sum must not hide.
        lowest = functools.reduce(jnp.minimum, rates)
        return jnp.where(lowest < 0, lowest, total(rates))

    switches = {name for channel in channels for name in channel.formula.switches}
    reads = switches.union(*(channel.reads for channel in active))
    return substitution.in_setting(rate, reads, setting, channels[0].title)


def _rate(channel: Channel, values: Values, setting: Setting, lifted: Collection[str]) -> Array:
    """The lifted reactants are known to be there, so they only multiply."""
    amount, others = channel.formula(values), {}
    for name, needed in channel.reactants.items():
        if name not in lifted:
            others[name] = needed
        elif channel.is_mass_action and setting[name] > 1:
            amount = amount * float(math.perm(setting[name], needed))
    return replace(channel, reactants=others).weigh(values, amount)


def _output(name: str, formula: Formula, substitution: Substitution) -> Formula:
    if formula.reads.isdisjoint(substitution.owners):
        return formula
    what = f"output {name!r}"
    rewrite = functools.partial(substitution.in_setting, formula, formula.reads, what=what)
    return substitution.in_every_setting(rewrite, formula.reads, what)


def _link(name: str, link: Formula, start: Setting, substitution: Substitution) -> Formula:
    """An initial value, which reads and gives totals where it used to mean free counts."""
    if link.reads.isdisjoint(start) and not start.get(name):
        return link
    bound = start.get(name, 0)
    return substitution.in_setting(lambda x: link(x) + bound, link.reads, start, repr(name))


def _with_sources(network: Network, names: frozenset[str]) -> frozenset[str]:
    """`names`, and all that their values follow."""
    for name, link in reversed(list(network.links.items())):
        if name in names:
            names |= link.reads
    return names
