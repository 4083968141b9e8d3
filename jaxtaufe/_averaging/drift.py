"""The correction of order 1/λ to the mean rates.

It is δR_r = Σ_s E[R_s · (h_r(n + ν_s) − h_r(n))] + E[∂h_r/∂t], where h_r solves −Q h = R_r − R*_r
and has mean zero. The differences are taken as they stand, since a derivative would miss a
threshold, and the first molecule of a species.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._environments.custom import Supplied
from .._environments.ornstein_uhlenbeck import NUDGE, Gaussian
from .._errors import JaxtaufeError
from .._jaxpr.arithmetic import contract, total
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real, real_dtype
from .._model.formula import TIME, Values
from .._model.network import Network
from .correlation import Correlation, ModalCorrelation
from .expansion import (
    HERE,
    MEAN,
    Expansion,
    Place,
    Series,
    add_to,
    coefficient_array,
    expand,
    subsets,
)
from .joint import JointChain
from .noise import Entries
from .quadrature import Item
from .structure import noise_structure

# The reactions that take each reader to each place.
Moves = dict[int, dict[Place, list[int]]]


def rate_drifts(network: Network, values: Values, means: Sequence[Array]) -> dict[int, Array]:
    """The correction to each mean rate that has one."""
    drifts: dict[int, Array] = {}
    plan, values = noise_structure(network), {**values, NUDGE: 1}
    changes = [channel.change for channel in network.channels]
    changers: dict[str, list[int]] = {}
    for s, change in enumerate(changes):
        for species in change:
            changers.setdefault(species, []).append(s)

    for members in plan.clusters:
        moves: Moves = {r: _moves(network, r, changes, changers) for r in members}
        processes = {plan.processes[name] for r in members for name in plan.readers[r].names}
        if not any(moves.values()) and not any(each.reads & plan.varying for each in processes):
            continue
        wanted = {HERE: members}
        for r in members:
            for place in moves[r]:
                wanted.setdefault(place, []).append(r)
        strides = {place: _stride(values, place) for place in wanted if place}
        places = {HERE: values} | {
            place: {**values, **{name: values[name] + step * stride for name, step in place}}
            for place, stride in strides.items()
        }
        use = functools.partial(_drifts, moves, strides, means)
        drifts |= expand(network, wanted, places, Checks(), use)
    return drifts


def _moves(
    network: Network, r: int, changes: list[dict[str, int]], changers: dict[str, list[int]]
) -> dict[Place, list[int]]:
    plan = noise_structure(network)
    names = plan.readers[r].names
    steering = frozenset().union(*(plan.processes[name].reads for name in names))
    felt = steering | network.channels[r].reads
    moves: dict[Place, list[int]] = {}
    for s in sorted({s for species in felt for s in changers.get(species, ())}):
        # Otherwise R_s is a constant, and multiplies a function with mean zero.
        is_correlated = not network.channels[s].formula.reads.isdisjoint(names)
        if is_correlated or not steering.isdisjoint(changes[s]):
            place = tuple(sorted(item for item in changes[s].items() if item[0] in felt))
            moves.setdefault(place, []).append(s)
    return moves


def _stride(values: Values, place: Place) -> Array:
    """How many events a difference spans: one, but more where rounding would swamp that."""
    room = functools.reduce(jnp.minimum, (values[name] / abs(step) for name, step in place))
    stride = jnp.maximum(
        jnp.floor(room * (2.0**-10 if real_dtype().itemsize == 4 else 2.0**-24)), 1
    )
    for name, step in place:
        stride = jnp.where(values[name] + step < 0, 0, stride) if step < 0 else stride
    return lax.stop_gradient(stride)


def _drifts(
    moves: Moves, strides: dict[Place, Array], means: Sequence[Array], expansion: Expansion
) -> dict[int, Array]:
    drifts = {}
    for r, places in moves.items():
        response, terms = _Response(expansion, r), []
        for place, causes in places.items():
            term = response.to_move(response.flow(causes, means), place)
            # A rate may be undefined at counts that no reaction can reach.
            terms.append(jnp.where(jnp.isfinite(term), term, 0) / jnp.maximum(strides[place], 1))
        terms += [*response.to_time(), *response.as_supplied()]
        if terms:
            drifts[r] = total(terms)
    return drifts


class _Response:
    """The terms of one reaction's drift."""

    def __init__(self, expansion: Expansion, r: int) -> None:
        self._expansion, self._r = expansion, r
        self._reader, self._here = expansion.plan.readers[r], expansion.places[HERE]
        self._continuous = [expansion.plan.processes[name] for name in self._reader.continuous]
        self._chain = expansion.chain(self._reader.discrete)
        self._potential = functools.cache(self._solve)

    def flow(self, causes: Sequence[int], means: Sequence[Array]) -> Series:
        """The total rate of `causes`, averaged over the discrete environments not read here."""
        expansion, names = self._expansion, self._reader.discrete
        flow: Series = {states: {} for states in self._chain.states}
        for s in causes:
            other = expansion.plan.readers.get(s)
            series: Series = {(): {MEAN: means[s]}}
            shared = []
            if other and not set(other.names).isdisjoint(self._reader.names):
                series = expansion.marginal(expansion.series[s, HERE], other.discrete, names)
                shared = [axis for axis, name in enumerate(names) if name in other.discrete]
            for states, terms in flow.items():
                add_to(terms, series[tuple(states[axis] for axis in shared)])
        return flow

    def to_move(self, flow: Series, place: Place) -> Array:
        """E[flow · (h at `place` − h here)]."""
        expansion, chain, terms = self._expansion, self._chain, []
        if self._reader.discrete:
            speed = chain.gather({states: x[MEAN] for states, x in flow.items()})
            change = jax.tree.map(jnp.subtract, self._potential(place), self._potential(HERE))
            terms.append(chain.solved.mean(speed, change))
        series = expansion.series[self._r, HERE]
        for names in subsets(self._reader.continuous):
            if names and expansion.items_on(flow, names) and expansion.items_on(series, names):
                pair = functools.partial(self._pair, flow, expansion.correlation(names))
                terms.append(pair(place) - pair(HERE))
        for process in self._gaussians({species for species, _ in place}):
            old, new = (process.law(expansion.places[each]) for each in (HERE, place))
            terms.append(self._lag(flow, process, new.centre - old.centre, new.width - old.width))
        return total(terms)

    def to_time(self) -> list[Array]:
        """E[∂h/∂t], which is not zero where an environment lags behind its changing law."""

        def slope(function: Any) -> Any:
            at = self._here
            return jax.jvp(lambda t: function({**at, TIME: t}), (at[TIME],), (real(1),))[1]

        terms, chain = [], self._chain
        discrete: list[Any] = [self._expansion.plan.processes[n] for n in self._reader.discrete]
        if any(TIME in each.reads for each in discrete):
            sizes = [len(each.labels) for each in discrete]
            change = slope(
                lambda at: JointChain(sizes, [x.transition_rates(at) for x in discrete]).law
            )
            terms.append(-total(a * h for a, h in zip(change, self._potential(HERE), strict=True)))
        for process in self._gaussians({TIME}):
            clock: Series = {states: {MEAN: real(1)} for states in chain.states}
            terms.append(self._lag(clock, process, *slope(process.law)[:2]))
        return terms

    def as_supplied(self) -> list[Array]:
        """The drift that the user gave, for moments that depend on the counts or the time."""
        return [
            coefficient * process.mean_drift(self._here, item.atom)
            for process in self._continuous
            if isinstance(process, Supplied) and process.reads & self._expansion.plan.varying
            for item, coefficient in self._expansion.series[self._r, HERE][()].items()
            if isinstance(item, Item)
        ]

    def _solve(self, place: Place) -> Any:
        series = self._expansion.series[self._r, place]
        chain = self._expansion.chain(self._reader.discrete, place)
        return chain.potential({states: terms[MEAN] for states, terms in series.items()})

    def _pair(self, flow: Series, correlation: Correlation, place: Place) -> Array:
        """E[flow · h at `place`], for the parts of both that `correlation` covers."""
        expansion, names = self._expansion, self._reader.discrete
        series, values = expansion.series[self._r, place], expansion.places[place]
        if not names:
            left, right = (
                _sparse(flow[()], correlation.rows),
                _sparse(series[()], correlation.columns),
            )
            return Entries(correlation.integral(values)).form(left, right)
        assert isinstance(correlation, ModalCorrelation)
        moved = expansion.chain(names, place)
        if len(names) == 1 and len(moved.states) == 2:
            return self._pair_of_two_states(flow, correlation, place, moved)
        decays, weights = correlation.binned(values)
        joint = contract("mij,mab->iajb", moved.resolvents(decays), weights)
        law = jnp.asarray(self._chain.solved.law)
        speeds = law[:, None] * coefficient_array(flow, self._chain, correlation.rows)
        rates = coefficient_array(series, self._chain, correlation.columns)
        return contract("ia,ia", speeds, contract("iajb,jb->ia", joint, rates))

    def _pair_of_two_states(
        self, flow: Series, spectrum: ModalCorrelation, place: Place, moved: JointChain
    ) -> Array:
        """A rate's mean over both states decays with its mode alone, and its contrast faster."""
        series, values = self._expansion.series[self._r, place], self._expansion.places[place]
        (off, on), (new_off, new_on) = self._chain.law, moved.law

        def form(matrix: Array, left: tuple[Any, Any], right: tuple[Any, Any]) -> Array:
            speeds, rates = (
                _blend(flow, left, spectrum.rows),
                _blend(series, right, spectrum.columns),
            )
            return Entries(matrix).form(speeds, rates)

        slow = form(spectrum.integral(values), (off, on), (new_off, new_on))
        faster = spectrum.mix(values, lambda rates: 1 / (rates + moved.decay))
        return slow + form(faster, (-off * new_on, on * new_off), (-1, 1))

    def _gaussians(self, moved: set[str]) -> list[Gaussian]:
        """The environments read here whose mean or width depends on any of `moved`."""
        return [x for x in self._continuous if isinstance(x, Gaussian) and x.shaped_by & moved]

    def _lag(self, flow: Series, process: Gaussian, shift: Array, growth: Array) -> Array:
        """Modes go with the law, but σ stays behind when the law shifts or grows."""
        if len(self._continuous) > 1:
            raise JaxtaufeError(
                f"The rate of {self._expansion.network.channels[self._r].title} reads several "
                f"continuous environments, and the law of {process.name!r} depends on counts or "
                "time, so its drift of order 1/λ is not known. Use method 'taufe' or 'lewis'."
            )
        spectrum = self._expansion.correlation((process.name,))
        assert isinstance(spectrum, ModalCorrelation)
        rows = [*spectrum.rows, MEAN]
        tail = real(jnp.zeros((len(rows), len(spectrum.columns))))
        shifted, grown = (
            self._pair(flow, dataclasses.replace(spectrum, rows=rows, left=left, tail=tail), HERE)
            for left in process.ladders(spectrum.left)
        )
        return -(shift * shifted + growth * grown) / process.nudged_width(self._here)


def _sparse(terms: dict[Hashable, Array], keys: Sequence[Hashable]) -> dict[int, Array]:
    return {position: terms[key] for position, key in enumerate(keys) if key in terms}


def _blend(
    series: Series, weights: Sequence[Array | float], keys: Sequence[Hashable]
) -> dict[int, Array]:
    """A weighted sum over the states of one chain."""
    terms: dict[Hashable, Array] = {}
    for state, weight in enumerate(weights):
        add_to(terms, {key: weight * value for key, value in series[state,].items()})
    return _sparse(terms, keys)
