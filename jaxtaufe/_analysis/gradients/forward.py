"""Forward mode: each replica carries the slopes of its surrogate through the ordinary loops."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from ..._arguments import is_traced
from ..._ensemble.loops.lockstep import Lockstep
from ..._ensemble.loops.pool import EventClock, Pool
from ..._ensemble.loops.runner import Chunk, Runner, by_replica
from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real
from ..._model.model import Model, initial_counts, network_of, parameter_values
from ..._model.network import Network
from ..._random.draws import Draws
from ..._random.threefry import Words
from ..._stepping.context import Context, State
from ..._stepping.method import EventMethod, FixedStepMethod, Method
from ..._stepping.with_events import with_events
from .dependence import sources
from .surrogate import add_score, surrogate_of, waiting_score, with_surrogate

# For each parameter, the derivative of each float in the memory. Arrays have one axis of entries.
Slopes = tuple[list[Array], ...]
Move = Callable[[Model, State, Context], tuple[State, Any]]

# No step, start or derived output draws from this epoch.
_OUTPUT_EPOCH = 0xFFFD


class _CarriedSlopes(NamedTuple):
    inner: Any
    slopes: Slopes


@dataclass(frozen=True)
class ForwardMode(Method):
    """`inner` with a model's events, and with derivatives by the parameters `wrt`.

    It runs on the model `without_events`, since the loops would put those outside the derivatives.
    """

    inner: Any
    estimator: str
    network: Network
    wrt: tuple[str, ...]

    @staticmethod
    def of(method: Method, estimator: str, network: Network, wrt: Sequence[str]) -> "ForwardMode":
        kind = _ForwardJumps if isinstance(method, EventMethod) else _ForwardLeaps
        return kind(method, estimator, network, tuple(wrt))

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{self.inner.name}, {self.estimator}"

    @property
    def width(self) -> int:
        """The number of `columns`."""
        entries = sum(math.prod(self.network.parameter_shapes[name]) for name in self.wrt)
        return len(self.network.species) + self._surrogate_size * entries

    @property
    def _surrogate_size(self) -> int:
        return 1 if self.estimator == "score" else len(self.network.species)

    def init(self, model: Model, context: Context) -> State:
        return self._carry(self._start, model, State((), memory=_CarriedSlopes((), ())), context)[0]

    def columns(self, state: State) -> tuple[Array, ...]:
        """What many replicas record: their counts, and each surrogate's slope for each entry."""
        model = Model.tree_unflatten(self.network, ((), ()))
        inner, slopes = _split(state)
        by_parameter = [surrogate_of(model, _with_floats(inner, each)) for each in slopes]
        leaves = [slope for surrogate in zip(*by_parameter, strict=True) for slope in surrogate]
        return *state.counts, *(x for leaf in leaves for x in leaf.reshape(len(leaf), -1).T)

    def read(self, records: Sequence[Array]) -> tuple[Array, Array]:
        """Counts [replica, time, species] and slopes [replica, time, surrogate, entry of `wrt`]."""
        species = len(self.network.species)
        counts, slopes = by_replica(records[:species]), by_replica(records[species:])
        return counts, slopes.reshape(*slopes.shape[:2], self._surrogate_size, -1)

    def _whole(self, model: Model) -> Any:
        return with_events(with_surrogate(self.inner, self.estimator), model)

    def _start(self, model: Model, _: State, context: Context) -> tuple[State, None]:
        return self._whole(model).init(model, context), None

    def _carry(self, move: Move, model: Model, state: State, context: Context) -> tuple[State, Any]:
        """Make the `move`, which gives a state and one more result, and carry the slopes along."""
        state, slopes = _split(state)
        model = Model.tree_unflatten(self.network, (parameter_values(model), initial_counts(model)))
        if not is_traced(vars(context.draws)):
            move(model, state, context)  # A failure is being explained, and this raises it.
        linear, after, (extra, tallies, passed) = self._linearize(move, model, state, context.draws)
        context.tallies.update(tallies)
        context.checks.require(passed, lambda: "A step failed", "Check the model with `simulate`.")

        # Most parameters never reach most of the memory, and those slopes cost nothing.
        varying = [set[int]() for _ in self.wrt]
        if slopes:
            draws = Draws.at_start((jnp.uint32(0), jnp.uint32(0)))
            varying = _reached(self._linearize(self._start, model, State(()), draws)[0], varying)
            while varying != (wider := _reached(linear, varying)):
                varying = wider
        pushed = []
        for position, (own, reached) in enumerate(
            zip(varying, _reached(linear, varying), strict=True)
        ):
            before = slopes[position] if slopes else []
            found = _apply(linear, position, {i: before[i] for i in sorted(own)})
            pushed.append(
                [x if i in reached or not before else before[i] for i, x in enumerate(found)]
            )
        return after._replace(memory=_CarriedSlopes(after.memory, tuple(pushed))), extra

    def _linearize(
        self, move: Move, model: Model, state: State, draws: Draws
    ) -> tuple[ClosedJaxpr, State, Any]:
        def of_floats(chosen: list[Array], floats: list[Array]) -> Any:
            parameters = {**model.parameters, **dict(zip(self.wrt, chosen, strict=True))}
            moved = Model.tree_unflatten(
                self.network, (tuple(parameters.values()), initial_counts(model))
            )
            context = Context(draws, Checks())
            after, extra = move(moved, _with_floats(state, floats), context)
            return _floats(after), (after, (extra, context.tallies, context.checks.passed()))

        inputs = [real(model.parameters[name]) for name in self.wrt], _floats(state)
        _, function, (after, rest) = jax.linearize(of_floats, *inputs, has_aux=True)
        return jax.make_jaxpr(function)(*inputs), after, rest


