"""`method="auto"`: the cheapest of the methods' offers that is within the accuracy."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._errors import JaxtaufeError
from ..._methods.registry import METHODS
from ..._model.network import Network
from ..._stepping.method import EventMethod, FixedStepMethod, Method, Offer
from ..._stepping.offers import Outlook
from ..schedule import MOST_STEPS
from .automatic_step import round_down
from .prospects import FAILED, Prospects

# The choice may not depend on the run's replicas, so a wait is shared among this many. Any run
# waits some seconds, which are not counted, or a small model would never leap on a short run.
_TYPICAL_REPLICAS, _UNCOUNTED_SECONDS = 1024, 12.0
# Costs are rough, so a method with steps must be this much cheaper than one without.
_MARGIN = 1.5
# The forecast sees neither noise nor errors that add up, so its step is shortened for users.
_ROUGH_STEP_SHARE = 0.5
_ROOM_FOR_EVENTS = 10
# These report the start as it is given, with no grid and no warning about a step.
_AT_REST = ("gillespie", "lewis", "taufe2")


class Choice(NamedTuple):
    reason: str
    accuracy: float
    step: float
    """What a result reports as its `dt`, if its method takes no steps."""
    expected: float
    """The expected steps or events of one replica."""


def cheapest(
    prospects: Prospects, accuracy: float, suits: Callable[[Method], bool]
) -> tuple[Method, float | None, Choice, tuple[str, ...]]:
    """The method, its step, the record of the choice, and any warning."""
    able = [each for each in METHODS.values() if _accepts(each, prospects)]
    candidates = [each for each in able if suits(each)]
    if not prospects.times[-1]:
        candidates.sort(key=lambda each: (not each.follows_environment, each.name not in _AT_REST))
        for method in candidates[:1]:
            dt = 1.0 if isinstance(method, FixedStepMethod) else None
            return method, dt, Choice("the run has no length", accuracy, 1.0, 0), ()
    outlook = prospects.outlook(accuracy, is_rough=True)
    offers, is_rough = _ranked(candidates, outlook), True
    if isinstance(offers[0].method, FixedStepMethod):
        # Only now is the pilot worth its cost.
        outlook = prospects.outlook(accuracy, is_rough=False)
        offers, is_rough = _ranked(candidates, outlook), False
    best, method = offers[0], offers[0].method
    if best.is_hopeless:
        remedy = f"To run {method.name!r} all the same, give a dt."
        if any(each.follows_environment for each in able):
            remedy = "Use estimator='coupled', which covers the methods that follow it."
        raise JaxtaufeError(f"No method that can make this run is accurate: {best.doubt}. {remedy}")
    if isinstance(method, EventMethod) and math.isfinite(best.expected):
        most = max(method.max_events, _ROOM_FOR_EVENTS * best.expected)
        method = dataclasses.replace(method, max_events=most)  # type: ignore[type-var]
    step = outlook.step_for(2, accuracy) * (_ROUGH_STEP_SHARE if is_rough else 1)
    choice = Choice(_reason(offers), accuracy, best.dt or round_down(step), best.expected)
    warning = f"The result may be biased, and no other method can make this run: {best.doubt}."
    dt = best.dt if isinstance(method, FixedStepMethod) else None
    # Where the trial failed, the run will give its own error, or else is sound.
    return method, dt, choice, (warning,) * (best.doubt not in (None, FAILED))


def _accepts(method: Method, prospects: Prospects) -> bool:
    try:
        method.check(prospects.model)
    except JaxtaufeError:
        return False
    return True


def _ranked(candidates: Sequence[Method], outlook: Outlook) -> list[Offer]:
    offers = [offer for method in candidates if (offer := method.offer(outlook))]
    if not offers:
        raise JaxtaufeError(
            "No method that is chosen by default can make this run. Name one, such as 'taufe2' "
            "or 'gillespie', and its error will say why."
        )

    def rank(offer: Offer) -> tuple[bool, bool, bool, float]:
        # A slow right answer comes before a fast doubtful one.
        is_too_long = isinstance(offer.method, FixedStepMethod) and offer.expected > MOST_STEPS
        return offer.is_hopeless, is_too_long, bool(offer.doubt), _work(offer, outlook.network)

    return sorted(offers, key=rank)


def _work(offer: Offer, network: Network) -> float:
    unit, setup = offer.method.cost(network)
    work = offer.expected * unit + max(setup - _UNCOUNTED_SECONDS, 0) / _TYPICAL_REPLICAS
    return work * (_MARGIN if isinstance(offer.method, FixedStepMethod) else 1)


def _reason(offers: Sequence[Offer]) -> str:
    best, *others = offers
    own = f"{best.method.name} takes about {amount(best.method, best.expected)}"
    if not math.isfinite(best.expected):
        own = f"{best.method.name} takes an unknown number of events"
    # A user compares a leap with an exact method, and not with another leap.
    is_leap = isinstance(best.method, FixedStepMethod)
    rivals = [each for each in others if isinstance(each.method, FixedStepMethod) != is_leap]
    if not rivals:
        return f"{own}, and no other method suits this run"
    rival = min(rivals, key=lambda each: each.expected)
    if rival.doubt and not best.doubt:
        return f"{own}; {rival.doubt}"
    theirs = f"{rival.method.name} would take {amount(rival.method, rival.expected)}"
    are_fewer = not is_leap and rival.expected < best.expected
    return f"{own}; {theirs}{', which cost more' * are_fewer}"


def amount(method: Method, count: float) -> str:
    """As in "2,400 steps"."""
    unit = "steps" if isinstance(method, FixedStepMethod) else "events"
    if not math.isfinite(count):
        return f"countless {unit}"
    rounded = float(f"{count:.2g}")
    text = f"{rounded:,.0f}" if rounded < 1e6 else f"{rounded:.1e}".replace("e+0", "e")
    return f"{text.replace('e+', 'e')} {unit}"
