"""`write_sbml`: a model as SBML Level 3 Version 2, with its environments as species."""

import os
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._arguments import Numeric, is_traced
from ..._environments.chains import solve_chain
from ..._environments.discrete import Switching
from ..._errors import JaxtaufeError, warn
from ..._model.event import TracedEvent, passed
from ..._model.formula import TIME, Formula
from ..._model.model import Model, check_model, initial_counts, network_of, values_at
from ..._model.reaction import Channel
from ..._storage.atomic import atomic_write, checked_suffix
from ..formulas.expression import ONE, ZERO, Expression, add, apply, factors, multiply, name, number
from .document import import_libsbml
from .recovery import as_number, as_truth, recover
from .writing import to_tree


def write_sbml(model: Model, path: str | os.PathLike[str]) -> None:
    """Write the model with its present values as SBML, in numbers of molecules.

    Each state of a discrete environment becomes a species that is 0 or 1. A continuous
    environment, or a formula that SBML's math cannot express, is refused.

    Args:
        model: The model.
        path: A file that ends with .xml or .sbml. It is replaced whole or not at all.
    """
    checked_suffix(path, (".xml", ".sbml"), "an SBML model")
    if is_traced(check_model(model)):
        raise JaxtaufeError("A model cannot be written while JAX traces it. Write it outside.")
    text = import_libsbml().writeSBMLToString(_Writer(model).document)
    with atomic_write(path) as draft:
        draft.write_bytes(text.encode())


