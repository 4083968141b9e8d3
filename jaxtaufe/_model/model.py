"""The model: an immutable pytree of parameters and initial counts over a static network."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._arguments import Numeric, count_array, is_traced, real_array
from .._errors import JaxtaufeError, unknown_name
from .._jaxpr.precision import count_dtype, real, real_dtype
from .._jaxpr.scopes import Scope
from .environment import (
    Environment,
    Surroundings,
    check_environments,
    trace_environment,
    vocabulary_of,
)
from .event import Event, trace_event
from .formula import TIME, Formula, RateSpec, Vocabulary, trace_formula
from .links import evaluate_link, trace_links
from .network import Network
from .printing import describe
from .reaction import Reaction, trace_reaction


@jax.tree_util.register_pytree_node_class
class Model:
    """A reaction network, with its parameters, initial counts and environment.

    Changing a value with `with_params` or `with_initial` never recompiles, and `jit`, `vmap` and
    `grad` go through a model as through any pytree.

    Args:
        species: The initial count of each species, in the order of the output.
        reactions: The reactions, in the order of `rate_moments`.
        parameters: Named numbers or arrays that rates may read. A parameter or an initial count
            may be a function of the others, and then follows them until it is set itself.
        environment: A fast random process that rates may read, or a list of independent ones.
        events: Sudden changes of counts and parameters, at given times or states.
        outputs: Named functions, in any form that a rate takes, to report beside the counts.
        name: A label for printing, plots and files.
        description: One line on what the model is.
    """

    __slots__ = ("_initial", "_network", "_parameters")
    _network: Network
    _parameters: tuple[Any, ...]
    _initial: tuple[Any, ...]

    def __init__(
        self,
        species: Mapping[str, ArrayLike | Callable[[Scope], ArrayLike]],
        reactions: Sequence[Reaction],
        parameters: Mapping[str, ArrayLike | Callable[[Scope], ArrayLike]] | None = None,
        environment: Environment | Sequence[Environment] | None = None,
        *,
        events: Sequence[Event] = (),
        outputs: Mapping[str, RateSpec] | None = None,
        name: str = "model",
        description: str = "",
    ) -> None:
        parameters = {} if parameters is None else parameters
        given: Any = [] if environment is None else environment
        environments = list(given) if isinstance(given, list | tuple) else [given]
        _check_parts(species, reactions, parameters, environments)
        outputs = {} if outputs is None else outputs
        _check_additions(events, outputs, [*species, *(each.name for each in environments)])
        given_values = {**parameters, **species}
        linked = {key: value for key, value in given_values.items() if callable(value)}
        values = {
            key: _initial_count(key, value) if key in species else _parameter(key, value)
            for key, value in given_values.items()
            if key not in linked
        }

        shapes = {key: np.shape(values.get(key, 0.0)) for key in parameters}
        outer = vocabulary_of(environments)
        all_shapes = {**dict.fromkeys(species, ()), **outer.shapes, **shapes}
        vocabulary = Vocabulary(all_shapes, outer.labels)
        self._network = Network(
            str(name),
            str(description),
            tuple(species),
            shapes,
            tuple(trace_reaction(reaction, tuple(species), vocabulary) for reaction in reactions),
            tuple(trace_environment(each, vocabulary) for each in environments),
            events=tuple(
                trace_event(event, number, tuple(species), shapes, vocabulary)
                for number, event in enumerate(events)
            ),
            outputs={
                key: trace_formula(spec, vocabulary, f"output {key!r}", role="formula")
                for key, spec in outputs.items()
            },
            links=trace_links(linked, vocabulary, frozenset(given_values)),
        )
        check_environments(
            Surroundings(self._network.environments, self._network.channels, self.species)
        )
        for key in self._network.links:
            values[key] = _linked_value(self._network, key, values)
        self._parameters, self._initial = _leaves(self._network, values)

    @property
    def name(self) -> str:
        return self._network.name

    @property
    def description(self) -> str:
        return self._network.description

    @property
    def species(self) -> tuple[str, ...]:
        return self._network.species

    @property
    def reactions(self) -> tuple[str, ...]:
        """The equation of each reaction."""
        return tuple(channel.equation for channel in self._network.channels)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the quantities that are reported beside the counts."""
        return tuple(self._network.outputs)

    @property
    def parameters(self) -> Mapping[str, Any]:
        names = self._network.parameter_shapes
        return MappingProxyType(dict(zip(names, self._parameters, strict=True)))

    @property
    def initial(self) -> Mapping[str, Any]:
        return MappingProxyType(dict(zip(self.species, self._initial, strict=True)))

    def with_params(self, /, **values: ArrayLike) -> "Model":
        """A copy with these parameters changed."""
        for name in values:
            if name in self.species:
                raise JaxtaufeError(f"{name!r} is a species. Set its count with `with_initial`.")
            if name not in self._network.parameter_shapes:
                raise _not_settable(self._network, "parameter", name, self.parameters)
        return with_values(self, values)

    def with_initial(self, /, **counts: ArrayLike) -> "Model":
        """A copy with these initial counts changed."""
        for name in counts:
            if name in self._network.parameter_shapes:
                raise JaxtaufeError(f"{name!r} is a parameter. Set it with `with_params`.")
            if name not in self.species:
                raise _not_settable(self._network, "species", name, self.species)
        return with_values(self, counts)

    def tree_flatten(self) -> tuple[tuple[Any, Any], Network]:
        return (self._parameters, self._initial), self._network

    @classmethod
    def tree_unflatten(cls, network: Network, leaves: tuple[Any, Any]) -> "Model":
        model = object.__new__(cls)
        model._network = network
        model._parameters, model._initial = leaves
        return model

    def __copy__(self) -> "Model":
        return self

    def __deepcopy__(self, memo: dict[int, object]) -> "Model":
        return self

    def __reduce__(self) -> NoReturn:
        raise JaxtaufeError(
            "A model holds traced code, which cannot be pickled. Build or `load` it in each "
            "process. `simulate` uses all cores by itself, and takes a `sweep` of values."
        )

    def __repr__(self) -> str:
        return describe(self._network, self.parameters, self.initial)


