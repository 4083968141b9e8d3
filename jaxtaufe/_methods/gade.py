"""Gillespie's method with a discretised environment (Berríos-Caro and Galla 2021)."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arguments import positive_number
from .._averaging.instant import instant_rate
from .._averaging.kinks import find_switches
from .._environments.continuous import Diffusing
from .._errors import JaxtaufeError, unknown_name
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real, real_dtype
from .._model.environment import Jump, Process
from .._model.formula import TIME, Values
from .._model.graph import Graph
from .._model.model import Model, initial_counts, network_of, values_at
from .._model.network import Network
from .._model.reaction import Channel
from .._stepping.context import Context, State
from .._stepping.following import diffusions, following_values, initial_law
from .._stepping.jumping import JumpingMethod, share_of_time

Setting = float | Mapping[str, float] | tuple[tuple[str, float], ...] | None

_POINTS_PER_GRAIN = 10
# A spacing must serve this many standard deviations, if no cutoff says how far it must serve.
_WIDTHS_SERVED = 4
_PROBES = np.linspace(0, 1, 65)
_DISTORTION, _NOTICEABLE_DISTORTION = "grid_distortion_", 0.01
_AT_POINTS, _IN_CELLS = "exposure on the grid of ", "exposure off the grid of "


class _Grid(NamedTuple):
    """The points `origin + k·spacing`, for whole k from `first` to `last`. None is no limit."""

    origin: Array
    spacing: Array
    first: Array | None
    last: Array | None

    def nearest(self, state: Array) -> Array:
        return jnp.floor((state - self.origin) * (1 / self.spacing) + 0.5)

    def point(self, index: Array, process: Diffusing) -> Array:
        point = self.origin + index * self.spacing
        is_free = process.support == (-math.inf, math.inf)
        return point if is_free else jnp.clip(point, *process.support)


@dataclass(frozen=True)
class GADE(JumpingMethod):
    """Exact simulation of the population, with each continuous environment hopping on a grid.

    The hops have the environment's drift and noise, and turn back at the cutoff. Use it as the
    reference for a continuous environment. Its cost grows as λ / spacing².

    Args:
        spacing: The distance Δσ between points. The default is a tenth of the stationary standard
            deviation, or of one well's. For several environments, it may map names to numbers.
        cutoff: How far, K, the grid reaches from the mean, in the same form. By default it ends
            where the outward hopping rate falls to zero, which is 20 standard deviations out for
            an Ornstein–Uhlenbeck process at the default spacing.
        max_events: The most events and hops for one replica.
    """

    name = "gade"
    _: KW_ONLY
    spacing: Setting = None
    cutoff: Setting = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("spacing", "cutoff"):
            object.__setattr__(self, key, _hashable(key, getattr(self, key)))

    def check(self, model: Model) -> None:
        super().check(model)
        names = [process.name for process in diffusions(network_of(model)).values()]
        for setting in (self.spacing, self.cutoff):
            for name, _ in setting if isinstance(setting, tuple) else ():
                if name not in names:
                    raise unknown_name("continuous environment", name, names)

    def init(self, model: Model, context: Context) -> State:
        state = super().init(model, context)
        values, environment = following_values(model, state, real(0)), list(state.environment)
        for position, process in diffusions(network_of(model)).items():
            grid = self._grid(model, process)
            self._check_grid(model, process, values, context.checks)
            index = (environment[position] - grid.origin) / grid.spacing
            if process.first_state is not None and _own(self.cutoff, process) is not None:
                _check_start(process, grid, index, context.checks)
            # Rounding by lot keeps the mean.
            index = jnp.clip(jnp.ceil(index - context.draws.uniform()), grid.first, grid.last)
            environment[position] = grid.point(index, process)
        return state._replace(environment=tuple(environment))

    def jumps(self, model: Model, process: Process, values: Values, checks: Checks) -> list[Jump]:
        if not isinstance(process, Diffusing):
            return super().jumps(model, process, values, checks)
        grid, state = self._grid(model, process), values[process.name]
        spread, pull = _hopping(process, values, grid)
        # Where the noise dies out, as at an edge of the support, the drift alone is kept.
        both = jnp.maximum(spread, jnp.abs(pull))
        checks.require_rate(both, lambda: f"hops of {process.name!r} from {float(state):.6g}")
        index = grid.nearest(state)
        up = index + (1 if grid.last is None else jnp.where(index == grid.last, -1, 1))
        down = index - (1 if grid.first is None else jnp.where(index == grid.first, -1, 1))
        return [
            Jump(both + pull, grid.point(up, process)),
            Jump(both - pull, grid.point(down, process)),
        ]

    def step(self, model: Model, state: State, t: Array, context: Context) -> tuple[Array, State]:
        wait, after = self.race(model, state, t, context)
        values = following_values(model, state, t)
        for process in diffusions(network_of(model)).values():
            context.tally(_DISTORTION + process.name, wait * self._error(model, process, values))
        self._tally_steps(model, values, wait, context)
        return wait, after

    def concerns(self, tallies: Mapping[str, float]) -> list[str]:
        found = super().concerns(tallies)
        for key in tallies:
            error = share_of_time(tallies, key)
            if key.startswith(_DISTORTION) and error > _NOTICEABLE_DISTORTION:
                found.append(
                    f"GADE's grid changed the variance of {key.removeprefix(_DISTORTION)!r} by "
                    f"roughly {min(error, 1):.0%}: it often hit the cutoff, or went where its "
                    "drift outruns its noise. Use a larger cutoff and a smaller spacing, as in "
                    "GADE(spacing=…, cutoff=…), or method 'lewis'."
                )
        for title in (key.removeprefix(_IN_CELLS) for key in tallies if key.startswith(_IN_CELLS)):
            used, true = tallies[_AT_POINTS + title], tallies[_IN_CELLS + title]
            if abs(used - true) > _NOTICEABLE_DISTORTION * true > 0:
                found.append(
                    f"GADE's grid moved a step in the rate of {title}, which changed its mean by "
                    f"{used / true - 1:+.0%}. Use a smaller spacing, or one that puts the step "
                    "halfway between two of its multiples, or method 'lewis'."
                )
        return found

    def _tally_steps(self, model: Model, values: Values, wait: Array, context: Context) -> None:
        """Compare each rate that has a step with its mean over the cell that a point stands for."""
        network = network_of(model)
        stepped = [channel for channel in network.channels if _has_step(network, channel)]
        if not stepped:
            return
        nearby = dict(values)
        for process in diffusions(network).values():
            shift = (context.draws.uniform() - 0.5) * self._grid(model, process).spacing
            shift = jnp.where(initial_law(model, process).width > 0, shift, 0)
            nearby[process.name] = process.confine(values[process.name] + shift)
        for channel in stepped:
            for key, point in (_AT_POINTS, values), (_IN_CELLS, nearby):
                context.tally(key + channel.title, wait * instant_rate(network, channel, point))

    def _grid(self, model: Model, process: Diffusing) -> _Grid:
        law, (lower, upper) = initial_law(model, process), process.support
        given, cutoff = _own(self.spacing, process), _own(self.cutoff, process)
        # With no noise, the only scale is the size of the state.
        size = jnp.abs(law.centre) + 1e-10
        if process.first_state is not None:
            size += jnp.abs(process.first_state(values_at(model, initial_counts(model), 0.0)))
        grain = jnp.where(law.width > 0, law.grain, 1e-3 * size)
        spacing = grain / _POINTS_PER_GRAIN if given is None else real(given)
        if math.isfinite(upper - lower):
            spacing = (upper - lower) / jnp.ceil((upper - lower) / spacing - 1e-3)
        if math.isfinite(lower) or math.isfinite(upper):
            origin = real(lower if math.isfinite(lower) else upper)
        elif given is None:
            # No point is on the mean, where a rate is most likely to have a step.
            origin = law.centre + spacing / 2
        else:
            origin = jnp.round(law.centre / spacing) * spacing
        origin = jnp.where(law.width > 0, origin, law.centre)

        low, high = real(lower), real(upper)
        if cutoff is not None:
            low, high = (
                jnp.maximum(law.centre - cutoff, low),
                jnp.minimum(law.centre + cutoff, high),
            )
        first = jnp.ceil((low - origin) / spacing - 1e-3) if cutoff or lower > -math.inf else None
        last = jnp.floor((high - origin) / spacing + 1e-3) if cutoff or upper < math.inf else None
        return _Grid(origin, spacing, first, last)

    def _error(self, model: Model, process: Diffusing, values: Values) -> Array:
        """The grid's relative error in the variance, as far as this state adds to its average."""
        law, grid = initial_law(model, process), self._grid(model, process)
        spread, pull = _hopping(process, values, grid)
        excess = jnp.maximum(jnp.abs(pull) - spread, 0)
        if _own(self.cutoff, process) is not None:
            state, (lower, upper) = values[process.name], process.support
            is_cut = (grid.nearest(state) == grid.first) | (grid.nearest(state) == grid.last)
            is_cut &= (state - lower > grid.spacing / 2) & (upper - state > grid.spacing / 2)
            excess += jnp.where(
                is_cut, spread * jnp.abs(state - law.centre) * (2 / grid.spacing), 0
            )
        fineness = grid.spacing / jnp.maximum(law.grain, grid.spacing)
        return excess * jnp.where(law.width > 0, fineness**2 / law.pace, 0)

    def _check_grid(self, model: Model, process: Diffusing, values: Values, checks: Checks) -> None:
        law, grid, name = initial_law(model, process), self._grid(model, process), process.name
        given, cutoff = _own(self.spacing, process), _own(self.cutoff, process)
        if given is None and not process.reads.isdisjoint([*model.species, TIME]):
            checks.require(
                law.width > 0,
                lambda: f"GADE cannot choose a spacing, since {name!r} has no noise yet",
                "Give one, as in GADE(spacing=0.01).",
            )
        size = jnp.maximum(jnp.abs(law.low), jnp.abs(law.high))
        checks.require(
            grid.spacing > 16 * jnp.finfo(real_dtype()).eps * size,
            lambda: f"GADE's spacing of {float(grid.spacing):.3g} for {name!r} is lost in rounding",
            "Use dtype='float64' or a larger spacing.",
        )
        if grid.first is not None and grid.last is not None:
            checks.require(
                (grid.last > grid.first) | (law.width == 0),
                lambda: f"GADE's grid for {name!r} has fewer than two points",
                "Use a smaller spacing or a larger cutoff.",
            )
        if given is None and cutoff is None:
            return
        # Near an edge of the support no spacing is small enough. The warning judges those.
        reach = _WIDTHS_SERVED * law.width if cutoff is None else cutoff
        lower, upper = process.support
        low = law.centre - (0 if math.isfinite(lower) else reach)
        high = law.centre + (0 if math.isfinite(upper) else reach)
        points = low + (high - low) * real(_PROBES)
        spread, pull = jax.vmap(lambda x: _hopping(process, {**values, name: x}, grid))(points)
        room = jnp.where(jnp.abs(pull) > spread, spread / jnp.abs(pull), 1)
        checks.require(
            (room.min() > 1 - 1e-4) | (law.width == 0),
            lambda: (
                f"GADE's spacing of {float(grid.spacing):.6g} makes a hopping rate of {name!r} "
                f"negative at {float(points[room.argmin()]):.6g}, which needs a spacing of at most "
                f"{float(room.min() * grid.spacing):.6g},"
            ),
            "Use a smaller spacing or a smaller cutoff. For an Ornstein–Uhlenbeck process the "
            "rule is spacing ≤ 2v²/cutoff.",
        )


