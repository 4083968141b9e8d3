"""The rates of every move from every state, computed as the simulators compute them."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._averaging.instant import instant_rates
from ..._averaging.moments import average_rates
from ..._environments.continuous import Diffusing
from ..._errors import SimulationError
from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real
from ..._model.formula import Values
from ..._model.model import Model, network_of, values_at
from ..._model.network import Network
from ..._model.printing import assignments
from .grid import CellGrid, Nodes, nodes_at

_STATES_PER_CALL = 2**14


class Moves(NamedTuple):
    """The ways out of a state. Leading axes, if any, run over states."""

    reactions: Any
    """[reaction]"""
    switches: Any
    """[switch]: the rates at which one environment changes."""
    shifts: Any
    """[switch]: how each changes the number of the environments' joint state."""
    cut_off: Any
    """The probability that a continuous environment has made a rate negative."""
    is_valid: Any


class Rates:
    """A model's rates, with its continuous environments on `grids`, or with all averaged out.

    States are numbered by point of the lattice, and within that by joint state of the environments.
    """

    def __init__(self, model: Model, grids: Mapping[str, CellGrid] | None) -> None:
        self._model, self._grids = model, grids
        self.shape = _shape(network_of(model), grids)
        self.joint = _joint_states(self.shape)

    def tabulate(self, counts: np.ndarray) -> Iterator[Moves]:
        """The moves from all states, a block at a time."""
        # One size of block means one compilation, whatever the bounds are.
        size = max(_STATES_PER_CALL // len(self.joint), 1)
        for first in range(0, len(counts), size):
            block = counts[first : first + size]
            padded = np.resize(block, (size, counts.shape[1])).astype(float)
            moves = _moves_from(self._model, self._grids, padded)
            states = len(block) * len(self.joint)
            tables = [np.asarray(table)[: len(block)] for table in moves]
            yield Moves(*(table.reshape(states, *table.shape[2:]) for table in tables))

    def explain(self, counts: np.ndarray, joint: int) -> SimulationError:
        """Raise, or else return, the error of a state that is not valid."""
        network = network_of(self._model)
        values = values_at(self._model, list(counts), 0.0)
        where = dict(zip(network.species, map(int, counts), strict=True))
        if self._grids is None:
            _averaged_moves(network, values, Checks(f"at {assignments(where)}"))
        else:
            choices = {}
            for process, state in zip(network.environments, self.joint[joint], strict=True):
                if isinstance(process, Diffusing):
                    choices[process.name] = np.asarray(self._grids[process.name].by_node)[state]
                else:
                    choices[process.name] = np.array([state])
            every = np.array(list(itertools.product(*choices.values())), float)

            def moves(states: Array, checks: Checks) -> Moves:
                named = {
                    name: state.astype(options.dtype)
                    for (name, options), state in zip(choices.items(), states, strict=True)
                }
                return _instant_moves(network, {**values, **named}, self.shape, checks)

            worst = np.argmin(jax.jit(jax.vmap(lambda x: moves(x, Checks()).is_valid))(every))
            labels = "".join(
                f", {each.name}={each.labels[state]!r}"
                for each, state in zip(network.environments, self.joint[joint], strict=True)
                if each.labels is not None
            )
            moves(real(every[worst]), Checks(f"at {assignments(where)}{labels}"))
        return SimulationError(
            f"The rates at {assignments(where)} are not finite. Check the environment's noise "
            "there, or narrow the bounds."
        )


def _shape(network: Network, grids: Mapping[str, CellGrid] | None) -> tuple[int, ...]:
    if grids is None:
        return ()
    return tuple(
        grids[each.name].size if each.labels is None else len(each.labels)
        for each in network.environments
    )


def _joint_states(shape: tuple[int, ...]) -> np.ndarray:
    return np.array(list(np.ndindex(shape)), np.int32)


@jax.jit
def _moves_from(model: Model, grids: Mapping[str, CellGrid] | None, counts: Array) -> Moves:
    """[point, joint state, …]"""
    network = network_of(model)
    shape = _shape(network, grids)

    def at_point(point: Array) -> Moves:
        values = values_at(model, list(point), 0.0)
        if grids is None:
            return jax.tree.map(lambda x: x[None], _averaged_moves(network, values, Checks()))
        nodes = {
            each.name: nodes_at(each, grids[each.name], values)
            for each in network.environments
            if isinstance(each, Diffusing)
        }
        return jax.vmap(lambda x: _moves_at(network, values, shape, nodes, x))(_joint_states(shape))

    return jax.vmap(at_point)(counts)


def _moves_at(
    network: Network,
    values: Values,
    shape: tuple[int, ...],
    nodes: Mapping[str, Nodes],
    joint: Array,
) -> Moves:
    states = {each.name: joint[i] for i, each in enumerate(network.environments)}

    def averaged(names: list[str], values: Values) -> Moves:
        if not names:
            return _instant_moves(network, values, shape, Checks())
        name, *rest = names
        points, weights = (table[states[name]] for table in nodes[name][:2])
        each = jax.vmap(lambda point: averaged(rest, {**values, name: point}))(points)
        reactions, switches = ((weights[:, None] * rates).sum(axis=0) for rates in each[:2])
        cut_off = (weights * each.cut_off).sum()
        return Moves(reactions, switches, each.shifts[0], cut_off, each.is_valid.all())

    moves = averaged(list(nodes), {**values, **states})
    for name, stride in zip(states, _strides(shape), strict=True):
        if name in nodes:
            hops = jnp.stack([nodes[name].up[states[name]], nodes[name].down[states[name]]])
            moves = moves._replace(
                switches=jnp.append(moves.switches, hops),
                shifts=jnp.append(moves.shifts, np.array([stride, -stride], np.int32)),
                is_valid=moves.is_valid & jnp.isfinite(hops).all(),
            )
    return moves


def _instant_moves(
    network: Network, values: Values, shape: tuple[int, ...], checks: Checks
) -> Moves:
    rates, is_cut = instant_rates(network, values, checks)
    switches, shifts = [], []
    for process, stride in zip(network.environments, _strides(shape), strict=True):
        for jump in [] if process.labels is None else process.jumps(values, checks):
            switches.append(jump.rate)
            shifts.append((jump.target - values[process.name]) * stride)
    return Moves(
        jnp.stack(rates), real(switches), jnp.array(shifts, np.int32), real(is_cut), checks.passed()
    )


def _averaged_moves(network: Network, values: Values, checks: Checks) -> Moves:
    moments = average_rates(network, values, real(1), "asymptotic", checks)
    cut_off = real(0 if moments.cut_off is None else moments.cut_off)
    return Moves(
        jnp.stack(moments.means), real([]), jnp.zeros(0, np.int32), cut_off, checks.passed()
    )


def _strides(shape: tuple[int, ...]) -> list[int]:
    return [int(np.prod(shape[i + 1 :])) for i in range(len(shape))]
