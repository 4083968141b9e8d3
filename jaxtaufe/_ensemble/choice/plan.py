"""The method and the step of a run, from what the user gave and what was left open."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._arguments import is_traced, positive_number
from ..._errors import JaxtaufeError
from ..._methods.auto import Auto
from ..._methods.gillespie import Gillespie
from ..._methods.registry import resolve_method
from ..._methods.taufe2 import TauFE2
from ..._model.model import Model, in_working_precision
from ..._stepping.leaping import LeapingMethod
from ..._stepping.method import FixedStepMethod, Method
from ..._stepping.paces import FOLLOW_THE_ENVIRONMENT, WORST_LAG_ERROR
from .cheapest import Choice, cheapest
from .prospects import Prospects, prospects_of


class Plan(NamedTuple):
    """Every entry point also takes one as its `method`, and then chooses nothing."""

    method: Method
    dt: float | None
    """The longest step, or None for a method that takes no steps."""
    choice: Choice | None = None
    """How the method was chosen, unless the user named it."""
    warnings: tuple[str, ...] = ()


# For a job that is made only to check its other arguments.
DRAFT = Plan(Gillespie(), None)


def requested_method(model: Model, method: Any, dt: Any) -> Method | Auto | Plan:
    """The user's `method` and `dt`, checked. It is quick, and compiles nothing."""
    if isinstance(method, Plan):
        return method
    method = resolve_method(method)
    if dt is not None:
        method = TauFE2(accuracy=method.accuracy) if isinstance(method, Auto) else method
        method = method.with_step(positive_number("dt", dt))
    if isinstance(method, Method):
        method.check(model)
    return method


def make_plan(
    model: Model,
    method: Any,
    dt: Any,
    times: np.ndarray,
    sweep: Mapping[str, np.ndarray] | None = None,
    suits: Callable[[Method], bool] = lambda method: True,
) -> Plan:
    """Call it in the run's precision. "auto" takes only a method that `suits` the caller."""
    method = requested_method(model, method, dt)
    if isinstance(method, Plan):
        return method
    if not isinstance(method, Auto | FixedStepMethod):
        return Plan(method, None)
    if dt is not None and not isinstance(method, Auto):
        return Plan(method, positive_number("dt", dt))
    if is_traced(model):
        raise JaxtaufeError(
            "A method or a step cannot be chosen while JAX traces the model. Give dt, or the "
            "`method` and `dt` of a run that `simulate` made with typical parameters."
        )
    if not times[-1] and not isinstance(method, Auto):
        return Plan(method, 1.0)
    with jax.core.eval_context():  # The pilot runs now, even if the seed is being traced.
        prospects = prospects_of(in_working_precision(model), sweep or {}, times)
        if isinstance(method, Auto):
            return Plan(*cheapest(prospects, method.accuracy, suits))
        return _with_automatic_step(prospects, method)


def _with_automatic_step(prospects: Prospects, method: FixedStepMethod) -> Plan:
    if not isinstance(method, LeapingMethod):
        seen = prospects.survey.seen
        visited = Model.tree_unflatten(prospects.network, (seen.parameters, seen.counts))
        return Plan(method, method.default_step(visited, seen.t, float(prospects.times[-1])))
    scales = prospects.scales
    if scales.lag_error > WORST_LAG_ERROR and method.keeps_noise:
        raise JaxtaufeError(
            f"The environment is too slow for τFE at any step: its rates take "
            f"{scales.environment:.2g} to average out, and the population changes in "
            f"{scales.population:.2g}. Use {FOLLOW_THE_ENVIRONMENT}."
        )
    dt, warnings = prospects.step(method.order, method.accuracy)
    if scales.limit:
        warnings += (f"The result may be biased: {scales.limit}. Use method 'auto'.",)
    return Plan(method, dt, None, warnings)