def _hopping(process: Diffusing, values: Values, grid: _Grid) -> tuple[Array, Array]:
    """The rates of a hop up and a hop down are the sum and the difference of these two."""
    drift, noise = process.motion(values)
    return (noise * (1 / grid.spacing)) ** 2 / 2, drift * (0.5 / grid.spacing)


def _has_step(network: Network, channel: Channel) -> bool:
    names = channel.formula.reads & {each.name for each in diffusions(network).values()}
    rates = (Graph().of_case(case) for case in channel.formula.cases.values() if names)
    return any(switch.is_step for rate in rates for switch in find_switches(rate, names))


def _check_start(process: Diffusing, grid: _Grid, index: Array, checks: Checks) -> None:
    checks.require(
        jnp.abs(index - jnp.clip(index, grid.first, grid.last)) < 1,
        lambda: f"Environment {process.name!r} starts beyond GADE's cutoff",
        "Use a larger cutoff.",
    )


def _hashable(key: str, setting: Any) -> Setting:
    if setting is None:
        return None
    is_pairs = isinstance(setting, tuple) and all(isinstance(each, tuple) for each in setting)
    if not isinstance(setting, Mapping) and not is_pairs:
        return positive_number(key, setting)
    if not all(isinstance(name, str) for name in dict(setting)):
        raise JaxtaufeError(f"{key} must be a number, or map names of environments to numbers.")
    return tuple(sorted((name, positive_number(key, x)) for name, x in dict(setting).items()))


def _own(setting: Any, process: Diffusing) -> float | None:
    return dict(setting).get(process.name) if isinstance(setting, tuple) else setting
