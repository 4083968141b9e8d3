"""A cluster of noisy rates at given counts, expanded over the environments that they read."""

import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments import is_traced
from .._environments.axes import Axis, Effort
from .._environments.continuous import Diffusing
from .._environments.custom import Supplied
from .._jaxpr.arithmetic import total
from .._jaxpr.branching import rarely
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real
from .._model.formula import Values
from .._model.graph import Evaluation, Node, positive_part
from .._model.network import Network
from .correlation import Correlation, ModalCorrelation
from .instant import check_centre
from .joint import JointChain, States
from .quadrature import Item, Rule
from .separation import Split
from .structure import noise_structure
from .supplied import SuppliedCorrelation
from .tables import AtomTable

# The counts of a place differ from the present ones in these species, by a multiple of these steps.
Place = tuple[tuple[str, int], ...]
HERE: Place = ()
MEAN = "mean"
# A rate in each discrete state: the coefficient of each item, and under MEAN its continuous mean.
Series = dict[States, dict[Hashable, Array]]
Names = tuple[str, ...]

_MOST_MISSED = 1e-4


class Expansion:
    """The reactions `wanted[place]`, with the values `places[place]`.

    Unless it `is_careful`, it leaves out the positive parts that would need a quadrature at each
    step, and `is_unsafe` tells whether any of them matters.
    """

    def __init__(
        self,
        network: Network,
        wanted: Mapping[Place, Sequence[int]],
        places: Mapping[Place, Values],
        axes: Mapping[str, Axis],
        checks: Checks,
        is_careful: bool,
    ) -> None:
        self.network, self.plan, self.places = network, noise_structure(network), places
        self._checks, self._is_careful = checks, is_careful
        self._chains: dict[tuple[Names, Place], JointChain] = {}
        self._correlations: dict[Names, Correlation] = {}
        self._at = {place: Evaluation(values) for place, values in places.items()}
        self._doubts: list[Array] = []
        self.cut_off: dict[int, Series] = {}
        """The probability that each rate is cut off at zero, under MEAN."""

        self._items = dict.fromkeys(
            self._item(atom, place)
            for place, members in wanted.items()
            for r in members
            for split in self._splits(r).values()
            for atom in split.terms
            if atom is not self.plan.graph.one
        )
        self.rules = {name: self._rule(axis) for name, axis in axes.items() if self._on(name)}
        groups: dict[Names, list[Item]] = {}
        for item in self._items:
            groups.setdefault(tuple(x for x in self.rules if x in item.atom.reads), []).append(item)
        self._tables = {
            names: AtomTable(items, places, [self.rules[name] for name in names])
            for names, items in groups.items()
            if names
        }
        self._summaries = {
            k: x for each in self._tables.values() for k, x in each.summaries.items()
        }
        for name in dict.fromkeys(n for r in wanted[HERE] for n in self.plan.readers[r].discrete):
            self.chain((name,))
        self.series = {
            (r, place): self._series(r, place) for place, members in wanted.items() for r in members
        }

    @property
    def is_unsafe(self) -> Array | None:
        return functools.reduce(operator.or_, self._doubts) if self._doubts else None

    @property
    def has_two_forms(self) -> bool:
        return self._is_careful or bool(self._doubts)

    def chain(self, names: Names, place: Place = HERE) -> JointChain:
        processes: list[Any] = [self.plan.processes[name] for name in names]
        if not any(species in each.reads for each in processes for species, _ in place):
            place = HERE
        if (names, place) not in self._chains:
            rates = [each.transition_rates(self.places[place]) for each in processes]
            chain = JointChain([len(each.labels) for each in processes], rates)
            if len(names) == 1 and place == HERE:
                processes[0].check_chain(rates[0], chain.solved, self._checks)
            self._chains[names, place] = chain
        return self._chains[names, place]

    def correlation(self, names: Names) -> Correlation:
        """Of the parts of the items that vary with exactly these continuous environments."""
        if names not in self._correlations:
            processes: list[Any] = [self.plan.processes[name] for name in names]
            items = self._on(*names)
            if isinstance(processes[0], Supplied):
                found: Correlation = SuppliedCorrelation(
                    processes[0], self.places[HERE], items, self._checks
                )
            else:
                tables = [x for read, x in self._tables.items() if set(names) <= set(read)]
                found = ModalCorrelation.of(processes, [self.rules[name] for name in names], tables)
            self._correlations[names] = found
        return self._correlations[names]

    def items_on(self, series: Series, names: Names) -> list[Hashable]:
        """The items in `series` that read all of these continuous environments."""
        keys = dict.fromkeys(key for terms in series.values() for key in terms)
        return [key for key in keys if isinstance(key, Item) and key.atom.reads.issuperset(names)]

    def marginal(self, series: Series, names: Names, kept: Names) -> Series:
        """`series`, a function of the discrete `names`, averaged over those that are not `kept`."""
        for axis in reversed(range(len(names))):
            if names[axis] not in kept:
                law, terms = self.chain((names[axis],)).law, {}  # type: ignore[var-annotated]
                for states, row in series.items():
                    target = terms.setdefault((*states[:axis], *states[axis + 1 :]), {})
                    add_to(target, {key: law[states[axis]] * x for key, x in row.items()})
                series = terms
        return series

    def component(self, series: Series, names: Names, kept: Names) -> Series:
        """The part of `series` that varies with each of `kept`, and with no other of `names`."""
        series = self.marginal(series, names, kept)
        for axis in range(len(kept)):
            mean = self.marginal(series, kept, (*kept[:axis], *kept[axis + 1 :]))
            series = {
                states: {
                    key: row.get(key, 0) - x
                    for key, x in mean[(*states[:axis], *states[axis + 1 :])].items()
                }
                for states, row in series.items()
            }
        return series

    def _splits(self, r: int) -> dict[States, Split]:
        splits = self.plan.readers[r].splits
        return {
            states: (self._is_careful and each.careful) or each for states, each in splits.items()
        }

    def _item(self, atom: Node, place: Place) -> Item:
        return Item(atom, place if any(species in atom.reads for species, _ in place) else HERE)

    def _on(self, *names: str) -> list[Item]:
        return [item for item in self._items if item.atom.reads.issuperset(names)]

    def _rule(self, axis: Axis) -> Rule:
        items, plan = self._on(axis.name), self.plan
        dimensions = max(len(item.atom.reads & plan.noisy) for item in items)
        effort: Effort = "full" if dimensions == 1 else "medium"
        if dimensions > 2 or any(item.atom.reads & plan.varying for item in items):
            effort = "lean"
        rule = Rule(axis, items, self.places, plan.noisy, effort)
        if rule.has_steps:
            self._checks.require(
                rule.missed < _MOST_MISSED,
                lambda: f"A rate has too many steps in environment {axis.name!r} to average",
                "Write each as its own comparison with a number, or use a method that follows the "
                "environment, such as 'lewis'.",
            )
        return rule

    def _series(self, r: int, place: Place) -> Series:
        channel, reader, splits = self.network.channels[r], self.plan.readers[r], self._splits(r)
        series: Series = {}
        for states in channel.formula.cases:
            named = dict(zip(reader.discrete, states, strict=True))
            if splits:
                series[states] = self._terms(r, splits[states], place)
            else:
                series[states] = {MEAN: channel.rate({**self.places[place], **named})}
            if place == HERE:
                labels = (f"{n}={self.plan.processes[n].labels[i]!r}" for n, i in named.items())  # type: ignore[index]
                title = f"{channel.title} with {', '.join(labels)}" if named else channel.title
                if reader.continuous and reader.continuous[0] in self.places[HERE]:
                    check_centre(
                        channel, {**self.places[HERE], **named}, reader.continuous, self._checks
                    )
                    self._check_tables(title, series[states])
                    self.cut_off.setdefault(r, {})[states] = {MEAN: self._cut(r, splits[states])}
                self._checks.require_rate(series[states][MEAN], title)
        return series

    def _terms(self, r: int, split: Split, place: Place) -> dict[Hashable, Array]:
        weigh = functools.partial(self.network.channels[r].weigh, self.places[place])
        terms = {self._item(a, place): weigh(self._at[place](c)) for a, c in split.terms.items()}
        constant = [terms.pop(item) for item in [Item(self.plan.graph.one)] if item in terms]
        process = self.plan.processes[self.plan.readers[r].continuous[0]]
        if isinstance(process, Supplied):
            means = (c * process.mean(self.places[place], item.atom) for item, c in terms.items())
            return {MEAN: total([*constant, *means]), **terms}  # type: ignore[dict-item]
        tables = [(c, self._summaries[item]) for item, c in terms.items()]
        if split.careful:
            least = (c * jnp.where(c < 0, table.most, table.least) for c, table in tables)
            self._doubts.append(total([*constant, *least]) < 0)
        mean = total([*constant, *(c * table.mean for c, table in tables)])
        return {MEAN: positive_part(mean), **terms}  # type: ignore[dict-item]

    def _cut(self, r: int, split: Split) -> Array:
        shares = []
        for node, atom in split.cuts:
            scale = self.network.channels[r].weigh(self.places[HERE], self._at[HERE](node))
            table = self._summaries.get(Item(atom))
            below, above = (table.below, table.above) if table else (real(0), real(1))
            shares.append(jnp.where(scale > 0, below, jnp.where(scale < 0, above, 0)))
        return total(shares)

    def _check_tables(self, title: str, terms: Mapping[Any, Array]) -> None:
        for item, coefficient in terms.items():
            if item in self._summaries:
                names = " and ".join(map(repr, sorted(item.atom.reads & self.plan.noisy)))
                self._summaries[item].check(coefficient == 0, title, names, self._checks)


