"""Cut back the events of a leap that would take more molecules than there are.

Only whole events are dropped, so conserved totals stay exact. What a leap makes counts towards
what it may take. Reactions that compete for a species share it in proportion to their draws.
"""

import functools
import operator
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jaxpr.arithmetic import total
from .._jaxpr.branching import rarely
from .._jaxpr.precision import real
from .._jaxpr.rows import MANY, on_rows, weighted_sums
from .._model.reaction import Channel
from .._random.draws import Draws
from .rationing_table import ServingOrder, settle_rows, within_share

Counts = Mapping[str, Array]
# For each species, how many molecules of it each reaction changes.
Steps = Mapping[str, Mapping[int, int]]


class Ledger:
    """Which reactions make and take each species, worked out while tracing."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._changes = [channel.change for channel in channels]
        # 2 A -> A takes one A, but cannot take the last one.
        self._kept = [channel.products for channel in channels]
        self.makers: dict[str, dict[int, int]] = {}
        self.takers: dict[str, dict[int, int]] = {}
        for r, change in enumerate(self._changes):
            for species, step in change.items():
                (self.makers if step > 0 else self.takers).setdefault(species, {})[r] = abs(step)
        self._net: dict[str, dict[int, int]] = {}
        for r, change in enumerate(self._changes):
            for species, step in change.items():
                self._net.setdefault(species, {})[r] = step
        self._order = self._makers_first()
        self._position = {r: position for position, r in enumerate(self._order)}
        self._has_cycle = any(
            self._position[maker] > self._position[taker]
            for species, takers in self.takers.items()
            for taker in takers
            for maker in self.makers.get(species, ())
        )
        self._rivals = sorted(
            {r for takers in self.takers.values() if len(takers) > 1 for r in takers}
        )

    def after(self, counts: Counts, fired: Sequence[Array]) -> dict[str, Array]:
        return _plus(counts, fired, self._net)

    def supplies(self, counts: Counts, fired: Sequence[Array]) -> dict[str, Array]:
        """Each count plus all that the leap makes, as a float so that it cannot wrap."""
        return _plus({k: real(n) for k, n in counts.items()}, list(map(real, fired)), self.makers)

    def ration(
        self, counts: Counts, fired: list[Array], draws: Draws, supplies: Counts | None = None
    ) -> list[Array]:
        """`fired`, less the events that would overdraw a species."""
        demands = weighted_sums(list(map(real, fired)), list(self.takers.values()))
        risks = self._risks(supplies or self.supplies(counts, fired), demands)
        if len(fired) >= MANY and risks:
            stocks, key = [counts[species] for species in self.takers], (draws.word(), draws.word())
            settle_all = functools.partial(settle_rows, self._serving_order())
            return on_rows(settle_all, fired, stocks, demands, risks, *key)[0]
        if not self._rivals and not self._has_cycle:
            return self._serve(counts, fired, {}, on_credit=False)
        lots = {r: draws.uniform() for r in self._rivals}

        def settle() -> list[Array]:
            in_turn = self._serve(counts, fired, lots, on_credit=False)
            if not self._has_cycle:
                return in_turn
            # In a cycle no order puts every maker first. Counting on all that was drawn cuts the
            # least, and stands unless a cut removed molecules that were counted on.
            on_credit = self._serve(counts, fired, lots, on_credit=True)
            is_solvent = jnp.asarray(True)
            for count in self.after(counts, on_credit).values():
                is_solvent &= count >= 0
            return [jnp.where(is_solvent, a, b) for a, b in zip(on_credit, in_turn, strict=True)]

        return rarely(functools.reduce(operator.or_, risks), settle, fired)

    def _risks(self, supplies: Counts, demands: Sequence[Array]) -> list[Array]:
        """For each species that is taken, whether the leap may overdraw it."""
        risks = []
        for (species, takers), demand in zip(self.takers.items(), demands, strict=True):
            kept = max(self._kept[r].get(species, 0) for r in takers)
            supply = jnp.maximum(supplies[species] - kept, 0)
            # Beyond 2**24 the floats are rounded, so the exact integer code decides.
            risks.append(demand > jnp.minimum(supply, 2.0**24 - 1))
        return risks

    def _serve(
        self, counts: Counts, fired: Sequence[Array], lots: Mapping[int, Array], *, on_credit: bool
    ) -> list[Array]:
        """Serve the reactions in turn, from a stock that `on_credit` starts with all products."""
        stock, served = dict(counts), list(fired)
        if on_credit:
            for species, makers in self.makers.items():
                stock[species] += total(step * fired[r] for r, step in makers.items())
        for r in self._order:
            for species, step in self._changes[r].items():
                if step < 0:
                    most = self._allowance(r, species, stock[species], fired, lots)
                    served[r] = jnp.minimum(served[r], most)
            for species, step in self._changes[r].items():
                if step < 0 or not on_credit:
                    stock[species] = stock[species] + step * served[r]
        return served

    def _allowance(
        self, r: int, species: str, stock: Array, fired: Sequence[Array], lots: Mapping[int, Array]
    ) -> Array:
        """The most events of reaction `r` that the stock of one species allows."""
        takers, kept = self.takers[species], self._kept[r].get(species, 0)
        room = jnp.maximum(stock - kept, 0) if kept else stock
        most = room if takers[r] == 1 else lax.div(room, jnp.asarray(takers[r], room.dtype))
        waiting = [s for s in takers if self._position[s] >= self._position[r]]
        if len(waiting) == 1:
            return most
        demand = total(takers[s] * real(fired[s]) for s in waiting)
        return within_share(most, fired[r], stock, demand, lots[r])

    def _serving_order(self) -> ServingOrder:
        rows = {species: row for row, species in enumerate(self.takers)}
        last = {k: max(takers, key=self._position.__getitem__) for k, takers in self.takers.items()}
        entries = [
            [
                (r, rows[species], step, self._kept[r].get(species, 0), r != last[species])
                for species, step in self._changes[r].items()
                if species in rows
            ]
            for r in self._order
        ]
        width = max(map(len, entries))
        padded = [
            each + [(each[0][0], 0, 0, 0, 0)] * (width - len(each)) for each in entries if each
        ]
        return ServingOrder(*np.moveaxis(np.array(padded, np.int32), -1, 0))

    def _makers_first(self) -> list[int]:
        """The reactions, with each species' makers before its takers wherever no cycle forbids."""
        order: list[int] = []
        seen: set[int] = set()
        stack = [(r, False) for r in reversed(range(len(self._changes)))]
        while stack:
            r, is_ready = stack.pop()
            if is_ready:
                order.append(r)
            elif r not in seen:
                seen.add(r)
                stack.append((r, True))
                for species, step in self._changes[r].items():
                    if step < 0:
                        stack += [(maker, False) for maker in self.makers.get(species, ())]
        return order


def _plus(counts: Counts, events: Sequence[Array], steps: Steps) -> dict[str, Array]:
    changes = zip(steps, weighted_sums(events, list(steps.values())), strict=True)
    return {**counts, **{species: counts[species] + change for species, change in changes}}
