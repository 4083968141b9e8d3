"""The default method at its automatic step, whose cost should not depend on λ."""

import itertools
from argparse import Namespace

import jaxtaufe as jt

from ._timing import Contender, figure, race


def measure(options: Namespace) -> None:
    replicas, t_end = (256, 2) if options.quick else (4096, 100)

    nudges = itertools.count()

    def contender(lam: float) -> Contender:
        model = jt.load("bimodal-switch").with_params(lam=lam)
        # A new end time each call, so that the choice is made anew and not remembered.
        return Contender(
            lambda: jt.simulate(model, [t_end + 1e-9 * next(nudges)], replicas, 0), replicas
        )

    contenders = {f"λ={lam:g}": contender(lam) for lam in (5000, 1e6)}
    race(f"The switch to t={t_end} with no dt given, pilot included", contenders, unit="replica")
    for name, each in contenders.items():
        figure(f"dt at {name}", each.call().dt)
