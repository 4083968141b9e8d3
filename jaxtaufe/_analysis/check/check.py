"""`check`: test a method and step on a model, and recommend a setting."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._arguments import positive_number, whole_number
from ..._ensemble.choice.plan import make_plan
from ..._ensemble.choice.prospects import prospects_of
from ..._ensemble.job import check_range
from ..._errors import JaxtaufeError
from ..._jaxpr.precision import dtype_name, precision
from ..._methods.registry import DEFAULT_METHOD, METHODS, MethodLike, resolve_method
from ..._methods.taufe2 import TauFE2
from ..._model.builtins import T_END
from ..._model.model import Model, check_model, in_working_precision
from ..._stepping.leaping import DEFAULT_ACCURACY, LeapingMethod
from ..._stepping.method import Method
from ..._stepping.paces import LAG_ALLOWANCE
from .examiner import Examiner, label
from .trials import TimedRuns
from .verdict import Finding, Verdict

_OUTPUTS, _FEWEST_REPLICAS, _MOST_RETRIES = 20, 64, 2


def check(
    model: Model,
    t_end: float | None = None,
    *,
    method: MethodLike = DEFAULT_METHOD,
    dt: float | None = None,
    replicas: int = 8192,
    seed: int = 0,
    budget: float = 20.0,
    dtype: DTypeLike = "float32",
    progress: bool | None = None,
) -> Verdict:
    """Test whether `method` at step `dt` is accurate on this model, from t=0 to `t_end`.

    A test fails when its error is beyond the method's `accuracy` (2% unless it says otherwise) by
    more than chance explains. So a pass says that no error was found, and how large one could hide.
    A setting is only recommended if it passed these tests too, or is the exact reference.

    Args:
        model: The model.
        t_end: The length of the run. A built-in model has a default.
        method: The method to test, as for `simulate`.
        dt: Its step. By default, the one that `simulate` would choose.
        replicas: How many for the method, and at most for the reference.
        seed: The first of the seeds that the runs take.
        budget: About how many seconds the exact reference may take. With 0 it is left out.
        dtype: As for `simulate`.
        progress: As for `simulate`.
    """
    model, method, dtype = check_model(model), resolve_method(method), dtype_name(dtype)
    t_end = _checked_end(model, t_end)
    replicas = whole_number("replicas", replicas, _FEWEST_REPLICAS)
    runs = TimedRuns.of(model, whole_number("seed", seed, 0, 2**64 - 1), dtype, progress)
    budget = 0.0 if budget == 0 else positive_number("budget", budget)
    accuracy = getattr(method, "accuracy", DEFAULT_ACCURACY)

    end = np.array([t_end])
    with precision(dtype):
        check_range(model, {**model.parameters, **model.initial})
        prospects = prospects_of(in_working_precision(model), {}, end)
        scales, best_dt = prospects.scales, prospects.step(2, accuracy).dt
        if dt is None and isinstance(method, LeapingMethod):
            # A slow environment is for the verdict to report, so it must not be refused here.
            dt = prospects.step(method.order, accuracy).dt
        method, dt, choice, _ = make_plan(model, method, dt, end)
    dt = dt and min(dt, t_end)
    times = _output_times(t_end, dt or best_dt)
    examiner = Examiner(runs, times, replicas, scales, accuracy, budget)
    found, trials = examiner.examine(method, dt)
    if choice:
        found = {"auto": Finding(None, choice.reason)} | found

    setting, reason = _recommend(examiner, found, method, dt, best_dt)
    words = ", ".join(f"{key}={value!r}" for key, value in setting.items()) or "nothing"
    title = f"{label(method, dt)}, on {model.name} to t={times[-1]:.3g}"
    title += f", at an accuracy of {100 * accuracy:g}%"
    advice, shown_dt = f"{words}: {reason}", dt or (best_dt if choice else None)
    return Verdict(method.name, shown_dt, found, setting, advice, title, model.species, trials)


def _checked_end(model: Model, t_end: float | None) -> float:
    if t_end is None and model.name not in T_END:
        raise JaxtaufeError("Give t_end, the length of the runs that you want to trust.")
    return T_END[model.name] if t_end is None else positive_number("t_end", t_end)


def _output_times(t_end: float, dt: float) -> np.ndarray:
    """Whole numbers of steps, so that none is shortened, with extra ones for a fast start."""
    steps = max(math.floor(t_end / dt * (1 + 1e-9)), 1)
    even = np.linspace(0, steps, _OUTPUTS + 1).round()
    early = even[1] / 3.0 ** np.arange(1, 6)
    numbers = np.unique([*even, *early.round()])
    return numbers[numbers > 0] * dt


def _recommend(
    examiner: Examiner,
    found: Mapping[str, Finding],
    method: Method,
    dt: float | None,
    best_dt: float,
) -> tuple[dict[str, Any], str]:
    """A setting that passed every test, or else the reference."""
    # With no reference to fall back on, nothing is recommended unless it passes.
    exact = {} if examiner.obstacle else {"method": examiner.exact_method.name}
    if examiner.scales.lag_error > LAG_ALLOWANCE * examiner.accuracy and not (
        _passes(found) and method.follows_environment
    ):
        return exact, "the environment is too slow for any τFE step"
    reason = "no test found an error"
    for _ in range(_MOST_RETRIES):
        if _passes(found) or _is_slower(found):
            break
        method, dt = _next_setting(examiner, found, method, dt, best_dt)
        found, reason = examiner.examine(method, dt)[0], "it passed the same tests"
    if _is_slower(found):
        return exact, "the reference is faster here"
    if not _passes(found):
        return exact, "no step that was tried passes"
    if found["reference"].passed is None and method != examiner.exact_method:
        reason += ", but the method was not compared with a reference"
    own = {"method": method.name if method == METHODS.get(method.name) else method}
    return own | ({} if dt is None else {"dt": dt}), reason


def _passes(found: Mapping[str, Finding]) -> bool:
    return all(finding.passed is not False for finding in found.values())


def _is_slower(found: Mapping[str, Finding]) -> bool:
    return "speed-up" in found and found["speed-up"].values["ratio"] < 1


def _next_setting(
    examiner: Examiner,
    found: Mapping[str, Finding],
    method: Method,
    dt: float | None,
    best_dt: float,
) -> tuple[Method, float]:
    """Its step divides the last one, so that it reaches the same outputs by whole steps."""
    if dt is None:
        return TauFE2(), best_dt
    if not isinstance(method, TauFE2) or dt > 1.01 * best_dt:
        return TauFE2(), dt / math.ceil(dt / best_dt - 1e-6)
    excess = found["halved step"].values["error"] / examiner.accuracy
    return method, dt / math.ceil(2 * math.sqrt(max(excess, 1)))