def network_of(model: Model) -> Network:
    """These three are functions, since every attribute of a `Model` is public for good."""
    return model._network


def parameter_values(model: Model) -> tuple[Any, ...]:
    return model._parameters


def initial_counts(model: Model) -> tuple[Any, ...]:
    return model._initial


def check_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise JaxtaufeError(
            f"Expected a Model, not {model!r}. `jaxtaufe.load` gives one from a name or a file."
        )
    return model


def values_at(model: Model, counts: Sequence[Numeric], t: Numeric) -> dict[str, Array]:
    """Everything that formulas may read, but for the environments."""
    named = {**model.parameters, **dict(zip(model.species, counts, strict=True)), TIME: t}
    return {name: real(value) for name, value in named.items()}


def in_working_precision(model: Model) -> Model:
    """The model with leaves of fixed types, so that new values reuse the compiled code."""
    parameters = tuple(np.asarray(value, real_dtype()) for value in model._parameters)
    initial = tuple(np.asarray(count, count_dtype()) for count in model._initial)
    return Model.tree_unflatten(model._network, (parameters, initial))


def with_values(model: Model, changes: Mapping[str, ArrayLike]) -> Model:
    """A copy with these parameters and initial counts changed, and those linked to them.

    A linked value that is set to anything but what its formula gives stops following.
    """
    network, values = model._network, {**model.parameters, **model.initial}
    for name, value in changes.items():
        if name not in values:
            raise _not_settable(network, "parameter or species", name, values)
        if name in network.parameter_shapes:
            values[name] = _parameter(name, value)
            _check_shape(f"Parameter {name!r}", values[name], network.parameter_shapes[name])
        else:
            values[name] = _initial_count(name, value)
    changed = set(changes)
    for name, link in model._network.links.items():
        if name not in changes:
            if link.reads & changed:
                values[name] = _linked_value(network, name, values)
                changed.add(name)
        elif not _agrees_with_link(network, name, values):
            if name in network.sums:
                raise JaxtaufeError(f"{name!r} is given by a rule. Set {_sources(link)} instead.")
            network = network.unlink(name)
    before = {**model.parameters, **model.initial}
    for name in sorted(changed & network.pinned):
        if is_traced((values[name], before[name])) or not np.array_equal(
            values[name], before[name]
        ):
            raise _pinned(name)
    return Model.tree_unflatten(network, _leaves(network, values))


def check_linked_sweep(model: Model, sweep: Mapping[str, np.ndarray]) -> None:
    """Refuse a sweep that gives a linked value out of range, which compiled code would round."""
    network, values, swept = model._network, {**model.parameters, **model.initial}, dict(sweep)
    for name, link in network.links.items():
        if name not in swept and link.reads & set(swept):
            convert = count_array if name in network.species else real_array
            swept[name] = convert(
                f"{name!r}, which follows {_sources(link)} through the sweep,",
                evaluate_link(link, values, swept),
            )
    if pinned := network.pinned & set(swept):
        raise _pinned(min(pinned))


