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
    candidates = [each for each in METHODS.values() if suits(each) and _accepts(each, prospects)]
    outlook = prospects.outlook(accuracy, is_rough=True)
    offers, is_rough = _ranked(candidates, outlook), True
    if isinstance(offers[0].method, FixedStepMethod):
        # Only now is the pilot worth its cost.
        outlook = prospects.outlook(accuracy, is_rough=False)
        offers, is_rough = _ranked(candidates, outlook), False
    best, method = offers[0], offers[0].method
    if best.is_hopeless:
        raise JaxtaufeError(
            f"No method that can run this model here is accurate: {best.doubt}. To run "
            f"{method.name!r} all the same, give a dt."
        )
    if isinstance(method, EventMethod) and math.isfinite(best.expected):
        most = max(method.max_events, _ROOM_FOR_EVENTS * best.expected)
        method = dataclasses.replace(method, max_events=most)  # type: ignore[type-var]
    step = outlook.step_for(2, accuracy) * (_ROUGH_STEP_SHARE if is_rough else 1)
    choice = Choice(_reason(offers), accuracy, round_down(best.dt or step), best.expected)
    warning = f"The result may be biased, and no other method can make this run: {best.doubt}."
    # Where the trial failed, the run will give its own error, or else is sound.
    dt = best.dt if isinstance(method, FixedStepMethod) else None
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

    def rank(offer: Offer) -> tuple[bool, int, bool, float]:
        work = _work(offer, outlook.network)
        return offer.is_hopeless, _excess(offer), bool(offer.doubt), work

    return sorted(offers, key=rank)


def _excess(offer: Offer) -> int:
    """0 within the method's limit, 1 beyond a limit that can be raised, and else 2."""
    if isinstance(offer.method, EventMethod):
        return int(offer.expected > offer.method.max_events)
    return 2 * (offer.expected > MOST_STEPS)


def _work(offer: Offer, network: Network) -> float:
    unit, setup = offer.method.cost(network)
    work = offer.expected * unit + max(setup - _UNCOUNTED_SECONDS, 0) / _TYPICAL_REPLICAS
    return work * (_MARGIN if isinstance(offer.method, FixedStepMethod) else 1)


def _reason(offers: Sequence[Offer]) -> str:
    best, *others = offers
    own = f"{best.method.name} takes about {amount(best.method, best.expected)}"
    # A user compares a leap with an exact method, and not with another leap.
    is_leap = isinstance(best.method, FixedStepMethod)
    rivals = [each for each in others if isinstance(each.method, FixedStepMethod) != is_leap]
    if not rivals:
        return f"{own}, and no other method suits this run"
    rival = min(rivals, key=lambda each: each.expected)
    if rival.doubt and not best.doubt:
        return f"{own}; {rival.doubt}"
    theirs = f"{rival.method.name} would take {amount(rival.method, rival.expected)}"
    return f"{own}; {theirs}" + (
        "" if is_leap else ", which cost more" * (rival.expected < best.expected)
    )


def amount(method: Method, count: float) -> str:
    """As in "2,400 steps"."""
    unit = "steps" if isinstance(method, FixedStepMethod) else "events"
    if not math.isfinite(count):
        return f"countless {unit}"
    rounded = float(f"{count:.2g}")
    text = f"{rounded:,.0f}" if rounded < 1e6 else f"{rounded:.1e}".replace("e+0", "e")
    return f"{text.replace('e+', 'e')} {unit}"
