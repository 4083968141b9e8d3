"""`expectation`: the mean of an observable, as a pure function that JAX can differentiate."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ..._arguments import PyTree, Times, is_traced, whole_number
from ..._ensemble.choice.plan import make_plan
from ..._ensemble.job import MOST_REPLICAS
from ..._ensemble.loops.dispatch import runner_for
from ..._ensemble.loops.reversible import run_reversibly
from ..._ensemble.loops.runner import Records, by_replica
from ..._ensemble.loops.whole_run import WholeRun, run_to_end
from ..._ensemble.schedule import Schedule, make_schedule, output_times
from ..._errors import JaxtaufeError, warn
from ..._jaxpr.no_derivative import refusing_derivatives
from ..._jaxpr.precision import count_dtype, real
from ..._methods.registry import DEFAULT_METHOD, MethodLike
from ..._model.model import Model, check_model, initial_counts, network_of, parameter_values
from ..._model.network import Network
from ..._stepping.context import State
from ..._stepping.method import EventMethod, FixedStepMethod, Method
from ..simulate.sample_paths import checked_seed_words
from . import blind_spots
from .differences import relative_size, shifted, smooth_initial, stencil
from .estimators import (
    Direction,
    check_estimator,
    coverage,
    covered_by,
    estimator_concerns,
    mean_slopes,
    observe_along,
)
from .forward import ForwardMode, recording, without_events
from .observable import CAPTURED, Observable, trace_observable
from .surrogate import surrogate_of, with_surrogate

# Up to these sizes, carrying each derivative forwards is faster than reverse mode, and fits.
_MOST_CARRIED_ENTRIES, _MOST_CARRIED_RECORDS = 12, 2**25


def expectation(
    model: Model,
    observable: Callable[..., Any],
    times: Times,
    *,
    replicas: int,
    seed: int | Array,
    estimator: str = "score",
    method: MethodLike = DEFAULT_METHOD,
    dt: float | None = None,
) -> Array:
    """The mean of `observable` over replicas, for losses under `jit`, `grad`, `jacfwd` and `vmap`.

    Its derivative is the `estimator`'s estimate of the true one. The model, the seed and whatever
    the observable closes over may be traced; the rest must be concrete. What the estimator cannot
    see gets a coupled difference, as in `sensitivity`. Compiled code cannot raise or warn, so if
    any replica fails the result and its derivatives are NaN, and `simulate` tells why. The
    precision is JAX's own setting.

    Args:
        model: The model. Set traced values with `with_params` or `with_initial`.
        observable: As for `sensitivity`.
        times: Increasing output times, from 0 or later.
        replicas: How many.
        seed: One integer. Give each step of an optimiser a new one.
        estimator: "score", "pathwise" or "coupled".
        method: As for `simulate`.
        dt: The longest step. It must be given if the model is traced.
    """
    model, times = check_model(model), output_times(times)
    replicas = whole_number("replicas", replicas, 2, MOST_REPLICAS)
    method, dt, _, warnings = make_plan(model, method, dt, times, suits=covered_by(estimator))
    for message in warnings:
        warn(message)
    traced = trace_observable(observable, model, len(times))
    check_estimator(estimator, method, network_of(model), traced)
    plan = _Plan(network_of(model), method, estimator, tuple(times), dt, replicas)
    initial = tuple(
        (jnp.rint(count) if jnp.result_type(count).kind == "f" else jnp.asarray(count)).astype(
            count_dtype()
        )
        for count in lax.stop_gradient(initial_counts(model))
    )
    floats = tuple(map(real, parameter_values(model))), smooth_initial(model), traced.captured
    return _mean(plan, traced, floats, initial, checked_seed_words(seed)).reshape(traced.shape)


@dataclass(frozen=True)
class _Plan:
    """All that is static. Compiled code is cached by its value."""

    network: Network
    method: Method
    estimator: str
    times: tuple[float, ...]
    dt: float | None
    replicas: int

    @property
    def schedule(self) -> Schedule:
        return make_schedule(np.array(self.times), self.dt)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _mean(
    plan: _Plan, observable: Observable, floats: PyTree, initial: tuple[Array, ...], seed: Array
) -> Array:
    """`floats` holds the parameters, stand-ins for the `initial` counts, and captured values."""
    model = Model.tree_unflatten(plan.network, (floats[0], initial))
    return _plain_mean(plan, observable, model, floats[2], seed)


@functools.partial(_mean.defjvp, symbolic_zeros=True)
def _mean_and_slope(
    plan: _Plan, observable: Observable, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    floats, initial, seed = primals
    parameters, _, captured = _only_once(floats)
    model = Model.tree_unflatten(plan.network, (parameters, initial))
    changes = _varying([*model.parameters, *model.species], [*tangents[0][0], *tangents[0][1]])
    outer_changes = _varying(range(len(captured)), tangents[0][2])
    _check_captured(observable, outer_changes)
    covered = coverage(plan.estimator, plan.network, observable, changes)
    for concern in estimator_concerns(plan.estimator, plan.network, covered):
        warn(concern)
    seen = {name: changes[name] for name in covered.carried}

    counts, failed, along = _linearized_paths(plan, model, covered.carried, seed)
    edges = blind_spots.edges(model, plan.method, np.array(plan.times), counts)
    sides = dict(zip(model.parameters, edges.sides, strict=True))
    unseen = {name: jnp.ones(jnp.shape(change), bool) for name, change in changes.items()}
    for name, undefined in zip(model.parameters, edges.undefined, strict=True):
        if name in seen:
            undefined |= edges.undefined_in_counts & (plan.estimator == "pathwise")
            unseen[name] = undefined | (sides[name] != 0)
            seen[name] = jnp.where(unseen[name], 0, seen[name])

    direction = Direction(seen, outer_changes, along(seen, unseen))
    horizons = observable.horizons if seen else None
    values, slopes, scores = observe_along(
        plan.estimator, observable, model, captured, horizons, counts, direction
    )
    mean, slope = values.mean(axis=0), mean_slopes(values, slopes, scores).mean(axis=0)
    if changes:
        at_shift = functools.partial(_plain_mean, plan, observable, captured=captured, seed=seed)
        slope += _differences(model, at_shift, mean, unseen, sides, changes)
    soundness = jnp.where(failed.any(), jnp.nan, real(1))
    return mean * soundness, slope * soundness


def _plain_mean(
    plan: _Plan, observable: Observable, model: Model, captured: Sequence[Array], seed: Array
) -> Array:
    records, failed, _ = _run(plan, None, model, seed)
    values = observable(captured, parameter_values(model), _counts(plan, records))
    return jnp.where(failed.any(), jnp.nan, values.mean(axis=0))


def _counts(plan: _Plan, records: Sequence[Array]) -> Array:
    return by_replica(records[: len(plan.network.species)])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(plan: _Plan, forward: ForwardMode | None, model: Model, seed: Array) -> WholeRun:
    runner = runner_for(forward or plan.method, len(plan.times), record_environment=False)
    if forward:
        runner, model = recording(runner), without_events(model)
    return run_to_end(runner, model, plan.schedule, seed, plan.replicas)._replace(tallies={})


def _linearized_paths(
    plan: _Plan, model: Model, wrt: tuple[str, ...], seed: Array
) -> tuple[Array, Array, Callable[..., Array | None]]:
    """The counts, who failed, and a linear map from changes of `wrt` to those of the surrogates.

    The map's second argument marks the entries to leave out, whose slopes may be undefined.
    """
    if not wrt:
        records, failed, _ = _run(plan, None, model, seed)
        return _counts(plan, records), failed, lambda *_: None
    own = {name: model.parameters[name] for name in wrt}
    forward = ForwardMode.of(plan.method, plan.estimator, plan.network, wrt)
    is_small = (
        sum(map(jnp.size, own.values())) <= _MOST_CARRIED_ENTRIES
        and forward.width * len(plan.times) * plan.replicas <= _MOST_CARRIED_RECORDS
    )
    # Reverse mode cannot go through a loop whose length is random.
    if is_small or isinstance(plan.method, EventMethod) or plan.network.events:
        records, failed, _ = _run(plan, forward, model, seed)
        counts, slopes = forward.read(records)

        def carried(changes: dict[str, Array], unseen: dict[str, Array]) -> Array:
            by, left_out = (_flat([each[name] for name in wrt]) for each in (changes, unseen))
            return (jnp.where(left_out, 0, slopes) * by).sum(-1)

        return counts, failed, carried
    _, along, (counts, failed) = jax.linearize(
        lambda own: _reversible_paths(plan, model, own, seed), own, has_aux=True
    )
    return counts, failed, lambda by, _: along(by)


@functools.partial(jax.jit, static_argnums=0)
def _reversible_paths(
    plan: _Plan, model: Model, own: dict[str, Array], seed: Array
) -> tuple[Array, tuple[Array, Array]]:
    """The surrogates [replica, time, surrogate], then the counts and who failed."""
    leaves = tuple({**model.parameters, **own}.values()), initial_counts(model)
    model = Model.tree_unflatten(plan.network, leaves)
    assert isinstance(plan.method, FixedStepMethod)

    def observe(state: State) -> Records:
        return *state.counts, *surrogate_of(model, state)

    method = with_surrogate(plan.method, plan.estimator)
    records, failed, _ = run_reversibly(method, observe, model, plan.schedule, seed, plan.replicas)
    return by_replica(records[len(model.species) :]), (_counts(plan, records), failed)


def _differences(
    model: Model,
    mean_of: Callable[[Model], Array],
    mean: Array,
    wanted: dict[str, Array],
    sides: dict[str, Array],
    changes: dict[str, Array],
) -> Array:
    """The change of the mean through the `wanted` entries, by two more runs for each."""
    values = {**model.parameters, **model.initial}
    found = [
        stencil(x, sides.get(name, 0), relative_size(x), is_count=name in model.species)
        for name, x in ((name, values[name]) for name in wanted)
    ]
    offsets, weights = (
        jnp.concatenate([each.reshape(2, -1) for each in field], axis=1)
        for field in zip(*found, strict=True)
    )
    nothing, unravel = ravel_pytree([real(jnp.zeros_like(each)) for each in wanted.values()])
    is_wanted = _flat(list(wanted.values()))
    (queue,) = jnp.nonzero(is_wanted, size=len(is_wanted))

    def add_run(number: int | Array, slopes: Array) -> Array:
        entry, side = queue[number // 2], number % 2
        amounts = dict(
            zip(wanted, unravel(nothing.at[entry].set(offsets[side, entry])), strict=True)
        )
        change = mean_of(shifted(model, amounts)) - mean
        return slopes.at[entry].add(weights[side, entry] * change)

    slopes, runs = real(jnp.zeros((len(is_wanted), len(mean)))), 2 * is_wanted.sum()
    if is_traced(runs):
        slopes = lax.fori_loop(0, runs, add_run, slopes)
    else:  # Usually there are none, and then nothing more is compiled.
        for number in range(runs):
            slopes = add_run(number, slopes)
    return (_flat([changes[name] for name in wanted])[:, None] * slopes).sum(axis=0)


def _flat(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(each) for each in arrays])


def _varying(names: Any, tangents: Sequence[Any]) -> dict[Any, Array]:
    pairs = zip(names, tangents, strict=True)
    return {name: each for name, each in pairs if not isinstance(each, SymbolicZero)}


def _check_captured(observable: Observable, outer_changes: dict[int, Array]) -> None:
    if any((CAPTURED, position) in observable.in_thresholds for position in outer_changes):
        raise JaxtaufeError(
            "The observable compares the counts with a value that is being differentiated, and "
            "that derivative would be a silent zero. Make the value a parameter of the model and "
            "read it from the observable's second argument, or smooth the step with a sigmoid."
        )


_only_once = refusing_derivatives(
    "`expectation` gives first derivatives only. For a curvature, take differences of its "
    "gradients, or use the product of its Jacobian with itself."
)