def _leaves(network: Network, values: Mapping[str, Any]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    parameters = tuple(values[name] for name in network.parameter_shapes)
    return parameters, tuple(values[name] for name in network.species)


def _linked_value(network: Network, name: str, values: Mapping[str, Any]) -> Any:
    link = network.links[name]
    value = evaluate_link(link, values)
    if is_traced(value):
        return jnp.rint(value).astype(count_dtype()) if name in network.species else value
    source = f"{name!r}, which follows {_sources(link)},"
    if name in network.species:
        return int(count_array(f"The initial count of {source}", value))
    return float(real_array(f"Parameter {source}", value))


def _agrees_with_link(network: Network, name: str, values: Mapping[str, Any]) -> bool:
    link = network.links[name]
    if is_traced([values.get(each) for each in (name, *link.reads)]):
        return False
    return bool(np.isclose(values[name], evaluate_link(link, values), rtol=1e-12, atol=0))


def _sources(link: Formula) -> str:
    return ", ".join(sorted(link.reads - {TIME})) or "its formula"


def _pinned(name: str) -> JaxtaufeError:
    return JaxtaufeError(
        f"{name!r} decided the states of the lifted environment, so it cannot change now. Set it "
        "first, and lift afterwards: `load(model, environment=...)`."
    )


def _not_settable(network: Network, kind: str, name: str, known: Iterable[str]) -> JaxtaufeError:
    if name in network.pinned:
        return _pinned(name)
    if name not in network.outputs:
        return unknown_name(kind, name, known)
    sources = _sources(network.outputs[name])
    return JaxtaufeError(f"{name!r} is an output, which is computed. Change {sources} instead.")


def _parameter(name: str, value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value)
    array = real_array(f"Parameter {name!r}", value)
    array.flags.writeable = False
    return array if array.ndim else float(array)


def _initial_count(name: str, count: Any) -> Any:
    what = f"The initial count of {name!r}"
    checked = jnp.asarray(count) if is_traced(count) else count_array(what, count)
    _check_shape(what, checked, ())
    return checked if is_traced(count) else int(checked)


def _check_shape(what: str, value: ArrayLike, shape: tuple[int, ...]) -> None:
    if np.shape(value) != shape:
        raise JaxtaufeError(
            f"{what} must have shape {shape}, not {np.shape(value)}. For values that differ "
            "between replicas, pass `sweep=` to `simulate`."
        )


def _check_parts(
    species: object,
    reactions: Sequence[Reaction],
    parameters: object,
    environments: list[Environment],
) -> None:
    if not isinstance(species, Mapping) or not species:
        raise JaxtaufeError("species must map at least one name to a count, as in {'X': 10}.")
    if not isinstance(parameters, Mapping):
        raise JaxtaufeError("parameters must map names to values, as in {'k': 0.5}.")
    is_list = isinstance(reactions, Sequence) and len(reactions) > 0
    if not is_list or not all(isinstance(reaction, Reaction) for reaction in reactions):
        raise JaxtaufeError("reactions must be a list of at least one `Reaction`.")
    for environment in environments:
        if not isinstance(environment, Environment):
            raise JaxtaufeError(
                f"environment must be one such as `DiscreteEnvironment`, not {environment!r}."
            )
    seen = set()
    for name in [*species, *parameters, *(environment.name for environment in environments)]:
        _check_name(name)
        if name in seen:
            raise JaxtaufeError(
                f"The name {name!r} is used twice. Species, parameters and environments share "
                "one set of names, so rename one of them."
            )
        seen.add(name)


def _check_additions(events: object, outputs: object, reported: list[str]) -> None:
    if not isinstance(events, Sequence) or not all(isinstance(each, Event) for each in events):
        raise JaxtaufeError("events must be a list of `Event`.")
    if not isinstance(outputs, Mapping):
        raise JaxtaufeError(
            "outputs must map names to functions, as in {'total': lambda s: s.A + s.B}."
        )
    for name in outputs:
        _check_name(name)
        if name in reported:
            raise JaxtaufeError(
                f"Output {name!r} has the name of a species or an environment. Rename it."
            )


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not name.isidentifier():
        raise JaxtaufeError(
            f"{name!r} cannot be a name. Use letters, digits and _, not starting with a digit."
        )
