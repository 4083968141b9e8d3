"""`Statistic`: the base class for a statistic that a user writes."""

import functools
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._errors import JaxtaufeError
from ..._jaxpr.precision import precision
from ..._jaxpr.user_functions import TracedFunction
from .fold import Fold, Request, Setting, Total, dataset, fold_class, widened
from .jackknife import estimate
from .observables import Observables
from .programs import trace_statistic
from .samples import GROUPS, Samples

if TYPE_CHECKING:
    import xarray as xr

_MISTAKES = AttributeError, KeyError, NameError, TypeError


class Statistic(Request):
    """Subclass this for a statistic of your own. It gets standard errors with no more work.

    A state is an array, or a tuple or dict of arrays. `init`, `update` and `merge` are traced, so
    write them with jax.numpy.
    """

    @abstractmethod
    def init(self) -> Any:
        """The state of one replica that has seen nothing."""

    @abstractmethod
    def update(self, state: Any, n: Any) -> Any:
        """The state after one more output time. It is called in order, from the burn-in on.

        `n` has the counts (`n.X`, `n[0]`), the parameters, and the time `n.t`.
        """

    @abstractmethod
    def merge(self, first: Any, second: Any) -> Any:
        """One state for two sets of finished replicas, in 64 bits. Their order must not matter."""

    @abstractmethod
    def finish(self, state: Any) -> Any:
        """The result, from a merged state in NumPy: an array, or a dict of them by name.

        An xarray.DataArray in place of an array keeps its labels.
        """

    def _bind(self, setting: Setting) -> Fold:
        model, name = setting.job.model, type(self).__name__
        init = trace_statistic(f"{name}.init", lambda _: self.init(), model)
        state = init.results
        # A plain 0 in `init` may well become a float.
        for _ in range(3):
            update = trace_statistic(
                f"{name}.update", lambda n, state: self.update(state, n), model, state
            )
            _check_alike(f"{name}.update", state, update.results)
            if _types(state) == _types(update.results):
                break
            state = update.results
        else:
            raise JaxtaufeError(f"{name}.update keeps changing the types in its state. Fix them.")
        wide = jax.tree.map(lambda each: widened(np.zeros(each.shape, each.dtype)), state)
        with precision("float64"):
            merge = trace_statistic(
                f"{name}.merge", lambda _, *both: self.merge(*both), model, wide, wide
            )
        _check_alike(f"{name}.merge", state, merge.results)
        if _types(merge.results) != _types(wide):
            raise JaxtaufeError(
                f"{name}.merge must keep the types of the state, {_types(wide)}, but gives "
                f"{_types(merge.results)}. Start from floats in `init`."
            )
        fold = _Custom(init, update, merge, _Owner(self))
        fold.rehearse_finish()
        return fold


@dataclass(frozen=True)
class _Owner:
    """Compiled code does not depend on it, so all are equal."""

    statistic: Statistic = field(compare=False)


