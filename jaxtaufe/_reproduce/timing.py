"""The computing time of one path up to t = 1000, which is what the paper's tables give."""

import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

import jaxtaufe as jt

from .lab import Data, Lab

T_END = 1000.0
# A stretch grows from the first horizon until it takes about this many seconds.
_FIRST_HORIZON, _MOST_GROWTH, _SECONDS = 1e-4, 30, 0.25
# The paper times ten whole paths. Sixteen fill the vector units.
STRETCHES, _WHOLE_PATHS = 512, 16
# A shorter call is mostly the cost of calling, so it gets more paths.
_SHORTEST_SECONDS, _MORE_PATHS = 0.05, 16


def path_time(
    lab: Lab,
    label: str,
    model: jt.Model,
    method: Any,
    dt: float | None = None,
    starts: Mapping[str, np.ndarray] | None = None,
    *,
    whole: bool = False,
) -> Data:
    """The paths run to the end if `whole`, and at the full size. Otherwise a stretch is scaled up.

    That stretch begins at `starts`, which should be typical of the whole path.
    """
    whole, lam = lab.choose(quick=whole, full=True), float(model.parameters["lam"])
    replicas, rounds, sweep = (_WHOLE_PATHS, 1, None) if whole else (STRETCHES, 3, starts)
    # An accelerator works while the host waits, so there only the wall clock sees it.
    is_cpu = jax.default_backend() == "cpu"
    clock = time.process_time if is_cpu else time.perf_counter

    with lab.run(f"{label} on {model.name}, λ={lam:g}") as seed:

        def timed(horizon: float) -> float:
            began = clock()
            jt.simulate(model, [horizon], replicas, seed, method, dt, sweep=sweep, progress=False)
            return clock() - began

        horizon = dt or _FIRST_HORIZON
        timed(horizon)  # This one compiles.
        horizon = T_END if whole else horizon
        while horizon < T_END and (seconds := timed(horizon)) < 0.7 * _SECONDS:
            growth = np.ceil(min(_SECONDS / max(seconds, 1e-9), _MOST_GROWTH))
            horizon = min(horizon * growth, T_END)
        while True:
            began = time.perf_counter()
            spent = np.array([timed(horizon) for _ in range(rounds)])
            if spent.mean() >= _SHORTEST_SECONDS:
                break
            replicas *= _MORE_PATHS
            sweep = sweep and {name: np.tile(each, _MORE_PATHS) for name, each in sweep.items()}
            timed(dt or _FIRST_HORIZON)  # So does this one.
        cores = spent.sum() / (time.perf_counter() - began)

    each = spent * T_END / horizon / replicas
    return {
        "model": model.name,
        "lam": lam,
        "method": label,
        "dt": dt,
        "replicas": replicas,
        "horizon": horizon,
        "seconds": [each.mean(), each.std(ddof=1) / np.sqrt(rounds) if rounds > 1 else 0],
        "clock": "CPU" if is_cpu else "wall-clock",
        "cores": cores,
    }
