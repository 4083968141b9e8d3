"""`sensitivity`: derivatives of an observable's mean and variance, with their errors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from ..._arguments import DevicesLike, Times, is_traced, whole_number
from ..._ensemble.job import MOST_REPLICAS, make_job
from ..._errors import JaxtaufeError, warn
from ..._jaxpr.precision import precision
from ..._methods.registry import DEFAULT_METHOD, MethodLike
from ..._model.model import Model, check_model, network_of
from .derivatives import Derivatives, ReplicaEstimates, checked_names
from .differences import RELATIVE_SHIFT
from .estimators import covered_by
from .observable import trace_observable
from .result import Estimates, Sensitivity

FEWEST_REPLICAS = 8
# With fewer replicas, one may hold half of the variance by chance.
_ENOUGH_TO_SEE_A_TAIL = 256


def sensitivity(
    model: Model,
    observable: Callable[..., Any],
    times: Times,
    wrt: str | Sequence[str] | None = None,
    estimator: str = "score",
    replicas: int = 4096,
    seed: int | None = None,
    method: MethodLike = DEFAULT_METHOD,
    dt: float | None = None,
    *,
    shift: float | Mapping[str, float] = RELATIVE_SHIFT,
    dtype: DTypeLike = "float32",
    progress: bool | None = None,
    devices: DevicesLike = None,
) -> Sensitivity:
    """The derivatives of the mean of `observable`, with their standard errors.

    The paths are those of `simulate` with the same seed. The result also holds the derivatives of
    the variance and the Fano factor. A parameter that the estimator cannot see, such as one inside
    a threshold, gets a coupled difference instead, and a warning says so.

    Args:
        model: The model.
        observable: A JAX function of one replica's counts `n`, an array [time, species]. `n.X` or
            `n["X"]` is a species' time course, or a parameter. A name that arrays have too, such
            as `T`, needs the brackets. It returns a number or an array, and a truth value gives a
            probability. If it takes a second argument, that is the model's parameters by name.
        times: Increasing output times, from 0 or later.
        wrt: The names of parameters, or of species for their initial counts. By default, all
            parameters.
        estimator: "score" is unbiased. "pathwise" has less noise, but needs smooth rates and
            observables, and counts that stay away from zero. "coupled" suits every method, and
            takes two more runs for each parameter.
        replicas: How many.
        seed: From 0 to 2**64 - 1. If it is left out, one is chosen and kept in the result.
        method: As for `simulate`.
        dt: The longest step, as for `simulate`.
        shift: For coupled differences, the share by which a value is moved each way, or the
            absolute amounts by name. A value of zero is moved by that share of one.
        dtype: "float32" or "float64".
        progress: Whether to show a progress bar. By default, terminals and notebooks get one.
        devices: The JAX devices to use. The default is all.
    """
    if is_traced((check_model(model), seed, dt)):
        raise JaxtaufeError(
            "`sensitivity` runs on the host, and JAX cannot trace it. Under jit, grad or vmap, "
            "use `expectation`."
        )
    names = checked_names(model, wrt)
    job = make_job(
        model,
        times,
        replicas=whole_number("replicas", replicas, FEWEST_REPLICAS, MOST_REPLICAS),
        seed=seed,
        method=method,
        dt=dt,
        dtype=dtype,
        sweep=None,
        record_environment=False,
        suits=covered_by(estimator),
    )
    with precision(job.dtype):
        traced = trace_observable(observable, model, len(job.schedule.times))
        derivatives = Derivatives(
            job, traced, names, estimator, shift=shift, progress=progress, devices=devices
        )

    concerns, estimates = list(derivatives.concerns), {}
    values = derivatives.values.astype(np.float64)
    for name in names:
        entries, tail = [], 0.0
        for sample in derivatives.samples(name):
            entries.append(Estimates.of(values, *sample))
            tail = max(tail, _largest_share(sample))
        shape = network_of(model).parameter_shapes.get(name, ())
        estimates[name] = Estimates.stacked(entries, traced.shape, shape)
        is_tail_seen = tail > 0.5 and job.replicas >= _ENOUGH_TO_SEE_A_TAIL
        if derivatives.estimators[name] == "pathwise" and is_tail_seen:
            concerns.append(
                f"One replica makes up {tail:.0%} of the variance of the derivative by {name!r}, "
                "so neither it nor its error can be trusted. Slopes grow without bound where "
                "paths part, as between two stable states. Use 'score' or 'coupled'."
            )
    if (values == values[0]).all() and not any(each.means[2].any() for each in estimates.values()):
        concerns.append(
            "The observable had the same value in every replica, so these derivatives of zero "
            "prove little. If it is a rare event, use more replicas."
        )
    for concern in concerns:
        warn(concern)
    return Sensitivity(
        "mean", derivatives.estimators, (*job.early_warnings, *concerns), job, estimates
    )


def _largest_share(sample: ReplicaEstimates) -> float:
    """The most that one replica holds of the variance, all entries of the observable together."""
    squares = ((sample.of_mean - sample.of_mean.mean(axis=0)) ** 2).sum(axis=1)
    return float(squares.max() / squares.sum()) if squares.any() else 0.0
