"""What the two compiled loops share: one for fixed steps, and one for events."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real, real_dtype
from ..._model.model import Model, network_of, with_values
from ..._random.draws import Draws, replica_key
from ..._random.threefry import Words
from ..._stepping.context import Context, State
from ..._stepping.method import Method
from ..._stepping.outputs import read_outputs
from ..._stepping.with_events import with_events
from ..schedule import Block

T = TypeVar("T")
Records = tuple[Array, ...]
Tallies = dict[str, Array]


class Identity(NamedTuple):
    """All that tells one replica from another."""

    key: Words
    sweep: Mapping[str, Array]


class Chunk(NamedTuple):
    """The replicas that advance together. Each leaf but the records is [replica, …]."""

    identity: Identity
    state: State
    clock: Any
    """Where each replica is in time, in the runner's own terms."""
    records: Records
    """[output in the block, replica], for each of `recorded_names`."""


class Report(NamedTuple):
    """How a chunk stands after a call to `advance`, for each replica."""

    failed: Array
    done: Array
    """Whether it has reached the block's last output."""
    t: Array
    tallies: Tallies
    """Sums over this call alone."""


@dataclass(frozen=True)
class Runner(ABC):
    """Pure functions that move a chunk through a block of outputs, in as many calls as it takes.

    How the work is cut into chunks, blocks and calls never changes a replica's path.
    """

    method: Method
    block_length: int
    record_environment: bool

    def start(
        self, model: Model, seed: Array, replicas: Array, sweep: Mapping[str, Array]
    ) -> tuple[Chunk, Array]:
        """The chunk of these replica numbers at time zero, and which of them failed to start."""

        def start_one(replica: Array, own: Mapping[str, Array]) -> tuple[Identity, State, Array]:
            identity, checks = Identity(replica_key(seed, replica), own), Checks()
            return identity, self.init(model, identity, checks), checks.passed()

        identity, state, passed = jax.vmap(start_one)(replicas, sweep)
        shape = self.block_length, len(replicas)
        derived = (jnp.zeros((), real_dtype()),) * len(model.outputs)
        records = tuple(jnp.zeros(shape, each.dtype) for each in self.observe(state, derived))
        return Chunk(identity, state, self.first_clock(passed), records), ~passed

    def init(self, model: Model, identity: Identity, checks: Checks) -> State:
        context = Context(Draws.at_start(identity.key), checks)
        return with_events(self.method, model).init(with_values(model, identity.sweep), context)

    def observe(self, state: State, derived: tuple[Array, ...] = ()) -> tuple[Array, ...]:
        return (*state.counts, *derived, *(state.environment if self.record_environment else ()))

    def derive(
        self, model: Model, identity: Identity, state: State, t: Array, number: Array
    ) -> tuple[Array, ...]:
        """The model's outputs in many replicas. The output's `t` and `number` may be shared."""
        if not model.outputs:
            return ()

        def of_one(identity: Identity, state: State, t: Array, number: Array) -> tuple[Array, ...]:
            own = with_values(model, identity.sweep)
            return tuple(map(real, read_outputs(self.method, own, state, t, identity.key, number)))

        shared = (jnp.broadcast_to(each, state.counts[0].shape) for each in (t, number))
        return jax.vmap(of_one)(identity, state, *shared)

    @abstractmethod
    def first_clock(self, started: Array) -> Any:
        """The clock at time zero. A replica that has not `started` counts as failed."""

    @abstractmethod
    def advance(
        self, model: Model, chunk: Chunk, block: Block, budget: Array
    ) -> tuple[Chunk, Report]:
        """Go on for about `budget` steps, or to the block's end. A failed replica stands still."""

    @abstractmethod
    def repeat_step(self, model: Model, replica: Chunk, block: Block, checks: Checks) -> None:
        """Take the next step of one failed `replica` again, so that `checks` can explain it."""


def recorded_names(model: Model, with_environment: bool) -> list[str]:
    """What the records of a chunk hold."""
    processes = network_of(model).environments if with_environment else ()
    return [*model.species, *model.outputs, *(each.name for each in processes)]


def by_replica(records: Sequence[Array]) -> Array:
    """Records [output, replica] as one array [replica, output, record]."""
    return jnp.stack(records, axis=-1).swapaxes(0, 1)


def where(condition: Array, chosen: T, otherwise: T) -> T:
    """Choose between two pytrees of one replica."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
