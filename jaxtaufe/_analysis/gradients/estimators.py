"""The estimators: what each covers, what it warns about, and each replica's estimate.

`sensitivity` and `fit` use them on the host, with NumPy's arrays, and `expectation` under a trace.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from ..._errors import JaxtaufeError, unknown_name
from ..._jaxpr.precision import real
from ..._methods.gillespie import Gillespie
from ..._model.model import Model
from ..._model.network import Network
from ..._stepping.leaping import LeapingMethod
from ..._stepping.method import Method
from .blind_spots import hidden_parameters, rate_thresholds
from .observable import COUNTS, Observable

A = TypeVar("A", Array, np.ndarray)

ESTIMATORS = ("score", "pathwise", "coupled")


class Coverage(NamedTuple):
    """How the derivatives by some names are taken. All but the `carried` get a difference."""

    carried: tuple[str, ...]
    """The parameters whose slopes go through the loop."""
    unseen: dict[str, str]
    """The parameters that the estimator would get wrong, each with the reason."""


class Direction(NamedTuple):
    """One change of all that the observable depends on. What is left out stays the same."""

    parameters: Mapping[str, Array]
    captured: Mapping[int, Array]
    """By position among the values that the observable closes over."""
    surrogates: Array | None
    """[replica, time, surrogate]: what follows from the change of the parameters."""


def covered_by(estimator: object) -> Callable[[Method], bool]:
    """A test of whether `estimator` can differentiate a method."""
    if not isinstance(estimator, str) or estimator not in ESTIMATORS:
        raise unknown_name("estimator", estimator, ESTIMATORS)
    kinds = {"score": (LeapingMethod, Gillespie), "pathwise": (LeapingMethod,)}
    return lambda method: isinstance(method, kinds.get(estimator, Method))


def check_estimator(
    estimator: str, method: Method, network: Network, observable: Observable
) -> None:
    is_covered = covered_by(estimator)(method)
    if estimator == "score" and not is_covered:
        raise JaxtaufeError(
            f"Estimator 'score' covers 'taufe', 'taufe2', 'adiabatic' and 'gillespie', but not "
            f"{method.name!r}. Use estimator='coupled', which covers every method."
        )
    if estimator == "pathwise" and not is_covered:
        other = "score" if isinstance(method, Gillespie) else "coupled"
        raise JaxtaufeError(
            f"Estimator 'pathwise' covers 'taufe', 'taufe2' and 'adiabatic', but not "
            f"{method.name!r}. Use estimator={other!r}."
        )
    if estimator == "pathwise" and COUNTS in observable.in_thresholds:
        raise JaxtaufeError(
            "The observable compares or rounds the counts, so estimator 'pathwise' would miss its "
            "jumps, and give zero for a probability. Use 'score' or 'coupled'."
        )
    for event in network.events if estimator == "pathwise" else ():
        if not {*event.reads, *event.assignments}.isdisjoint(network.species):
            raise JaxtaufeError(
                f"Estimator 'pathwise' cannot follow {event.title}, which reads or sets counts. "
                "Use 'score' or 'coupled'."
            )


def coverage(
    estimator: str, network: Network, observable: Observable, names: Iterable[str]
) -> Coverage:
    """What can be told before a run. A run may show that more is unseen."""
    if estimator == "coupled":
        return Coverage((), {})
    parameters = [name for name in names if name in network.parameter_shapes]
    hidden = hidden_parameters(network, observable)
    return Coverage(
        tuple(name for name in parameters if name not in hidden),
        {name: f"it acts through {place}" for name, place in hidden.items() if name in parameters},
    )


def estimator_concerns(estimator: str, network: Network, covered: Coverage) -> list[str]:
    found = [
        f"Estimator {estimator!r} cannot see all the effect of {name!r}, since {reason}. That "
        "derivative is taken with 'coupled' instead."
        for name, reason in covered.unseen.items()
    ]
    for title, names in rate_thresholds(network) if estimator == "pathwise" else ():
        if covered.carried and (species := [name for name in network.species if name in names]):
            found.append(
                f"The rate of {title} has a threshold in {species[0]!r}. Estimator 'pathwise' "
                "misses any jump there, and may be far off. Use 'score' or 'coupled'."
            )
            break
    return found


def observe_along(
    estimator: str,
    observable: Observable,
    model: Model,
    captured: Sequence[Array],
    horizons: Array | np.ndarray | None,
    counts: Array,
    direction: Direction,
) -> tuple[Array, Array, Array | None]:
    """The observable [replica, entry], its slopes with the draws held fixed, and any scores.

    The scores are [replica, horizon], at the outputs `horizons`.
    """
    changes, captured_changes, surrogates = direction
    offsets = surrogates if estimator == "pathwise" else None

    def of(own: dict[str, Array], outer: dict[int, Array], moved: Array | None) -> Array:
        parameters = list({**model.parameters, **own}.values())
        closure = [outer.get(i, x) for i, x in enumerate(captured)]
        return observable(closure, parameters, counts if moved is None else moved)

    point = (
        {name: real(model.parameters[name]) for name in changes},
        {i: captured[i] for i in captured_changes},
        None if offsets is None else real(counts),
    )
    values, slopes = jax.jvp(of, point, (dict(changes), dict(captured_changes), offsets))
    if surrogates is None or estimator != "score":
        return values, slopes, None
    return values, slopes, surrogates[:, horizons, 0]


def mean_slopes(values: A, slopes: A, scores: A | None) -> A:
    """Each replica's estimate of the slope of the mean. All arrays are [replica, entry]."""
    if scores is None:
        return slopes
    # The ensemble's own mean is the baseline.
    return slopes + covariance_terms(values, scores)


def variance_slopes(values: A, slopes: A, scores: A | None) -> A:
    """Each replica's estimate of the slope of the variance."""
    found = 2 * covariance_terms(values, slopes)
    if scores is None:
        return found
    count, deviations = len(values), _centred(values)
    # Centring costs two degrees of freedom in a product of three factors.
    of_squares = covariance_terms(deviations**2, scores) * count / (count - 2)
    return found + of_squares - 2 * deviations * covariance_terms(values, scores).mean(axis=0)


def covariance_terms(first: A, second: A) -> A:
    """One term for each replica, whose mean is the covariance without bias."""
    return len(first) / (len(first) - 1) * _centred(first) * _centred(second)


def _centred(values: A) -> A:
    return values - values.mean(axis=0)
