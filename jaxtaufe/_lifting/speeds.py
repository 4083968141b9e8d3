"""How fast a model's subsystems and species are, in the states that the model passes through."""

from collections import ChainMap
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._model.model import Model, network_of
from .rate_equations import RateEquations
from .subsystem import Subsystem, switching_reactions

# A pool of a few molecules changes by whole ones, so its growth is judged against this many.
_FEW_MOLECULES = 10
# With no end time to go by, the model is followed for this many of its slowest lifetimes.
_LIFETIMES = 20
_MOST_SNAPSHOTS = 48


class _Moment(NamedTuple):
    t: float
    counts: np.ndarray
    rates: np.ndarray
    """At those counts, in which empty pools have a few molecules and promoters all states."""
    relaxations: dict[Subsystem, tuple[float, float]]
    """The slowest and the fastest rate at which each forgets its state."""


class Speeds:
    """It knows only the initial state until it is told to `follow` the model."""

    def __init__(self, model: Model, subsystems: Sequence[Subsystem]) -> None:
        self._network, self._subsystems = network_of(model), subsystems
        self._equations = RateEquations(model)
        self.index = self._equations.index
        self.snapshots = [self._snapshot(self._equations.start, 0.0)]

    def follow(self) -> None:
        speeds = self.of_species(self._subsystems)[0]
        if speeds.any():
            path = list(self._equations.solve(_LIFETIMES / speeds[speeds > 0].min()))
            stride = len(path) // _MOST_SNAPSHOTS + 1
            self.snapshots += [self._snapshot(*each) for each in path[::-stride][::-1]]

    def of_subsystem(self, subsystem: Subsystem) -> np.ndarray:
        """The slowest and the fastest rate of relaxation, each for every snapshot."""
        return np.array([each.relaxations[subsystem] for each in self.snapshots]).T

    def of_species(self, lifted: Collection[Subsystem]) -> np.ndarray:
        """[snapshot, species]: the rate at which a molecule is consumed, or else its count grows.

        The switching of the `lifted` subsystems is left out.
        """
        equations, size = self._equations, len(self.index)
        names = {name for each in lifted for name in each.species}
        is_left = ~np.isin(equations.reactions, list(switching_reactions(self._network, names)))
        is_left &= ~np.isin(equations.species, [self.index[name] for name in self._network.sums])
        speeds = np.zeros((len(self.snapshots), size))
        for row, snapshot in zip(speeds, self.snapshots, strict=True):
            flows = snapshot.rates[equations.reactions] * equations.steps * is_left
            gains, losses = (
                np.bincount(equations.species, np.maximum(sign * flows, 0), size)
                for sign in (1, -1)
            )
            growth = gains / (snapshot.counts + _FEW_MOLECULES)
            row[:] = np.where(losses > 0, losses / np.maximum(snapshot.counts, 1), growth)
        for subsystem in set(self._subsystems) - set(lifted):
            own = [self.index[name] for name in subsystem.species]
            speeds[:, own] = self.of_subsystem(subsystem)[1][:, None]
        return speeds

    def _snapshot(self, counts: np.ndarray, t: float) -> _Moment:
        whole = dict(zip(self.index, np.rint(counts).tolist(), strict=True))
        filled = np.maximum(np.rint(counts), 2)
        for each in self._subsystems:
            for name in each.species:
                filled[self.index[name]] = max(state[name] for state in each.states)
        relaxations = {each: self._relaxation(each, whole, t) for each in self._subsystems}
        return _Moment(t, filled, self._equations.rates(filled, t), relaxations)

    def _relaxation(
        self, subsystem: Subsystem, counts: dict[str, float], t: float
    ) -> tuple[float, float]:
        generator = np.zeros((len(subsystem.states),) * 2)
        for source, target, r in subsystem.moves:
            state = ChainMap[str, float](dict(subsystem.states[source]), counts)
            rate = self._equations.rate(r, state, t)
            generator[source, target] += rate
            generator[source, source] -= rate
        decays = np.sort(-np.linalg.eigvals(generator).real)
        return max(0.0, float(decays[1])), float(decays[-1])
