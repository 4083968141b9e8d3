"""The time to get the switch's stationary mean and variance of P within 2%.

The leaping methods make the whole run, and their errors are shown. The others are timed on a short
run from the stationary mean, and scaled up. An exact method has no bias, so it is only charged for
the samples that bring two standard errors down to 2%.
"""

import time
from argparse import Namespace

import numpy as np

import jaxtaufe as jt

from ._peers import PEERS
from ._simulators import DT, MODEL, Task, ours, plain_jax, prepared, scalar_taufe
from ._timing import duration_text, timed

# From the master equation, as in tests/analysis/master/test_builtin_answers.py.
_EXACT = {"mean": 1630.71, "variance": 272445}
_TYPICAL = {"M": 33, "P": 1631}
_TOLERANCE, _BURN_IN = 0.02, 300


def measure(options: Namespace) -> None:
    replicas, t_end = (256, 400) if options.quick else (4096, 1200)
    print(f"\nStationary mean and variance of P: {replicas} replicas to t={t_end}")
    print(f"  {'':16}{'time':>9}{'ratio':>9}{'error in mean':>20}{'in variance':>20}")
    runs = {"taufe2": None, "taufe": DT, "adiabatic": DT}
    found = {name: _whole_run(name, dt, replicas, t_end) for name, dt in runs.items()}
    baseline, (_, (_, variance_stderr)) = found["taufe2"]
    for name, (seconds, errors) in found.items():
        cells = "".join(f"{f'{error:+.2%} ± {stderr:.2%}':>20}" for error, stderr in errors)
        is_met = all(abs(error) + 2 * stderr <= _TOLERANCE for error, stderr in errors)
        print(f"{_row(name, seconds, baseline)}{cells}{'' if is_met else '  not within 2%'}")

    work = replicas * t_end
    exact_work = work * (2 * variance_stderr / _TOLERANCE) ** 2
    others = {
        "scalar C++ τFE": (scalar_taufe, 4096, work),
        "plain JAX τFE": (plain_jax, 4096, work),
        "gillespie": (ours("gillespie"), 4096, exact_work),
        **{name: (simulator, size, exact_work) for name, (simulator, size) in PEERS.items()},
    }
    for name, (simulator, size, needed) in others.items():
        task = Task((0.1 if options.quick else 1) * max(512 / size, 1), size, _TYPICAL)
        if call := prepared(name, simulator, task):
            seconds = min(timed(call).seconds for _ in range(2))
            print(f"{_row(name, seconds * needed / size / task.t_end, baseline)}  scaled up")


def _whole_run(
    method: str, dt: float | None, replicas: int, t_end: int
) -> tuple[float, list[tuple[float, float]]]:
    """Seconds, and the relative error and standard error of each quantity."""
    statistic = jt.stats.Moments("P", pooled=True)
    settings = {"replicas": replicas, "seed": 0, "method": method, "dt": dt}
    jt.summarize(MODEL, np.arange(0, 21, 10), statistic, **settings)
    began = time.perf_counter()
    times = np.arange(0, t_end + 1, 10)
    found = jt.summarize(MODEL, times, statistic, burn_in=_BURN_IN, **settings)["moments"]
    return time.perf_counter() - began, [
        (found[name].item() / exact - 1, found[f"{name}_stderr"].item() / exact)
        for name, exact in _EXACT.items()
    ]


def _row(name: str, seconds: float, baseline: float) -> str:
    return f"  {name:16}{duration_text(seconds):>9}{seconds / baseline:9.2f}"
