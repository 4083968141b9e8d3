"""`fit`: parameters from data, by any optax optimiser."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd
from jax.typing import DTypeLike

from ..._arguments import DevicesLike, whole_number
from ..._ensemble.choice.plan import Plan
from ..._ensemble.host.progress import progress_bar
from ..._ensemble.job import MOST_REPLICAS, Job, make_job
from ..._errors import JaxtaufeError, warn
from ..._jaxpr.precision import precision, real
from ..._methods.registry import DEFAULT_METHOD, MethodLike
from ..._model.model import Model, check_model
from ..._model.printing import assignments
from ..gradients.derivatives import Derivatives, checked_names
from ..gradients.estimators import covered_by
from ..gradients.observable import trace_observable
from .coordinates import Coordinates
from .residuals import Residuals, compare
from .result import Fit
from .targets import Targets
from .uncertainty import assess

# Shares of all steps. At the first, the weights and an automatic method and dt are renewed.
_RENEWALS, _AVERAGED = (0.25, 0.5), 0.3
_FINAL_ENSEMBLES = 8


def fit(
    model: Model,
    data: Any,
    wrt: str | Sequence[str],
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 200,
    replicas: int = 1024,
    seed: int | None = None,
    estimator: str = "score",
    method: MethodLike = DEFAULT_METHOD,
    dt: float | None = None,
    samples: int | None = None,
    tracked: bool | None = None,
    signed: str | Sequence[str] = (),
    dtype: DTypeLike = "float32",
    progress: bool | None = None,
    devices: DevicesLike = None,
) -> Fit:
    """Fit the parameters `wrt` to time courses of means and variances, or to snapshot samples.

    The loss is a weighted sum of squares, whose gradient has no bias from the number of replicas.
    The fitted values are the average over the last 30% of the steps.

    Args:
        model: The model, with a first guess for each fitted parameter.
        data: Whatever `read_data` takes, or a `Run`.
        wrt: The names of the parameters to fit. One that starts positive stays positive.
        optimizer: Any from optax. It moves the logarithms of positive parameters, and the others
            in units of their first size. The default is Adam, with a rate that decays from 0.1.
        steps: How many steps it takes.
        replicas: How many are simulated for each step.
        seed: From 0 to 2**64 - 1. If it is left out, one is chosen and kept in the result.
        estimator: As for `sensitivity`.
        method: As for `simulate`.
        dt: The longest step. If it is left out, it is chosen anew as the parameters move.
        samples: The number of cells behind each mean and variance. Without it, or a column `n`,
            the errors come from the residuals.
        tracked: Whether the same cells were measured at all times. If it is left out, and no
            column `cell` tells, each error is the larger of the two cases.
        signed: The fitted parameters that may change sign although they start positive.
        dtype: "float32" or "float64".
        progress: Whether to show a progress bar. By default, terminals and notebooks get one.
        devices: The JAX devices to use. The default is all.
    """
    names = checked_names(check_model(model), () if wrt is None else wrt)
    coordinates, steps = Coordinates(model, names, signed), whole_number("steps", steps, 1)
    replicas = whole_number("replicas", replicas, 8, MOST_REPLICAS // _FINAL_ENSEMBLES)
    if tracked not in (None, True, False):
        raise JaxtaufeError(f"tracked must be True, False or None, not {tracked!r}.")
    targets = Targets(model, data, samples, tracked)

    def job_at(point: np.ndarray, replicas: int, seed: int | None, plan: Plan | None) -> Job:
        moved = model.with_params(**coordinates.split(coordinates.values(point)))
        settings: Any = {
            "method": plan or method,
            "suits": covered_by(estimator),
            "dtype": dtype,
            "sweep": None,
            "is_quiet": True,
            "record_environment": False,
        }
        return make_job(moved, targets.times, replicas=replicas, seed=seed, dt=dt, **settings)

    point = np.zeros(len(coordinates.labels))
    first = job_at(point, replicas, seed, None)
    seeds = np.random.SeedSequence(first.seed).generate_state(steps + 1, np.uint64).tolist()

    def compare_at(
        number: int, point: np.ndarray, replicas: int, plan: Plan | None
    ) -> tuple[Residuals, Job, Derivatives]:
        try:
            job = job_at(point, replicas, seeds[number], plan)
            derivatives = Derivatives(job, observable, names, estimator, devices=devices)
        except JaxtaufeError as error:
            if not number:
                raise
            reached = assignments(coordinates.split(coordinates.values(point)))
            raise type(error)(
                f"The fit stopped in step {number}, at {reached}. A smaller learning rate may keep "
                f"it in range. {error}"
            ) from None
        return compare(derivatives, targets, names, coordinates.slopes(point)), job, derivatives

    points, losses, weights, plan = [], [], targets.weights(), first.plan
    with precision(first.dtype), progress_bar(f"{model.name}, fit", progress) as add_share:
        observable = trace_observable(targets.observe, model, len(targets.times))
        advance = _stepper(optimizer, steps, coordinates)
        for number in range(steps):
            is_renewal = number in [round(share * steps) for share in _RENEWALS]
            found, job, _ = compare_at(number, point, replicas, None if is_renewal else plan)
            points.append(point)
            losses.append(found.loss(weights))
            point = advance(point, found.gradient(weights), losses[-1])
            if is_renewal:
                weights, plan = targets.weights(found.contributions), job.plan
            add_share(1 / (steps + _FINAL_ENSEMBLES))
        averaged = [*points, point][-max(round(_AVERAGED * steps), 1) :]
        point = np.mean(averaged, axis=0)
        final, job, derivatives = compare_at(steps, point, _FINAL_ENSEMBLES * replicas, None)
        add_share(1)

    covariance, concerns = assess(
        final, targets, weights, len(averaged) * replicas, coordinates.labels
    )
    concerns = [*job.early_warnings, *derivatives.concerns, *concerns]
    for concern in concerns:
        warn(concern)
    slopes, labels = coordinates.slopes(point), coordinates.labels
    covariance = covariance * np.outer(slopes, slopes)
    history = pd.DataFrame(coordinates.values(np.array(points)), columns=labels).rename_axis("step")
    history.insert(0, "loss", losses, allow_duplicates=True)
    table = targets.table[["time", "name", "statistic", "level"]].assign(
        level=targets.table["level"].where(targets.table.statistic == "share"),
        data=targets.values,
        model=targets.values + final.residuals.mean(axis=0),
    )
    return Fit(
        model=job.model,
        values=coordinates.split(coordinates.values(point)),
        stderr=coordinates.split(np.sqrt(np.diag(covariance))),
        covariance=pd.DataFrame(covariance, labels, labels),
        loss=final.loss(weights),
        history=history,
        comparison=table,
        seed=first.seed,
        method=job.method.name,
        warnings=tuple(concerns),
        reason=job.choice and job.choice.reason,
    )


def _stepper(
    optimizer: optax.GradientTransformation | None, steps: int, coordinates: Coordinates
) -> Callable[..., np.ndarray]:
    """A function from a point, its gradient and its loss to the next point."""
    if optimizer is None:
        # A short memory, since the gradients of a far start would slow all later steps.
        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.05), b1=0.7, b2=0.9)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise JaxtaufeError(
            f"optimizer must be one from optax, such as `optax.adam(0.05)`, not {optimizer!r}."
        )

    def named(flat: np.ndarray) -> dict[str, jax.Array]:
        return {name: real(value) for name, value in coordinates.split(flat).items()}

    update = jax.jit(optax.with_extra_args_support(optimizer).update)
    state = optimizer.init(named(np.zeros(len(coordinates.labels))))

    def advance(point: np.ndarray, gradient: np.ndarray, loss: float) -> np.ndarray:
        nonlocal state
        try:
            changes, state = update(named(gradient), state, named(point), value=real(loss))
        except TypeError as error:
            raise JaxtaufeError(
                f"The optimizer needs more than a gradient and a loss ({error}). A line search "
                "cannot work on a noisy loss, so turn it off, as in "
                "`optax.lbfgs(0.1, linesearch=None)`."
            ) from None
        # Beyond this a value overflows, which the next run reports.
        return np.clip(point + coordinates.join(changes), -700, 700)

    return advance
