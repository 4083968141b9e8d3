"""The method of a first passage, which "auto" chooses with the condition in mind."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._ensemble.choice.plan import Plan, make_plan
from ..._ensemble.choice.prospects import prospects_of
from ..._ensemble.condition import Condition
from ..._ensemble.job import Job
from ..._jaxpr.precision import count_dtype
from ..._methods.auto import Auto
from ..._model.model import in_working_precision, network_of
from ..._stepping.following import is_followable
from ..._stepping.method import FixedStepMethod, Method

_SCANNED_COUNTS = 2**18
# A leap moves a count by up to this share of it.
_LEAP_SHARE = 0.3


def plan_passage(
    draft: Job,
    method: Method | Auto | Plan,
    dt: float | None,
    condition: Condition,
    *,
    leaps: bool = True,
) -> Plan:
    """The run is judged up to where the rate equations arrive, since it may explode later."""
    model, times = draft.model, draft.schedule.times
    if isinstance(method, Auto):
        seen = prospects_of(in_working_precision(model), draft.sweep, times).forecast.survey.seen
        counts, t = np.stack(seen.counts).astype(count_dtype()), seen.t.max(axis=1)
        holds = jax.jit(jax.vmap(jax.vmap(condition)))(list(counts))
        late = t[np.asarray(holds).all(axis=1) & (t > 0)]
        times = late[:1] if late.size else times
        leaps = leaps and not (condition.tests_equality or _is_narrow(condition, counts[..., 0]))
    # Only averaging can take a `CustomEnvironment`.
    is_exact = not leaps and is_followable(network_of(model))

    def suits(method: Method) -> bool:
        return not (is_exact and isinstance(method, FixedStepMethod))

    return make_plan(model, method, dt, times, draft.sweep, suits)


def with_shorter_step(
    draft: Job, method: Method | Auto, condition: Condition, plan: Plan, step: float
) -> Plan:
    """`plan` at this `step`, unless "auto" now finds it cheaper to go from event to event."""
    assert plan.dt is not None
    shorter = plan._replace(dt=step)
    if plan.choice is None or step == plan.dt:
        return shorter
    network = network_of(draft.model)
    exact = plan_passage(draft, method, None, condition, leaps=False)
    assert exact.choice is not None
    leaping = plan.choice.expected * plan.dt / step * plan.method.cost(network).unit
    if exact.dt is not None or leaping < exact.choice.expected * exact.method.cost(network).unit:
        reason = f"{plan.choice.reason}; its step is shortened to time the arrivals"
        return shorter._replace(choice=plan.choice._replace(reason=reason))
    reason = "replicas arrive so soon that leaps would cost more"
    return exact._replace(choice=exact.choice._replace(reason=reason, step=step))


def _is_narrow(condition: Condition, path: np.ndarray) -> bool:
    """Whether it holds on a band that a leap could cross. `path` is [species, point]."""

    @jax.jit
    def along(state: np.ndarray, species: int, counts: np.ndarray) -> jax.Array:
        moved = [jnp.where(species == i, counts, count) for i, count in enumerate(state)]
        return jax.vmap(condition)(moved)

    for species, own in enumerate(path):
        reach = min(2 * int(own.max()), np.iinfo(path.dtype).max)
        counts = np.linspace(0, max(reach, _SCANNED_COUNTS - 1), _SCANNED_COUNTS).astype(path.dtype)
        for state in path.T[[0, -1]]:
            holds = np.asarray(along(state, species, counts))
            edges = counts[np.flatnonzero(holds[1:] != holds[:-1])][int(holds[0]) :]
            starts, ends = edges[:-1:2], edges[1::2]
            if (ends - starts <= _LEAP_SHARE * ends + 1).any():
                return True
    return False
