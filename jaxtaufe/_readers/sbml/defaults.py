"""Attributes that Level 3 requires and many files leave out. They get Level 2's defaults."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..._errors import warn

if TYPE_CHECKING:
    import libsbml

_DEFAULTS: dict[str, dict[str, bool | int]] = {
    "unit": {"exponent": 1, "scale": 0, "multiplier": 1},
    "compartment": {"constant": True},
    "species": {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False},
    "parameter": {"constant": True},
    "reaction": {"reversible": True, "fast": False},
    "speciesReference": {"constant": True, "stoichiometry": 1},
    "event": {"useValuesFromTriggerTime": True},
    "trigger": {"initialValue": True, "persistent": True},
}
_NAMES = {attribute.lower() for each in _DEFAULTS.values() for attribute in each}
_MISSING = re.compile(r"The required attribute '(\w+)' is missing")


def has_default(complaint: str) -> bool:
    """Whether libSBML's complaint is about an attribute that `fill_defaults` supplies."""
    missing = _MISSING.search(complaint)
    return missing is not None and missing[1].lower() in _NAMES


def fill_defaults(model: "libsbml.Model") -> None:
    if model.getLevel() == 1:
        # Level 1 has a default volume, which libSBML gives but does not count as set.
        for compartment in model.getListOfCompartments():
            compartment.setSize(compartment.getVolume())
    if model.getLevel() < 3:
        return
    computed = {each.getVariable() for each in model.getListOfRules()} - {""}
    computed |= {each.getSymbol() for each in model.getListOfInitialAssignments()}
    filled: dict[str, dict[str, None]] = {}
    for element in _elements(model):
        kind = element.getElementName()
        for attribute, value in _DEFAULTS[kind].items():
            method = attribute[0].upper() + attribute[1:]
            if (
                getattr(element, f"isSet{method}")()
                or (attribute == "fast" and model.getVersion() > 1)
                or (attribute == "stoichiometry" and element.getId() in computed)
            ):
                continue
            getattr(element, f"set{method}")(value)
            filled.setdefault(kind, {})[f'{attribute}="{str(value).lower()}"'] = None
    if filled:
        listing = "; ".join(f"{' '.join(each)} for <{kind}>" for kind, each in filled.items())
        warn(
            f"The file lacks attributes that SBML requires. The usual defaults stand in: {listing}."
        )


def _elements(model: "libsbml.Model") -> Iterator["libsbml.SBase"]:
    for definition in model.getListOfUnitDefinitions():
        yield from definition.getListOfUnits()
    yield from model.getListOfCompartments()
    yield from model.getListOfSpecies()
    yield from model.getListOfParameters()
    for reaction in model.getListOfReactions():
        yield from (reaction, *reaction.getListOfReactants(), *reaction.getListOfProducts())
    for event in model.getListOfEvents():
        yield event
        if event.isSetTrigger():
            yield event.getTrigger()
