"""`MasterEquation`: exact answers for small models."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._arguments import Times, is_traced, positive_number, whole_number
from ..._ensemble.schedule import output_times
from ..._environments.continuous import Diffusing
from ..._errors import JaxtaufeError, unknown_name, warn
from ..._jaxpr.precision import precision
from ..._jaxpr.scopes import Scope
from ..._model.formula import TIME
from ..._model.model import Model, check_model, in_working_precision, network_of
from .assembly import assemble
from .conditions import row_test
from .evolution import evolve
from .grid import REFINEMENTS, Span, extrapolate
from .lattice import Lattice
from .long_run import exit_time, limiting_law, until
from .results import Distribution, PassageTime, moments
from .truncation import Truncation

_NOTICEABLE_GRID_ERROR = 1e-3


class MasterEquation:
    """The master equation of a model, on the states within bounds that its start can reach.

    It is solved in float64 on the host, with no sampling. Jumps across a bound are left out, and
    each result reports the probability at that edge and warns if it is noticeable.

    Args:
        model: A model without events, whose rates do not depend on time.
        bounds: By species, an upper bound or a (lower, upper) pair, both inclusive. A species that
            the stoichiometry limits needs none. A continuous environment may be given a pair too.
        adiabatic: Solve the limit of infinitely fast environments, with their mean rates.
        resolution: The cells in the finest grid of each continuous environment.
        max_states: The most states, with those of the environments counted in.
        max_memory: The most bytes for a solution.
    """

    def __init__(
        self,
        model: Model,
        bounds: Mapping[str, object] | None = None,
        *,
        adiabatic: bool = False,
        resolution: int = 48,
        max_states: int = 2_000_000,
        max_memory: float = 4e9,
    ) -> None:
        if not isinstance(adiabatic, bool | np.bool_):
            raise JaxtaufeError(f"adiabatic must be True or False, not {adiabatic!r}.")
        _check_solvable(check_model(model), adiabatic)
        resolution = whole_number("resolution", resolution, 8, 4096)
        max_states = whole_number("max_states", max_states, 1, 2**31 - 2)
        self._max_memory = positive_number("max_memory", max_memory)
        self._model, self._is_adiabatic = model, adiabatic
        self._followed = () if adiabatic else network_of(model).environments
        continuous = [each for each in self._followed if isinstance(each, Diffusing)]
        bounds = _checked_bounds(model, {} if bounds is None else bounds)

        cells = REFINEMENTS[-1] * math.ceil(resolution / REFINEMENTS[-1])
        width = math.prod(len(each.labels or range(cells + 1)) for each in self._followed)
        self._lattice = lattice = Lattice(model, bounds, width, max_states)
        with precision("float64"):
            model = in_working_precision(model)
            spans = {
                each.name: Span(model, each, bounds.get(each.name), lattice.counts, cells)
                for each in continuous
            }
            has_grid = not all(span.is_constant for span in spans.values())
            self._chains = [
                assemble(model, lattice, None if adiabatic else spans, level, self._max_memory)
                for level in (REFINEMENTS if has_grid else REFINEMENTS[-1:])
            ]

    @property
    def size(self) -> int:
        """The number of reachable states, with those of the environments counted in."""
        return self._chains[-1].size

    @property
    def bounds(self) -> dict[str, tuple[int, int]]:
        """The lower and upper bound of each species, whether given or implied."""
        pairs = zip(self._lattice.lower.tolist(), self._lattice.upper.tolist(), strict=True)
        return dict(zip(self._model.species, pairs, strict=True))

    def stationary(self) -> Distribution:
        """The distribution that the initial counts tend to.

        Where there are several absorbing states or closed classes, each has the probability of
        ending up in it.
        """
        table = _Table(self, 1)
        for level, chain in enumerate(self._chains):
            truncation = Truncation(chain)
            law, readings = limiting_law(chain, truncation)
            table.add(level, 0, law)
        return table.finish(None, truncation.edge(readings), truncation.concerns(readings))

    def distribution(self, times: Times) -> Distribution:
        """The distribution at each of `times`, from the initial counts at t=0."""
        times = output_times(times)
        table = _Table(self, len(times))
        for level, chain in enumerate(self._chains):
            truncation, peaks = Truncation(chain), []
            for row, (law, peak) in enumerate(evolve(chain, times, truncation.matrix)):
                table.add(level, row, law[:-1])
                peaks.append(peak)
        return table.finish(times, truncation.edge(np.array(peaks)), truncation.concerns(peaks[-1]))

    def first_passage(
        self, condition: Callable[[Scope], ArrayLike], *, times: Times | None = None
    ) -> PassageTime:
        """The time until `condition` first holds.

        Args:
            condition: A function of the counts, such as `lambda n: n[0] <= 50`, as for
                `jaxtaufe.first_passage`.
            times: If given, the survival probability is found at these times too.
        """
        times = None if times is None else output_times(times)
        name, species = self._model.name, self._model.species
        holds = row_test(condition, species, self._model.parameters)
        if holds(self._lattice.initial[None])[0]:
            at_once = None if times is None else _survival(times, np.zeros(len(times)))
            return PassageTime(name, 0.0, 1.0, 0.0, 0.0, (), at_once)

        logarithms, curves = [], []
        for whole in self._chains:
            chain = until(whole, holds, len(species))
            truncation = Truncation(chain)
            mean, probability, readings = exit_time(chain, truncation)
            # The grid's error is a series in the exponent of a rare event.
            with np.errstate(divide="ignore"):
                logarithms.append(np.log([mean, probability]))
            if times is not None:
                curves.append(
                    [law[:-1].sum() for law, _ in evolve(chain, times, truncation.matrix)]
                )

        concerns = truncation.concerns(readings)
        if not chain.exits.any() and any(edge.rates.nnz for edge in chain.edges):
            concerns.append(
                "The condition holds in no state within the bounds that the model can reach. If "
                "it holds beyond them, the mean time may be finite: widen the bounds."
            )
        error, curve = 0.0, np.array(curves[-1] if curves else [])
        if len(self._chains) > 1:
            is_finite = np.isfinite(logarithms).all(axis=0)
            best, crude = extrapolate(np.where(is_finite, logarithms, 0))
            mean, probability = np.where(is_finite, np.exp(best), [mean, probability]).tolist()
            error = float(np.abs(best - crude).max())
            if curves:
                curve, crude = extrapolate(np.array(curves))
                error = max(error, float(np.abs(curve - crude).max()))
        return PassageTime(
            name,
            mean,
            1.0 if mean < math.inf else min(probability, 1.0),
            float(truncation.edge(readings)),
            error,
            _warned(concerns, error),
            None if times is None else _survival(times, curve),
        )

    def __repr__(self) -> str:
        limit = ", in the adiabatic limit" if self._is_adiabatic else ""
        ranges = ", ".join(f"{low} ≤ {name} ≤ {high}" for name, (low, high) in self.bounds.items())
        return f"Master equation of {self._model.name}{limit}: {self.size:,} states, {ranges}"


class _Table:
    """Gathers the laws on each grid, with the continuous environments summed out."""

    def __init__(self, equation: MasterEquation, rows: int) -> None:
        self._model, self._lattice = equation._model, equation._lattice
        species = len(self._model.species)
        discrete = {
            species + i: each
            for i, each in enumerate(equation._followed)
            if each.labels is not None
        }
        self._labels = {each.name: each.labels or () for each in discrete.values()}
        shape = len(self._lattice.counts), *map(len, self._labels.values())
        keys = [
            np.ravel_multi_index((chain.points, *chain.coordinates[:, list(discrete)].T), shape)
            for chain in equation._chains
        ]
        occurs = np.zeros(math.prod(shape), bool)
        occurs[np.concatenate(keys)] = True
        self._states = np.unravel_index(np.flatnonzero(occurs), shape)
        self._columns = [(np.cumsum(occurs) - 1)[each] for each in keys]
        if (needed := 8 * len(keys) * rows * int(occurs.sum())) > equation._max_memory:
            raise JaxtaufeError(
                f"The probabilities of {occurs.sum():,} states at {rows:,} times need "
                f"{needed / 1e9:.3g} GB. Ask for fewer times, or raise `max_memory`."
            )
        self._laws = np.empty((len(keys), rows, occurs.sum()))

    def add(self, level: int, row: int, law: np.ndarray) -> None:
        self._laws[level, row] = np.bincount(self._columns[level], law, self._laws.shape[-1])

    def finish(
        self, times: np.ndarray | None, edge: np.ndarray, concerns: Sequence[str]
    ) -> Distribution:
        counts, laws, error = self._lattice.counts[self._states[0]], self._laws[0], 0.0
        if len(self._laws) > 1:
            laws, crude = extrapolate(self._laws)
        np.maximum(laws, 0, out=laws)
        laws /= laws.sum(axis=1, keepdims=True)
        if len(self._laws) > 1:
            best, rough = np.array(moments(counts, laws)), np.array(moments(counts, crude))
            # Far below one molecule, a relative error means nothing.
            relative = np.abs(best - rough) / np.maximum(best, 1e-3)
            error = float(max(relative.max(), np.abs(laws - crude).sum(axis=1).max() / 2))
        states = zip(self._labels.items(), self._states[1:], strict=True)
        return Distribution(
            self._model.name,
            self._model.species,
            times,
            counts,
            laws[0] if times is None else laws,
            error,
            _warned(concerns, error),
            edge,
            {name: (labels, numbers) for (name, labels), numbers in states},
            self._model.parameters,
        )


def _survival(times: np.ndarray, curve: np.ndarray) -> xr.DataArray:
    return xr.DataArray(np.clip(curve, 0, 1), coords={"time": times}, name="survival")


def _warned(concerns: Sequence[str], grid_error: float) -> tuple[str, ...]:
    messages = list(concerns)
    if grid_error > _NOTICEABLE_GRID_ERROR:
        messages.append(
            f"The grid of the continuous environment may cause an error of {grid_error:.1g}. "
            "Raise `resolution`, or narrow the environment's bounds."
        )
    for message in messages:
        warn(message)
    return tuple(messages)


def _check_solvable(model: Model, adiabatic: bool) -> None:
    network = network_of(model)
    if is_traced(model):
        raise JaxtaufeError(
            "The master equation is solved outside JAX, so it cannot run under jit, vmap or grad. "
            "For a derivative, take a central difference with `with_params`."
        )
    for event in network.events[:1]:
        raise JaxtaufeError(
            f"The master equation cannot carry out events, and {model.name!r} has {event.title}. "
            "Simulate it with method 'gillespie'."
        )
    timed = [channel.title for channel in network.channels if TIME in channel.reads]
    timed += [f"environment {e.name!r}" for e in network.environments if TIME in e.reads]
    if timed:
        raise JaxtaufeError(
            f"The master equation needs rates that are constant in time, but {timed[0]} depends "
            "on time. Simulate the model instead."
        )
    for process in () if adiabatic else network.environments:
        process.check_followable("the master equation without `adiabatic=True`")


def _checked_bounds(model: Model, bounds: object) -> Mapping[str, object]:
    if not isinstance(bounds, Mapping):
        raise JaxtaufeError(
            f"bounds must map species to an upper bound or a (lower, upper) pair, as in "
            f"{{{model.species[0]!r}: 100}}, not {bounds!r}."
        )
    continuous = [each.name for each in network_of(model).environments if each.labels is None]
    for name in bounds:
        if name not in (*model.species, *continuous):
            raise unknown_name("species", name, [*model.species, *continuous])
    return bounds