def expand(
    network: Network,
    wanted: Mapping[Place, Sequence[int]],
    places: Mapping[Place, Values],
    checks: Checks,
    use: Callable[[Expansion], dict[Any, Array]],
) -> dict[Any, Array]:
    """The scalars that `use` makes of an expansion, which is a careful one where it must be."""
    plan, here = noise_structure(network), places[HERE]
    read = {name for r in wanted[HERE] for name in plan.readers[r].continuous}
    diffusing = [e for e in network.environments if e.name in read and isinstance(e, Diffusing)]
    axes = {each.name: each.axis(here, checks) for each in diffusing}
    centres = {name: axis.centre for name, axis in axes.items()}
    places = {**places, HERE: {**here, **centres}}
    quick = Expansion(network, wanted, places, axes, checks, is_careful=False)
    results, is_unsafe = use(quick), quick.is_unsafe
    if is_unsafe is None:
        return results

    def careful(checks: Checks) -> tuple[dict[Any, Array], Array]:
        return use(Expansion(network, wanted, places, axes, checks, True)), checks.passed()

    if not is_traced(is_unsafe) and is_unsafe:
        careful(checks)  # The host is repeating a failed step, and a check may explain it.
    program, shapes = jax.make_jaxpr(lambda: careful(Checks()), return_shape=True)()
    zeros = {key: jnp.zeros(x.shape, x.dtype) for key, x in (results | shapes[0]).items()}

    def recompute() -> tuple[dict[Any, Array], Array]:
        leaves = jax.core.eval_jaxpr(program.jaxpr, program.consts)
        better, passed = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        return zeros | better, passed

    results, passed = rarely(
        is_unsafe, recompute, (zeros | results, jnp.asarray(True)), is_costly=True
    )
    checks.require(passed, lambda: "The positive part of a rate has no average", "Check it.")
    return results


def subsets(names: Names) -> Iterator[Names]:
    """All of them, from the empty one up."""
    for size in range(len(names) + 1):
        yield from itertools.combinations(names, size)


def add_to(terms: dict[Hashable, Array], more: Mapping[Hashable, Array]) -> None:
    for key, value in more.items():
        terms[key] = terms[key] + value if key in terms else value


def coefficient_array(series: Series, chain: JointChain, keys: Sequence[Hashable]) -> Array:
    """The coefficients of `keys`, as [state, key]."""
    zero = real(0)
    flat = [series[states].get(key, zero) for states in chain.states for key in keys]
    return jnp.stack(flat).reshape(len(chain.states), len(keys))
