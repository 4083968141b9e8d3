"""Other packages' exact simulators on a model file.

Each returns a function from a seed to one replica's last counts by species, or raises an error if
it cannot run the model.
"""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

import jaxtaufe as jt
from jaxtaufe._model.formula import TIME
from jaxtaufe._model.printing import formula_text

Replica = Callable[[int], Mapping[str, float]]


def rebop(path: Path, model: jt.Model, times: np.ndarray) -> Replica:
    """It reads no files, so it gets our reading of one, in mass action wherever that will do."""
    from rebop import Gillespie

    network, system = model._network, Gillespie()
    if network.events or network.environments or any(TIME in c.reads for c in network.channels):
        raise ValueError("it has no events, environments or time")
    moving = {name for channel in network.channels for name in channel.change}
    values = {name: float(x) for name, x in {**model.parameters, **model.initial}.items()}
    present, constants = set[str](), set[str]()
    for channel in network.channels:
        sides = [
            [name for name, n in side.items() if name not in network.sums for _ in range(n)]
            for side in (channel.reactants, channel.products)
        ]
        if moving.isdisjoint(channel.formula.reads) and (channel.is_mass_action or not sides[0]):
            rate = float(channel.formula(values))
        else:
            factors = [f"({k} - {i})" for k, n in channel.reactants.items() for i in range(n)]
            law = formula_text(channel.formula).replace("**", "^")
            rate = " * ".join([f"({law})", *(factors if channel.is_mass_action else [])])
            constants |= channel.formula.reads
        system.add_reaction(rate, *sides)
        present.update(*sides)
    start = {name: model.initial[name] for name in present}
    parameters = {name: values[name] for name in constants - present}

    def replica(seed: int) -> Mapping[str, float]:
        # Its `run` also builds an xarray dataset, which is not simulation and so is left out.
        system.gillespie.set_init(start)
        paths = system.gillespie.run(times[-1], len(times) - 1, params=parameters, seed=seed)[1]
        return {name: counts[-1] for name, counts in paths.items()}

    return replica


def bngsim(path: Path, model: jt.Model, times: np.ndarray) -> Replica:
    from bngsim import Model, Simulator

    peer = Model.load(str(path))
    simulator = Simulator(peer, "ssa")
    # The species of a .net file have other names there, but the same order.
    names = model.species if path.suffix == ".net" else peer.species_names

    def replica(seed: int) -> Mapping[str, float]:
        peer.reset()
        counts = np.asarray(simulator.run((0, times[-1]), len(times), seed=seed).species)[-1]
        return dict(zip(names, counts, strict=True)) if len(names) == len(counts) else {}

    return replica


PEERS = {"rebop": rebop, "bngsim": bngsim}