class _ForwardLeaps(ForwardMode, FixedStepMethod):
    def step(self, model: Model, state: State, t: Array, dt: Array, context: Context) -> State:
        def move(model: Model, state: State, context: Context) -> tuple[State, None]:
            return self._whole(model).step(model, state, t, dt, context), None

        return self._carry(move, model, state, context)[0]


class _ForwardJumps(ForwardMode, EventMethod):
    @property
    def max_events(self) -> float:  # type: ignore[override]
        return self.inner.max_events

    def step(self, model: Model, state: State, t: Array, context: Context) -> tuple[Array, State]:
        def move(model: Model, before: State, context: Context) -> tuple[State, Array]:
            wait, after = self._whole(model).step(model, before, t, context)
            wait = lax.stop_gradient(wait)
            score = waiting_score(model, before, t, wait, context.draws.uniform())
            return add_score(after, score), wait

        return self._carry(move, model, state, context)[::-1]

    def waited(self, model: Model, state: State, t: Array, wait: Array, draws: Draws) -> State:
        """`state` at an output, which comes a `wait` after its last event at `t`."""

        def move(model: Model, state: State, context: Context) -> tuple[State, None]:
            return add_score(state, waiting_score(model, state, t, wait, draws.uniform())), None

        return self._carry(move, model, state, Context(draws, Checks()))[0]


class _RecordingLockstep(Lockstep):
    method: _ForwardLeaps

    def observe(self, state: State, derived: tuple[Array, ...] = ()) -> tuple[Array, ...]:
        return self.method.columns(state)


class _RecordingPool(Pool):
    method: _ForwardJumps

    def observe(self, state: State, derived: tuple[Array, ...] = ()) -> tuple[Array, ...]:
        return self.method.columns(state)

    def record(self, model: Model, group: Chunk, t: Array) -> tuple[Array, ...]:
        def of_one(key: Words, state: State, clock: EventClock) -> State:
            now, goal = clock.ticks.now, clock.goal
            draws = Draws(key, clock.outputs.astype(jnp.uint32), _OUTPUT_EPOCH)
            wait = (goal[0] - now[0]) + (goal[1] - now[1])
            return self.method.waited(model, state, now[0], wait, draws)

        return self.observe(jax.vmap(of_one)(group.identity.key, group.state, group.clock))


def recording(runner: Runner) -> Runner:
    """The `runner` of a `ForwardMode` method, made to record what its `read` needs."""
    kind = _RecordingPool if isinstance(runner, Pool) else _RecordingLockstep
    return kind(**{field.name: getattr(runner, field.name) for field in fields(runner)})


def without_events(model: Model) -> Model:
    return Model.tree_unflatten(
        _network_without_events(network_of(model)), (parameter_values(model), initial_counts(model))
    )


@functools.lru_cache(maxsize=64)
def _network_without_events(network: Network) -> Network:
    return replace(network, events=(), outputs={})


def _reached(linear: ClosedJaxpr, varying: list[set[int]]) -> list[set[int]]:
    """The floats that vary with each parameter after a move, given those that did before."""
    count = len(varying)
    floats = range(len(linear.jaxpr.invars) - count)
    inputs = [frozenset([p]) for p in range(count)]
    inputs += [frozenset(p for p in range(count) if i in varying[p]) for i in floats]
    results = sources(linear.jaxpr, inputs)
    return [varying[p] | {i for i, each in enumerate(results) if p in each} for p in range(count)]


def _apply(linear: ClosedJaxpr, position: int, slopes: dict[int, Array]) -> list[Array]:
    """`linear` along each entry of one parameter. The `slopes` that are left out are zero."""
    zeros = [jnp.zeros(each.shape, each.dtype) for each in linear.in_avals]
    offset = len(zeros) - len(linear.out_avals)

    def evaluate(given: dict[int, Array]) -> list[Array]:
        arguments = [given.get(i, zero) for i, zero in enumerate(zeros)]
        return jax.core.eval_jaxpr(linear.jaxpr, linear.consts, *arguments)

    def along(direction: Array, slopes: dict[int, Array]) -> list[Array]:
        given = {position: direction} | {offset + i: slope for i, slope in slopes.items()}
        # A linear map is its own derivative, and `jvp` skips the work on inputs that are zero.
        return jax.jvp(evaluate, ({i: zeros[i] for i in given},), (given,))[1]

    value = zeros[position]
    if not value.ndim:
        return along(real(1), slopes)
    return jax.vmap(along)(real(jnp.eye(value.size)).reshape(value.size, *value.shape), slopes)


def _split(state: State) -> tuple[State, Slopes]:
    return state._replace(memory=state.memory.inner), state.memory.slopes


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _floats(state: State) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(state.memory) if _is_float(leaf)]


def _with_floats(state: State, floats: Sequence[Array]) -> State:
    rest = iter(floats)
    return state._replace(
        memory=jax.tree.map(lambda leaf: next(rest) if _is_float(leaf) else leaf, state.memory)
    )
