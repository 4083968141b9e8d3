"""What each identifier of an SBML model stands for, in terms of counts and parameters."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ..._errors import JaxtaufeError, unknown_name, warn
from ..formulas.evaluation import evaluate
from ..formulas.expression import ONE, ZERO, Expression, divide, group, multiply, name, number
from ..formulas.remedies import ANOTHER_SIMULATOR
from .mathml import MathReader
from .units import molecules_per_unit

if TYPE_CHECKING:
    import libsbml


class Symbols:
    """A species' name in an expression is its number of molecules. Rules are written out."""

    def __init__(self, model: "libsbml.Model", has_lines: bool, system_size: float | None) -> None:
        self.model, self._has_lines, self.system_size = model, has_lines, system_size
        self._placed: JaxtaufeError | None = None
        self._elements: dict[str, libsbml.SBase] = {}
        self.species = self._index(model.getListOfSpecies())
        self.compartments = self._index(model.getListOfCompartments())
        self.parameters = self._index(model.getListOfParameters())
        self.reactions = self._index(model.getListOfReactions())
        self._references = self._index(
            reference
            for reaction in model.getListOfReactions()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        )
        self._math = MathReader(self._index(model.getListOfFunctionDefinitions()))
        self._defined: dict[str, Any] = {}
        self.rules = self._by_target(model.getListOfRules(), lambda each: each.getVariable())
        self.initial_assignments = self._by_target(
            model.getListOfInitialAssignments(), lambda each: each.getSymbol()
        )
        self.assigned = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self.scales: dict[str, float] = {}
        for key, species in self.species.items():
            with self.within(f"species {key!r}", species):
                self.scales[key] = system_size or molecules_per_unit(model, species)
        self.local_values: dict[str, float] = {}
        self._values: dict[str, Expression] = {}
        self._laws: dict[Any, Expression] = {}
        self._resolving: list[str] = []

    @contextmanager
    def within(self, what: str, element: "libsbml.SBase") -> Iterator[None]:
        """Say in any error which part of the file it is about."""
        try:
            yield
        except JaxtaufeError as error:
            if error is not self._placed:
                line = f" at line {element.getLine()}" if self._has_lines else ""
                self._placed, error.args = error, (f"In {what}{line}: {error}",)
            raise

    def is_scaled(self, key: str) -> bool:
        """Whether the file gives this species in a unit other than molecules."""
        return self.system_size is not None or self.scales[key] != 1

    def read(self, math: "libsbml.ASTNode | None", depth: int = 0) -> Expression:
        return self._math.read(math, self.value, depth)

    def value(self, key: str, depth: int = 0) -> Expression:
        """What `key` means in a formula of the file."""
        if key in self._resolving:
            circle = " → ".join([*self._resolving[self._resolving.index(key) :], key])
            raise JaxtaufeError(f"{circle} are defined in a circle, which SBML forbids.")
        if key not in self._values:
            self._resolving.append(key)
            if key in self.rules:
                with self.within(f"the rule for {key!r}", self.rules[key]):
                    self._values[key] = self.read(self.rules[key].getMath(), depth)
            else:
                self._values[key] = self._plain_value(key, depth)
            self._resolving.pop()
        return self._values[key]

    def unit(self, key: str) -> Expression:
        """What turns the value of `key` in the file's formulas into a number of molecules."""
        species = self.species.get(key)
        if species is None:
            return ONE
        if species.getHasOnlySubstanceUnits():
            return number(self.scales[key])
        compartment = self.compartments.get(species.getCompartment())
        if compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0:
            return number(self.scales[key])
        return self._molecules_per_concentration(species)

    def start(self, key: str) -> Expression | None:
        """The value at time zero, in molecules for a species, or None if the file gives none."""
        if key in self.initial_assignments:
            assignment = self.initial_assignments[key]
            with self.within(f"the initial assignment of {key!r}", assignment):
                return multiply(self.read(assignment.getMath()), self.unit(key))
        element = self._elements[key]
        if key in self.parameters:
            return number(element.getValue()) if element.isSetValue() else None
        if key in self.compartments:
            return number(element.getSize()) if element.isSetSize() else None
        if element.isSetInitialAmount():
            return number(element.getInitialAmount() * self.scales[key])
        if element.isSetInitialConcentration() and element.getInitialConcentration():
            concentration = number(element.getInitialConcentration())
            with self.within(f"species {key!r}", element):
                return multiply(concentration, self._molecules_per_concentration(element))
        return ZERO

    def law(self, reaction: "libsbml.Reaction", depth: int = 0) -> Expression:
        """The kinetic law, in the file's units. Its local parameters get names of their own."""
        law = reaction.getKineticLaw()
        if law is None or law.getMath() is None:
            raise JaxtaufeError("It has no kinetic law, so the file does not say how fast it runs.")
        if reaction.getId() not in self._laws:
            listed = law.getListOfLocalParameters() or law.getListOfParameters()
            local = {each.getId(): self._local(reaction.getId(), each) for each in listed}

            def resolve(key: str, depth: int) -> Expression:
                return local[key] if key in local else self.value(key, depth)

            self._laws[reaction.getId()] = self._math.read(law.getMath(), resolve, depth)
        return self._laws[reaction.getId()]

    def stoichiometry(self, reference: "libsbml.SpeciesReference") -> float:
        key, species = reference.getId(), reference.getSpecies()
        given = self.rules.get(key) or self.initial_assignments.get(key)
        if reference.isSetStoichiometryMath():
            given = reference.getStoichiometryMath()
        formula = None if given is None else self.read(given.getMath())
        if key in self.assigned or (formula is not None and formula.names):
            raise JaxtaufeError(
                f"The stoichiometry of {species!r} can vary, which is not supported. "
                + ANOTHER_SIMULATOR
            )
        if formula is None:
            return reference.getStoichiometry() / (reference.getDenominator() or math.nan)
        return float(evaluate(formula, {}))

    def is_placeholder(self, key: str) -> bool:
        """Whether it is the compartment that Antimony makes up for a model that has none."""
        return (
            key == "default_compartment"
            and key in self.compartments
            and self.compartments[key].getSize() == 1
            and key not in {*self._defined, *self.assigned}
        )

    def _plain_value(self, key: str, depth: int) -> Expression:
        if key in self.species:
            value = divide(name(key), self.unit(key))
            # Apart, the powers of a large count and of the system size would overflow.
            return value if self.system_size in (None, 1) else group(value)
        if key in self.reactions:
            with self.within(f"reaction {key!r}", self.reactions[key]):
                return self.law(self.reactions[key], depth)
        if key in self._references:
            return number(self.stoichiometry(self._references[key]))
        if key not in self.parameters and key not in self.compartments:
            raise unknown_name("name", key, [*self.species, *self.parameters, *self.compartments])
        if key not in self.initial_assignments and self.start(key) is None:
            if key in self.parameters:
                raise JaxtaufeError(f"Parameter {key!r} has no value in the file.")
            warn(
                f"Compartment {key!r} has no size, which a formula or a concentration needs, so it "
                "was taken as 1. It is a parameter, which `with_params` or --set can change."
            )
            self.compartments[key].setSize(1)
        return ONE if self.is_placeholder(key) else name(key)

    def _molecules_per_concentration(self, species: "libsbml.Species") -> Expression:
        size, scale = self.value(species.getCompartment()), self.scales[species.getId()]
        if scale == 1:
            return size
        # Apart, the powers of 6e23 would overflow.
        return group(multiply(number(scale), size))

    def _local(self, reaction: str, parameter: "libsbml.Parameter") -> Expression:
        if not parameter.isSetValue():
            raise JaxtaufeError(f"Local parameter {parameter.getId()!r} has no value in the file.")
        key = f"{reaction}_{parameter.getId()}"
        while key in self._elements or key in self.local_values:
            key += "_"
        self.local_values[key] = parameter.getValue()
        return name(key)

    def _index(self, elements: Iterable["libsbml.SBase"]) -> dict[str, "libsbml.SBase"]:
        found = {}
        for element in elements:
            if key := element.getId():
                with self.within(f"<{element.getElementName()}>", element):
                    if key in self._elements:
                        raise JaxtaufeError(
                            f"The identifier {key!r} is used twice, which SBML forbids."
                        )
                found[key] = self._elements[key] = element
        return found

    def _by_target(
        self, elements: Iterable["libsbml.SBase"], target: Callable[["libsbml.SBase"], str]
    ) -> dict[str, "libsbml.SBase"]:
        found = {}
        settable = {*self.species, *self.parameters, *self.compartments, *self._references}
        for element in elements:
            key, is_rule = target(element), element.getElementName().endswith("Rule")
            with self.within(f"<{element.getElementName()}>", element):
                if is_rule and element.isAlgebraic():
                    raise JaxtaufeError(f"An algebraic rule is not supported. {ANOTHER_SIMULATOR}")
                if is_rule and element.isRate():
                    raise JaxtaufeError(
                        f"The rate rule for {key!r} is not supported, since it does not say which "
                        "reactions make the change. This model needs a solver of differential "
                        "equations."
                    )
                if key not in settable:
                    raise unknown_name("name", key, sorted(settable))
                if key in self._defined:
                    raise JaxtaufeError(
                        f"{key!r} has more than one rule or initial assignment, which SBML forbids."
                    )
            # Since Level 3 Version 2, one without a formula has no effect.
            if element.getMath() is not None:
                found[key] = self._defined[key] = element
        return found
