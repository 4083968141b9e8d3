"""Notice when a leap passes a trigger that reads the counts, so that the run can warn."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jax import Array

from .._jaxpr.intervals import NoRuleError, bounds
from .._jaxpr.precision import real
from .._model.model import Model, network_of
from .._model.network import Network
from .context import Context
from .events import EventState, triggers

# A trigger is seen half a step late on average, so this share of steps lengthens its cycle by 2%.
_OFTEN_TRIGGERED = 0.04
# An overshoot is mostly one reaction, so this share of them moves no mean by the accuracy.
_OFTEN_OVERSHOT = 0.04
_REMEDY = "Use a smaller dt, or an exact method such as 'gillespie'."


def tally_triggers(
    model: Model, before: EventState, counts: Sequence[Array], context: Context
) -> None:
    """For a leap from `before` to `counts`. Only the counts move, so that no alarm is counted."""
    by_counts = [i for i, event in enumerate(network_of(model).events) if event.watches_counts]
    if not by_counts:
        return
    was, now = triggers(model, before), triggers(model, before._replace(counts=tuple(counts)))
    sooner = _could_have_held(model, before, counts)

    def any_of(flags: Sequence[Array]) -> Array:
        return jnp.stack([flags[i] & ~was[i] for i in by_counts]).any()

    context.tally("triggered_steps", any_of(now))
    context.tally("overshot_triggers", any_of([a & b for a, b in zip(sooner, now, strict=True)]))
    context.tally("skipped_triggers", any_of([a & ~b for a, b in zip(sooner, now, strict=True)]))


def trigger_concerns(tallies: Mapping[str, float]) -> list[str]:
    fired = tallies.get("triggered_steps", 0)
    if skipped := tallies.get("skipped_triggers", 0):
        return [
            f"The counts leapt over the trigger of an event {skipped:.0f} times, and it did not "
            f"fire. The result is biased. {_REMEDY}"
        ]
    if (share := fired / max(tallies.get("steps", 0), 1)) > _OFTEN_TRIGGERED:
        return [
            f"The counts triggered an event in {share:.0%} of steps. A trigger is only looked "
            f"at after each step, so these events came noticeably late. {_REMEDY}"
        ]
    if (share := tallies.get("overshot_triggers", 0) / max(fired, 1)) > _OFTEN_OVERSHOT:
        return [
            f"The counts had gone beyond the trigger in {share:.0%} of the events that they "
            f"triggered, since it is only looked at after each step. The result is biased. "
            f"{_REMEDY}"
        ]
    return []


def _could_have_held(model: Model, before: EventState, counts: Sequence[Array]) -> list[Array]:
    """Whether each trigger holds somewhere on the way to `counts`, short of the last reaction."""
    moves = []
    for start, end, size in zip(
        before.counts, counts, _largest_changes(network_of(model)), strict=True
    ):
        moves.append(real(end - start - jnp.clip(end - start, -size, size)))

    def on_the_way(share: Array) -> Sequence[Array]:
        pairs = zip(before.counts, moves, strict=True)
        between = tuple(real(start) + jnp.round(share * move) for start, move in pairs)
        return triggers(model, before._replace(counts=between))

    try:
        return [each.high for each in bounds(on_the_way, real(0), real(1))]
    except NoRuleError:
        return [a | b for a, b in zip(on_the_way(real(0.5)), on_the_way(real(1)), strict=True)]


def _largest_changes(network: Network) -> list[int]:
    largest = dict.fromkeys(network.species, 0)
    for channel in network.channels:
        for name, step in channel.change.items():
            largest[name] = max(largest[name], abs(step))
    return list(largest.values())