class _Writer:
    def __init__(self, model: Model) -> None:
        self._model, self._network = model, network_of(model)
        self.document = import_libsbml().SBMLDocument(3, 2)
        self._target = self.document.createModel()
        self._taken: set[str] = set()
        # The model's own names are claimed first, so that they stay as they are.
        self._ids = {key: self._claim(key) for key in (*model.species, *model.parameters)}
        self._inputs: dict[str, Any] = {key: name(each) for key, each in self._ids.items()}
        self._inputs[TIME] = name(TIME)
        outputs = {
            key: self._claim(key)
            for key, formula in self._network.outputs.items()
            if key not in model.parameters or formula.reads != {key}
        }
        self._compartment = self._claim("cell")
        self._states: dict[str, list[str]] = {}

        self._add_header()
        self._add_values()
        environments = [self._add_states(process) for process in self._network.environments]
        for number_, channel in enumerate(self._network.channels):
            with _writing(f"the rate of {channel.title}"):
                self._add_channel(channel.name or f"reaction{number_}", channel)
        for process in environments:
            with _writing(f"a transition of {process.name!r}"):
                self._add_transitions(process)
        for key, identifier in outputs.items():
            with _writing(f"output {key!r}"):
                self._add_output(identifier, self._network.outputs[key])
        for event in self._network.events:
            if event.assigns_concentrations:
                warn(
                    f"In the written file, {event.title} sets an amount by the size that the "
                    "compartment has when it is triggered. That differs from the model if another "
                    "event of the same moment resizes the compartment first."
                )
            with _writing(event.title):
                self._add_event(event)

    def _claim(self, wanted: str) -> str:
        """A new identifier, in the ASCII that SBML allows."""
        spelt = "".join(
            letter if letter.isascii() else unicodedata.name(letter, "_").split()[-1].lower()
            for letter in unicodedata.normalize("NFKD", wanted)
            if not unicodedata.combining(letter)
        )
        identifier = re.sub(r"\W|^(?=\d)|^$", "_", spelt)
        while identifier in self._taken:
            identifier += "_"
        self._taken.add(identifier)
        return identifier

    def _add_header(self) -> None:
        self._target.setId(self._claim(self._model.name))
        self._target.setName(" ".join(self._model.description.split()))
        self._target.setSubstanceUnits("item")
        self._target.setExtentUnits("item")
        compartment = self._target.createCompartment()
        compartment.setId(self._compartment)
        compartment.setSize(1)
        compartment.setSpatialDimensions(3)
        compartment.setConstant(True)

    def _add_values(self) -> None:
        for key, count in self._model.initial.items():
            self._add_species(self._ids[key], count)
        assigned = {key for event in self._network.events for key in event.assignments}
        for key, value in self._model.parameters.items():
            if not np.ndim(value):
                self._add_parameter(self._ids[key], value, is_constant=key not in assigned)
                continue
            self._inputs[key] = np.empty(np.shape(value), object)
            for index, entry in np.ndenumerate(value):
                identifier = self._claim("_".join([key, *map(str, index)]))
                self._add_parameter(identifier, entry, is_constant=True)
                self._inputs[key][index] = name(identifier)
        for key, link in self._network.links.items():
            with _writing(f"the initial value of {key!r}"):
                assignment = self._target.createInitialAssignment()
                assignment.setSymbol(self._ids[key])
                assignment.setMath(to_tree(self._plain(link)))

    def _add_species(self, identifier: str, count: Numeric) -> None:
        species = self._target.createSpecies()
        species.setId(identifier)
        species.setCompartment(self._compartment)
        species.setInitialAmount(float(count))
        species.setHasOnlySubstanceUnits(True)
        species.setBoundaryCondition(False)
        species.setConstant(False)

    def _add_parameter(self, identifier: str, value: Numeric | None, *, is_constant: bool) -> None:
        parameter = self._target.createParameter()
        parameter.setId(identifier)
        parameter.setConstant(is_constant)
        if value is not None:
            parameter.setValue(float(value))

    def _add_states(self, process: Any) -> Switching:
        if not isinstance(process, Switching):
            raise JaxtaufeError(
                f"Cannot write environment {process.name!r} as SBML, which has no continuous "
                "random processes. Only discrete environments can be written."
            )
        first = process.first_state
        if first is None:
            rates = process.transition_rates(
                values_at(self._model, initial_counts(self._model), 0.0)
            )
            first = int(np.argmax(np.asarray(solve_chain(len(process.labels), rates).law)))
            warn(
                f"SBML cannot draw a random start, so in the file {process.name!r} starts in its "
                f"most likely state, {process.labels[first]!r}, and not in its stationary law."
            )
        states = [self._claim(f"{process.name}_{label}") for label in process.labels]
        for state, identifier in enumerate(states):
            self._add_species(identifier, state == first)
        self._states[process.name] = states
        return process

    def _cases(self, formula: Formula) -> Iterator[tuple[list[str], Expression]]:
        """The formula in each state of the environments, with the species that mark that state."""
        for states, case in formula.cases.items():
            pairs = zip(formula.switches, states, strict=True)
            yield [self._states[key][state] for key, state in pairs], recover(case, self._inputs)

    def _plain(self, formula: Formula, more: Mapping[str, Expression] | None = None) -> Expression:
        return recover(formula.cases[()], {**self._inputs, **(more or {})})

    def _add_channel(self, title: str, channel: Channel) -> None:
        reactants, products = (
            {self._ids[key]: n for key, n in side.items()}
            for side in (channel.reactants, channel.products)
        )
        for marks, rate in self._cases(channel.formula):
            if rate is not ZERO or not marks:
                present = dict.fromkeys(marks, 1)
                law = multiply(_weighed(rate, reactants, channel.is_mass_action), *map(name, marks))
                self._add_reaction(
                    "_".join([title, *marks]), reactants | present, products | present, law
                )

    def _add_transitions(self, process: Switching) -> None:
        states = self._states[process.name]
        for (source, target), formula in process.transitions.items():
            # A transition reads no environment but its own, in the state that it leaves.
            rate = recover(next(iter(formula.cases.values())), self._inputs)
            self._add_reaction(
                f"{states[source]}_to_{process.labels[target]}",
                {states[source]: 1},
                {states[target]: 1},
                multiply(rate, name(states[source])),
            )

    def _add_reaction(
        self, title: str, reactants: Mapping[str, int], products: Mapping[str, int], law: Expression
    ) -> None:
        reaction = self._target.createReaction()
        reaction.setId(self._claim(title))
        reaction.setReversible(False)
        for side, create in (
            (reactants, reaction.createReactant),
            (products, reaction.createProduct),
        ):
            for species, amount in side.items():
                reference = create()
                reference.setSpecies(species)
                reference.setStoichiometry(amount)
                reference.setConstant(True)
        for key in sorted(law.names - {*reactants, *products, TIME}):
            if self._target.getSpecies(key) is not None:
                reaction.createModifier().setSpecies(key)
        reaction.createKineticLaw().setMath(to_tree(law))

    def _add_output(self, identifier: str, formula: Formula) -> None:
        self._add_parameter(identifier, None, is_constant=False)
        cases = [multiply(value, *map(name, marks)) for marks, value in self._cases(formula)]
        rule = self._target.createAssignmentRule()
        rule.setVariable(identifier)
        rule.setMath(to_tree(add(*cases)))

    def _add_event(self, event: TracedEvent) -> None:
        values = {self._ids[key]: self._plain(each) for key, each in event.assignments.items()}
        identifier, put_off = self._claim(event.name or "event"), ZERO
        if event.period is not None:
            counter = self._claim(f"{identifier}_repeats")
            self._add_parameter(counter, 0, is_constant=False)
            values[counter] = add(name(counter), ONE)
            put_off = multiply(name(counter), self._plain(event.period))
        flags = {
            passed(i): as_number(
                apply("gt" if is_strict else "ge", name(TIME), add(self._plain(time), put_off))
            )
            for i, (time, is_strict) in enumerate(event.alarms)
        }
        element = self._target.createEvent()
        element.setId(identifier)
        element.setUseValuesFromTriggerTime(event.values_from_trigger)
        trigger = element.createTrigger()
        trigger.setMath(to_tree(as_truth(self._plain(event.condition, flags))))
        trigger.setInitialValue(not event.fires_at_start)
        trigger.setPersistent(event.persistent)
        if event.priority is not None:
            element.createPriority().setMath(to_tree(self._plain(event.priority)))
        for key, value in values.items():
            assignment = element.createEventAssignment()
            assignment.setVariable(key)
            assignment.setMath(to_tree(value))


def _weighed(rate: Expression, reactants: Mapping[str, int], is_mass_action: bool) -> Expression:
    """The whole law. Other simulators do not all stop a reaction whose reactant is missing."""
    for key, needed in reactants.items():
        falling = (add(name(key), number(-taken)) for taken in range(needed))
        if is_mass_action:
            rate = multiply(rate, *falling)
        elif not all(factors(rate).get(each, 0) > 0 for each in falling):
            rate = apply("piecewise", rate, apply("ge", name(key), number(needed)), ZERO)
    return rate


@contextmanager
def _writing(what: str) -> Iterator[None]:
    try:
        yield
    except JaxtaufeError as error:
        raise JaxtaufeError(
            f"Cannot write {what} as SBML. {error} Write it with arithmetic, comparisons, "
            "jnp.where and elementary functions."
        ) from None
