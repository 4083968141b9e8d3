"""Everything that defines a run, checked before anything compiles."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arguments import Sweep, Times, count_array, is_traced, real_array, whole_number
from .._errors import JaxtaufeError, unknown_name, warn
from .._jaxpr.precision import dtype_name, largest_count, precision, real_dtype
from .._lifting.detection import fast_subsystem_hints
from .._methods.auto import Auto
from .._methods.registry import MethodLike
from .._model.model import Model, check_linked_sweep, check_model, network_of
from .._stepping.leaping import LeapingMethod
from .._stepping.method import Method
from .._stepping.with_events import with_events
from .choice.cheapest import Choice
from .choice.plan import Plan, make_plan, requested_method
from .loops.runner import recorded_names
from .memory import check_fits
from .schedule import Schedule, make_schedule, output_times

DEFAULT_REPLICAS = 1024
MOST_REPLICAS = 2**32 - 1


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    method: Method
    dt: float | None
    """The longest step allowed, or None for a method that takes no steps."""
    schedule: Schedule
    replicas: int
    seed: int
    dtype: str
    sweep: Mapping[str, np.ndarray]
    record_environment: bool
    choice: Choice | None = None
    """How the method was chosen, unless the user named it."""
    plan_warnings: tuple[str, ...] = ()
    hints: tuple[str, ...] = ()
    """On fast subsystems, for a leaping method."""

    @property
    def early_warnings(self) -> tuple[str, ...]:
        """What was known to be amiss, and was said, before the run started."""
        return *self.hints, *self.plan_warnings

    @property
    def plan(self) -> Plan:
        return Plan(self.method, self.dt, self.choice, self.plan_warnings)

    def concerns(self, tallies: Mapping[str, float]) -> list[str]:
        """The warnings that the finished run calls for."""
        return with_events(self.method, self.model).concerns(tallies)


def make_job(
    model: Model,
    times: Times,
    *,
    replicas: int | None,
    seed: int | None,
    method: MethodLike | Plan,
    dt: float | None,
    dtype: DTypeLike,
    sweep: Sweep | None,
    record_environment: bool,
    keeps_paths: bool = False,
    is_quiet: bool = False,
    suits: Callable[[Method], bool] = lambda method: True,
) -> Job:
    model, times = check_model(model), output_times(times)
    if is_traced((model, seed, dt, sweep)):
        raise JaxtaufeError(
            "This function runs on the host, and JAX cannot trace it. Under jit or vmap, use "
            "`sample_paths`."
        )
    method = requested_method(model, method, dt)
    if record_environment:
        check_recordable(model, method.method if isinstance(method, Plan) else method)
    sweep = _checked_sweep(model, {} if sweep is None else sweep)
    replicas, dtype = _replica_count(replicas, sweep), dtype_name(dtype)
    if keeps_paths:
        recorded = len(recorded_names(model, record_environment))
        check_fits(
            f"The paths of {replicas} replicas at {len(times)} times",
            replicas * len(times) * recorded * np.dtype(dtype).itemsize,
            "Ask for fewer replicas or fewer output times, or keep only statistics with "
            "`summarize`.",
        )
    # An unseeded run stays below 2**63, so that any tool can read the seed back.
    seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, 0, 2**64 - 1)

    def can_serve(method: Method) -> bool:
        return suits(method) and (method.follows_environment or not record_environment)

    with precision(dtype):
        check_range(model, {**model.parameters, **model.initial, **sweep})
        method, dt, choice, early = make_plan(model, method, dt, times, sweep, can_serve)
    hints = tuple(fast_subsystem_hints(model)) if isinstance(method, LeapingMethod) else ()
    for message in () if is_quiet else (*hints, *early):
        warn(message)
    settings = make_schedule(times, dt), replicas, seed, dtype, sweep, bool(record_environment)
    return Job(model, method, dt, *settings, choice, early, hints)


def check_recordable(model: Model, method: Method | Auto) -> None:
    if not network_of(model).environments:
        raise JaxtaufeError(f"Model {model.name!r} has no environment to record.")
    if isinstance(method, Method) and not method.follows_environment:
        raise JaxtaufeError(
            f"Method {method.name!r} averages the environment out, so it cannot record it. Use a "
            "method that follows it, such as 'gillespie'."
        )


def _checked_sweep(model: Model, sweep: object) -> dict[str, np.ndarray]:
    if not isinstance(sweep, Mapping):
        raise JaxtaufeError("sweep must map names to one value per replica, as in {'k': [1, 2]}.")
    checked = {}
    for name, values in sweep.items():
        if name not in model.parameters and name not in model.species:
            raise unknown_name("parameter or species", name, [*model.parameters, *model.species])
        convert = count_array if name in model.species else real_array
        checked[name] = array = convert(f"The sweep of {name!r}", values)
        shape = network_of(model).parameter_shapes.get(name, ())
        if array.ndim == 0 or array.shape[1:] != shape or not len(array):
            raise JaxtaufeError(
                f"The sweep of {name!r} needs one value of shape {shape} for each replica, but "
                f"has shape {array.shape}."
            )
    check_linked_sweep(model, checked)
    return checked


def _replica_count(replicas: object, sweep: Mapping[str, np.ndarray]) -> int:
    if replicas is None:
        replicas = next(map(len, sweep.values()), DEFAULT_REPLICAS)
    replicas = whole_number("replicas", replicas, 1, MOST_REPLICAS)
    for name, values in sweep.items():
        if len(values) != replicas:
            raise JaxtaufeError(
                f"The sweep of {name!r} has {len(values)} values for {replicas} replicas. Give one "
                "for each; numpy.repeat gives each value several replicas."
            )
    return replicas


def check_range(model: Model, values: Mapping[str, ArrayLike]) -> None:
    limits = np.finfo(real_dtype())
    for name, value in values.items():
        sizes = np.abs(np.asarray(value, np.float64))
        largest = largest_count() if name in model.species else float(limits.max)
        wrong = (sizes > largest) | ((sizes > 0) & (sizes < float(limits.tiny)))
        if wrong.any():
            raise JaxtaufeError(
                f"{name!r} is {sizes[wrong][0]:g}, which is out of range in a {limits.dtype} run. "
                "Use dtype='float64', or other units."
            )
