"""The stationary law and the Poisson equation of a finite Markov chain.

Both come from the elimination of Grassmann, Taksar and Heyman (1985), which never subtracts and
so keeps float32 accurate when rates are far apart. States go from last to first. One that has no
way out left is the root of a closed class, and what flows into it goes to a sink. The law is
unique if there is exactly one root.

For the Poisson equation −Q h = f, each state also carries the time and the reward of the
excursions folded into it. Rounding leaves f with a small mean, which a long excursion would
magnify, so each state's reward is centred again, against the states that remain.

`SparseChain` unrolls this into scalars, which is fastest. `DenseChain` does the same on arrays,
and keeps compile time down for large chains.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._jaxpr.arithmetic import safe_reciprocal, safe_sqrt, total
from .._jaxpr.precision import real

Rates = Mapping[tuple[int, int], Array]

_SINK = -1
_MOST_UNROLLED_WORK = 200
# Only a state too rare to matter has longer excursions, and the cap keeps them finite.
_LONGEST_EXCURSION = 1e24


def solve_chain(size: int, rates: Rates) -> "SparseChain | DenseChain":
    """Eliminate the chain whose transition rates are `rates[source, target]`."""
    is_small = size**2 + size * len(rates) / 2 <= _MOST_UNROLLED_WORK
    return (SparseChain if is_small else DenseChain)(size, rates)


def rate_matrix(size: int, rates: Rates) -> Array:
    """The transition rates as [source, target], with a zero diagonal."""
    matrix = real(jnp.zeros((size, size)))
    if not rates:
        return matrix
    sources, targets = zip(*rates, strict=True)
    return matrix.at[sources, targets].set(jnp.stack(list(rates.values())), unique_indices=True)


class SparseChain:
    """A function of the state is a list of scalars."""

    def __init__(self, size: int, rates: Rates) -> None:
        self._size = size
        left = dict(rates)
        self._onward: dict[int, dict[int, Array]] = {}
        self._visits: dict[int, dict[int, Array]] = {}
        self._stay: dict[int, Array] = {}
        is_root = {}
        for k in reversed(range(size)):
            exits = {j: left[k, j] for j in range(_SINK, k) if (k, j) in left}
            leaving = total(exits.values())
            is_root[k], self._stay[k] = real(leaving == 0), safe_reciprocal(leaving)
            onward = {j: rate * self._stay[k] for j, rate in exits.items()}
            onward[_SINK] = onward.get(_SINK, 0) + is_root[k]
            entries = {i: left[i, k] for i in range(k) if (i, k) in left}
            for i, rate in entries.items():
                for j, share in onward.items():
                    if j != i:
                        left[i, j] = left[i, j] + rate * share if (i, j) in left else rate * share
            self._onward[k] = {j: share for j, share in onward.items() if j != _SINK}
            self._visits[k] = {i: rate * self._stay[k] for i, rate in entries.items()}
        self.closed_classes = total(is_root.values())

        law: list[Array] = []
        for k in range(size):
            law.append(total([is_root[k], *(law[i] * w for i, w in self._visits[k].items())]))
            if k == size - 1 or k % 3 == 2:  # Often enough that nothing overflows.
                scale = safe_reciprocal(total(law))
                law = [weight * scale for weight in law]
        self.law = law

        self._flux: dict[tuple[int, int], Array] = {}
        for (i, j), rate in rates.items():
            pair = min(i, j), max(i, j)
            self._flux[pair] = self._flux.get(pair, 0) + law[i] * rate

    def gather(self, values: Sequence[Array]) -> Any:
        return list(values)

    def mean(self, *factors: Any) -> Array:
        """The stationary mean of the product of these functions of the state."""
        terms = self.law
        for factor in factors:
            terms = [term * value for term, value in zip(terms, factor, strict=True)]
        return total(terms)

    def centred(self, values: Any) -> Any:
        mean = self.mean(values)
        return [value - mean for value in values]

    def potential(self, centred: Any) -> Any:
        """A solution h of −Q h = `centred`, up to a constant."""
        law, reward, time = self.law, list(centred), [real(1)] * self._size
        gain = {}
        for k in reversed(range(1, self._size)):
            other_time = jnp.where(law[k] > 0, total(law[i] * time[i] for i in range(k)), 1)
            other_reward = total(law[i] * reward[i] for i in range(k))
            gain[k] = (reward[k] * other_time - time[k] * other_reward) * self._stay[k]
            for i, visits in self._visits[k].items():
                if self._size > 4:
                    visits = jnp.minimum(visits, _LONGEST_EXCURSION / time[k])
                reward[i], time[i] = reward[i] + visits * reward[k], time[i] + visits * time[k]
        # State 0 is the root, or else it only leads to one.
        potential = [reward[0] * self._stay[0]]
        for k in range(1, self._size):
            later = (share * potential[j] for j, share in self._onward[k].items())
            potential.append(total([gain[k], *later]))
        return potential

    def jump_covariance(self, first: Any, second: Any) -> Array:
        """Σ ρ_i Q_ij Δfirst Δsecond over all transitions: for potentials, Δt times Ξ."""
        return total(
            flux * (first[j] - first[i]) * (second[j] - second[i])
            for (i, j), flux in self._flux.items()
        )

    def jump_factor(self, potentials: Sequence[Any]) -> list[dict[int, Array]] | None:
        """A factor of `jump_covariance` with one column per link, if links are the fewer."""
        if len(self._flux) > len(potentials):
            return None
        roots = {pair: safe_sqrt(flux) for pair, flux in self._flux.items()}
        return [
            {r: root * (h[j] - h[i]) for r, h in enumerate(potentials)}
            for (i, j), root in roots.items()
        ]


class DenseChain:
    """A function of the state is an array. The methods are those of `SparseChain`."""

    def __init__(self, size: int, rates: Rates) -> None:
        self._rates = rate_matrix(size, rates)
        self._states = states = jnp.arange(size)

        def eliminate(
            left: tuple[Array, Array], k: Array
        ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
            matrix, to_sink = left
            exits = jnp.where(states < k, matrix[k], 0)
            entries = jnp.where(states < k, matrix[:, k], 0)
            leaving = exits.sum() + to_sink[k]
            is_root, stay = real(leaving == 0), safe_reciprocal(leaving)
            onward = exits * stay
            matrix = matrix + entries[:, None] * onward
            to_sink = to_sink + entries * (to_sink[k] * stay + is_root)
            return (matrix, to_sink), (is_root, stay, onward, entries * stay)

        nothing = real(jnp.zeros(size))
        _, factors = lax.scan(eliminate, (self._rates, nothing), states, reverse=True)
        is_root, self._stay, self._onward, self._visits = factors
        self.closed_classes = is_root.sum()

        def extend(law: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            k, root, visits = row
            law = jnp.where(states == k, root + (law * visits).sum(), law)
            return law * safe_reciprocal(law.sum()), None

        self.law, _ = lax.scan(extend, nothing, (states, is_root, self._visits))

    def gather(self, values: Sequence[Array]) -> Any:
        return jnp.stack(values)

    def mean(self, *factors: Any) -> Array:
        terms = self.law
        for factor in factors:
            terms = terms * factor
        return terms.sum()

    def centred(self, values: Any) -> Any:
        return values - self.mean(values)

    def potential(self, centred: Any) -> Any:
        states = self._states

        def fold(
            carried: tuple[Array, Array], row: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            (reward, time), (k, visits) = carried, row
            others = jnp.where(states < k, self.law, 0)
            other_time = jnp.where(self.law[k] > 0, (others * time).sum(), 1)
            gain = reward[k] * other_time - time[k] * (others * reward).sum()
            visits = jnp.minimum(visits, _LONGEST_EXCURSION / time[k])
            return (reward + visits * reward[k], time + visits * time[k]), gain

        start = centred, jnp.ones_like(centred)
        _, gains = lax.scan(fold, start, (states, self._visits), reverse=True)

        def substitute(potential: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            k, gain, onward = row
            return jnp.where(states == k, gain + (onward * potential).sum(), potential), None

        rows = states, gains * self._stay, self._onward
        return lax.scan(substitute, jnp.zeros_like(centred), rows)[0]

    def jump_covariance(self, first: Any, second: Any) -> Array:
        flux = self.law[:, None] * self._rates
        return (flux * (first - first[:, None]) * (second - second[:, None])).sum()

    def jump_factor(self, potentials: Sequence[Any]) -> None:
        return None
