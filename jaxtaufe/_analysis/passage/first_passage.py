"""`first_passage`: run each replica until a condition on its counts first holds."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._arguments import DevicesLike, Sweep, positive_number
from ..._ensemble.choice.plan import DRAFT, Plan, requested_method
from ..._ensemble.condition import Condition, trace_condition
from ..._ensemble.host.collector import Store
from ..._ensemble.host.driver import collect
from ..._ensemble.host.layout import Layout, lay_out
from ..._ensemble.job import Job, make_job
from ..._ensemble.loops.passage import passage_runner
from ..._ensemble.memory import check_fits
from ..._ensemble.schedule import MOST_STEPS
from ..._errors import warn
from ..._jaxpr.precision import precision
from ..._jaxpr.scopes import Scope
from ..._methods.registry import DEFAULT_METHOD, MethodLike
from ..._model.model import Model, network_of
from ..._storage.checkpoint import DEFAULT_SECONDS, Checkpoint
from ..._storage.paths import PathLike
from .planning import plan_passage, with_shorter_step
from .result import FirstPassage

# A time is rounded up to the end of a step. A chosen step makes that an error of about 0.5%.
_STEPS_WANTED, _TOO_FEW_STEPS = 100, 10
# The trial's size and seed are its own, so the step never depends on the run's.
_TRIAL_REPLICAS, _TRIAL_SEED, _MOST_TRIALS = 16, 0x747269616C, 8
_MOST_STEPS = MOST_STEPS - 2**20
_MOST_MERGED = 8


class _Arrivals(NamedTuple):
    times: np.ndarray
    counts: np.ndarray
    tallies: dict[str, float]


def first_passage(
    model: Model,
    condition: Callable[[Scope], ArrayLike],
    t_max: float,
    replicas: int | None = None,
    seed: int | None = None,
    method: MethodLike = DEFAULT_METHOD,
    dt: float | None = None,
    *,
    sweep: Sweep | None = None,
    dtype: DTypeLike = "float32",
    progress: bool | None = None,
    chunk_size: int | None = None,
    devices: DevicesLike = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = DEFAULT_SECONDS,
) -> FirstPassage:
    """Simulate independent replicas from t=0, and return when `condition` first holds in each.

    The condition is checked at the start and after each step or event. The run ends when every
    replica has arrived, so a generous `t_max` costs nothing. Each follows the path that `simulate`
    gives it with the same seed and step.

    Args:
        model: The model.
        condition: A JAX function of one replica's counts that gives true or false, such as
            `lambda n: n[0] <= 50` or `lambda n: (n["A"] > 9) & (n["B"] == 0)`. It may read a
            parameter that no sweep or event changes, as in `lambda n: n.A > n.Omega`.
        t_max: When to give up. A replica that has not arrived by then gets the time `inf`, and
            the run warns.
        replicas: How many. The default is the length of the sweep, or else 1024.
        seed: From 0 to 2**64 - 1. If it is left out, one is chosen and kept in the result.
        method: As for `simulate`.
        dt: The longest step, chosen if it is left out. A visit that begins and ends within one
            step is not seen.
        sweep: Parameters or initial counts by name, with one value for each replica.
        dtype: "float32" or "float64", for the rates and counts. Times are float64 either way.
        progress: Whether to show a progress bar. By default, terminals and notebooks get one.
        chunk_size: How many replicas share a thread. It changes the speed, never the result.
        devices: The JAX devices to use. The default is all, on every host of `jax.distributed`.
        checkpoint: A file in which to save the run as it goes. If it is there, the run goes on
            from it, with its seed, method and step if those are left out.
        checkpoint_every: The seconds between saves. Ctrl-C and SIGTERM save at once.
    """
    saver = Checkpoint(checkpoint, checkpoint_every, devices)
    t_max = positive_number("t_max", t_max)
    settings = {"replicas": replicas, "seed": saver.seed(seed), "dtype": dtype, "sweep": sweep}

    def job_for(plan: Plan, end: float, **changes: Any) -> Job:
        options: dict[str, Any] = settings | {"dt": None, "is_quiet": True} | changes
        return make_job(model, [end], method=plan, record_environment=False, **options)

    draft = job_for(DRAFT, t_max)
    size = draft.replicas * (32 + len(model.species) * np.dtype(draft.dtype).itemsize)
    check_fits(f"The arrivals of {draft.replicas} replicas", size, "Ask for fewer replicas.")
    asked = requested_method(model, saver.plan(model, method, dt), dt)
    with precision(draft.dtype):
        traced = trace_condition(condition, model.species, model.parameters, _varying(draft))
        plan = plan_passage(draft, asked, dt, traced)
    # One step stands in for the real ones until their length is settled.
    job = job_for(plan._replace(dt=plan.dt and t_max), t_max)
    layout = _lay_out(job, chunk_size, devices)

    def trial_times(step: float) -> np.ndarray:
        # It fills one chunk of the run's size, so that nothing more compiles.
        rows = np.linspace(0, job.replicas - 1, _TRIAL_REPLICAS).astype(int)
        rows = np.resize(rows, max(layout.chunk_size, _TRIAL_REPLICAS))
        some = {name: values[rows] for name, values in job.sweep.items()}
        end = min(_STEPS_WANTED * step, t_max)
        trial = job_for(
            plan._replace(dt=step), end, replicas=len(rows), seed=_TRIAL_SEED, sweep=some
        )
        own = lay_out(trial, len(rows), devices)
        return _arrivals(trial, own, traced, progress=False).times[:_TRIAL_REPLICAS]

    if plan.dt is not None and dt is None and not isinstance(asked, Plan):
        with precision(draft.dtype):
            plan = with_shorter_step(draft, asked, traced, plan, _resolving(plan.dt, trial_times))
    job = job_for(plan, min(t_max, (plan.dt or t_max) * _MOST_STEPS), is_quiet=False)
    layout = _lay_out(job, chunk_size, devices)
    programs = {"condition": traced.digest}
    with saver.guarding(job, programs, result="first passage"):
        times, counts, tallies = _arrivals(job, layout, traced, progress, saver)
    concerns = (*job.concerns(tallies), *_concerns(times, job, t_max))
    for concern in concerns:
        warn(concern)
    end = float(job.schedule.times[-1]) if np.isinf(times).any() else t_max
    return FirstPassage(times, counts, end, tallies, (*job.early_warnings, *concerns), job)


def _varying(job: Job) -> set[str]:
    """The names that a sweep or an event changes."""
    network, swept = network_of(job.model), set(job.sweep)
    for name, link in network.links.items():
        if link.reads & swept:
            swept.add(name)
    return swept.union(*(event.assignments for event in network.events))


def _lay_out(job: Job, chunk_size: int | None, devices: DevicesLike) -> Layout:
    layout = lay_out(job, chunk_size, devices)
    rounds = job.replicas // (layout.hosts * layout.threads * layout.chunk_size)
    if chunk_size is not None or rounds < 2 or layout.devices[0].platform != "cpu":
        return layout
    # Each chunk ends by waiting for its slowest replica, so fewer chunks waste less.
    merged = next(count for count in range(_MOST_MERGED, 0, -1) if rounds % count == 0)
    return lay_out(job, layout.chunk_size * merged, devices)


def _arrivals(
    job: Job,
    layout: Layout,
    condition: Condition,
    progress: bool | None,
    saver: Checkpoint | None = None,
) -> _Arrivals:
    runner = passage_runner(job.method, condition, layout.devices[0].platform)
    counts = np.zeros((job.replicas, len(job.model.species)), f"i{np.dtype(job.dtype).itemsize}")
    has_arrived, *clock = (
        np.zeros(job.replicas, dtype) for dtype in ["bool", *runner.clock_types(job.dtype)]
    )
    store = Store([each[:, None] for each in (*counts.T, has_arrived, *clock)])
    tallies = collect(job, replace(layout, runner=runner), store, progress, saver)
    times = np.where(has_arrived, runner.times(clock, job.schedule), np.inf)
    return _Arrivals(times, counts, tallies)


def _resolving(step: float, trial_times: Callable[[float], np.ndarray]) -> float:
    """`step`, or a shorter one if short trial runs find that replicas arrive within few steps."""
    for _ in range(_MOST_TRIALS):
        times = trial_times(step)
        typical = np.median(times[times > 0]) if times.any() else np.inf
        if typical >= _STEPS_WANTED * step:
            break
        step /= 2 ** np.ceil(np.log2(_STEPS_WANTED * step / typical))
    return float(step)


def _concerns(times: np.ndarray, job: Job, t_max: float) -> list[str]:
    found, end = [], job.schedule.times[-1]
    if missing := int(np.isinf(times).sum()):
        limit, remedy = f"t_max={t_max:g}", "Raise t_max, unless some never arrive."
        if end < t_max:
            limit, remedy = f"t={end:g}, when the steps ran out", "Use a larger dt."
        found.append(
            f"{missing} of {len(times)} replicas did not arrive by {limit}. Their times are inf, "
            f"and the mean is unknown. {remedy}"
        )
    later = np.minimum(times[times > 0], end)
    if job.dt is not None and np.isfinite(times[times > 0]).any():
        steps = later.mean() / job.schedule.step_lengths.max()
        if steps < _TOO_FEW_STEPS:
            found.append(
                f"Replicas arrived after only {steps:.2g} steps on average, and each time is "
                "rounded up to the end of a step. Use a smaller dt, or leave dt out."
            )
    return found