@fold_class()
class _Custom(Fold):
    """It remembers each replica's state. A total has the leaves of each group's, by number."""

    kind = "custom"
    start: TracedFunction
    step: TracedFunction
    join: TracedFunction
    owner: _Owner

    @property
    def observed(self) -> tuple[Observables, ...]:
        return (
            Observables(("init", "update", "merge"), (self.start, self.step, self.join), False),
        )

    def settings(self) -> dict[str, Any]:
        shapes = [list(leaf.shape) for leaf in jax.tree.leaves(self.step.results)]
        return {"class": self._class_name, "shapes": shapes}

    def total_size(self, setting: Setting) -> int:
        return GROUPS * sum(leaf.size for leaf in jax.tree.leaves(self.step.results))

    def init(self, lanes: int) -> list[Array]:
        pairs = zip(*map(jax.tree.leaves, (self.start({}), self.step.results)), strict=True)
        return [
            jnp.broadcast_to(jnp.asarray(value, like.dtype)[..., None], (*like.shape, lanes))
            for value, like in pairs
        ]

    def update(self, memory: list[Array], samples: Samples) -> tuple[Any, Any]:
        def step(row: Array, leaves: list[Array]) -> list[Array]:
            return jax.tree.leaves(samples.run(self.step, row, leaves))

        return samples.each_row(step, memory), ()

    def read(self, sums: Any) -> None:
        return None

    def close(self, memory: list[np.ndarray], replicas: int) -> Total:
        lanes = memory[0].shape[-1]
        shape = (-1, min(GROUPS, lanes))
        leaves = [np.moveaxis(each, -1, 0).reshape(*shape, *each.shape[:-1]) for each in memory]
        return self._merge_rows((np.arange(lanes) < replicas).reshape(shape), leaves)

    def merge(self, first: Total, second: Total) -> Total:
        present, *leaves = (np.stack([first[name], second[name]]) for name in first)
        return self._merge_rows(present, leaves)

    def _merge_rows(self, present: np.ndarray, leaves: list[np.ndarray]) -> Total:
        with _on_the_host():
            present, merged = _merge_rows(self.join, present, leaves)
        return {"present": np.array(present), **{str(i): np.array(x) for i, x in enumerate(merged)}}

    def finish(self, total: Total, setting: Setting) -> "xr.Dataset":
        import xarray as xr

        groups = setting.groups
        cases = 1 + groups * (groups > 1)
        _, *leaves = (np.repeat(each[:groups, None], cases, axis=1) for each in total.values())
        _, *leaves = self._merge_rows(~np.eye(groups, cases, 1, dtype=bool), leaves).values()
        with self._explained(Exception):
            results = [self._result([leaf[case] for leaf in leaves]) for case in range(cases)]
        shapes = [{name: np.shape(value) for name, value in each.items()} for each in results]
        if other := next((each for each in shapes if each != shapes[0]), None):
            raise JaxtaufeError(
                f"{self._class_name}.finish must give the same names and shapes for any set of "
                f"replicas, but gave {shapes[0]} and {other}."
            )

        variables: dict[str, Any] = {}
        coordinates: dict[Any, Any] = {}
        for name, value in results[0].items():
            dimensions: Any = [f"{name}_{axis}" for axis in range(np.ndim(value))]
            if isinstance(value, xr.DataArray):
                dimensions = value.dims
                coordinates |= value.coords
            variables |= estimate(
                name, dimensions, np.stack([each[name] for each in results]) + 0.0
            )
        return dataset(variables, coordinates, groups - 1)

    def rehearse_finish(self) -> None:
        """Find a mistake in `finish` before the run. The made-up state may cause other errors."""
        leaves = [widened(np.ones(x.shape, x.dtype)) for x in jax.tree.leaves(self.step.results)]
        try:
            with self._explained(*_MISTAKES), warnings.catch_warnings(action="ignore"):
                self._result([leaf[()] for leaf in leaves])
        except JaxtaufeError:
            raise
        except Exception:
            return

    @property
    def _class_name(self) -> str:
        return type(self.owner.statistic).__name__

    @contextmanager
    def _explained(self, *kinds: type[Exception]) -> Iterator[None]:
        try:
            yield
        except JaxtaufeError:
            raise
        except kinds as error:
            raise JaxtaufeError(
                f"In {self._class_name}.finish: {type(error).__name__}: {error}. It gets a state "
                "like that of `init`, in NumPy."
            ) from error

    def _result(self, leaves: list[np.ndarray]) -> dict[str, Any]:
        state = jax.tree.unflatten(jax.tree.structure(self.step.results), leaves)
        with _on_the_host():
            result = self.owner.statistic.finish(state)
        named = result if isinstance(result, Mapping) else {"value": result}
        for name, value in named.items():
            if not isinstance(name, str) or np.asarray(value).dtype.kind not in "biuf":
                raise JaxtaufeError(
                    f"{self._class_name}.finish must give real numbers or arrays, alone or in a "
                    f"dict by name, not {result!r}."
                )
        return dict(named)


@functools.partial(jax.jit, static_argnums=0)
def _merge_rows(join: TracedFunction, present: Array, leaves: list[Array]) -> Any:
    """Merge [row, column, …] to [column, …]. Only the states that are `present` count."""

    def merge(first: Any, second: Any) -> Any:
        both = jax.tree.leaves(join({}, first[1], second[1]))
        return first[0] | second[0], [
            jnp.where(first[0], jnp.where(second[0], merged, a), b)
            for merged, a, b in zip(both, first[1], second[1], strict=True)
        ]

    nothing = jax.tree.map(lambda each: jnp.zeros_like(each[0]), (present, leaves))
    return lax.scan(lambda *both: (jax.vmap(merge)(*both), None), nothing, (present, leaves))[0]


@contextmanager
def _on_the_host() -> Iterator[None]:
    """In float64, which a TPU lacks."""
    device = None
    with suppress(RuntimeError):
        device = jax.local_devices(backend="cpu")[0]
    with precision("float64"), jax.default_device(device):
        yield


def _types(state: Any) -> list[str]:
    return [leaf.dtype.name for leaf in jax.tree.leaves(state)]


def _check_alike(what: str, state: Any, result: Any) -> None:
    before, after = (jax.tree.map(lambda x: str(x.shape), each) for each in (state, result))
    if not jax.tree.leaves(state) or before != after:
        raise JaxtaufeError(
            f"{what} must return a state with the arrays and shapes that `init` gives, {before}, "
            f"not {after}."
        )
