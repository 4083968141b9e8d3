"""How many molecules one unit of a species' substance is."""

import math
from typing import TYPE_CHECKING

from ..formulas.remedies import NeedsSizeError
from .document import import_libsbml
from .mathml import AVOGADRO

if TYPE_CHECKING:
    import libsbml

_KINDS = {"item": 1.0, "dimensionless": 1.0, "mole": AVOGADRO, "avogadro": AVOGADRO}


def molecules_per_unit(model: "libsbml.Model", species: "libsbml.Species") -> float:
    unit = species.getSubstanceUnits() or model.getSubstanceUnits()
    if not unit and model.getLevel() < 3:
        unit = "substance"
    definition = model.getUnitDefinition(unit)
    if definition is not None:
        return _defined(definition)
    if unit == "substance" and model.getLevel() < 3:
        # Levels 1 and 2 imply moles. Whole moles would be absurd, so whole numbers are molecules.
        return AVOGADRO if any(map(_looks_like_moles, model.getListOfSpecies())) else 1.0
    return _of_kind(unit) if unit else 1.0


def _looks_like_moles(species: "libsbml.Species") -> bool:
    if species.getBoundaryCondition() or species.getConstant():
        return False
    amount = species.getInitialAmount()
    if species.isSetInitialConcentration():
        compartment = species.getModel().getCompartment(species.getCompartment())
        size = 1.0 if compartment is None else compartment.getSize()
        amount = species.getInitialConcentration() * size
    return math.isfinite(amount) and not math.isclose(amount, round(amount), rel_tol=1e-9)


def _defined(definition: "libsbml.UnitDefinition") -> float:
    scale = 1.0
    for unit in definition.getListOfUnits():
        kind = import_libsbml().UnitKind_toString(unit.getKind())
        if kind != "dimensionless" and unit.getExponentAsDouble() != 1:
            kind = definition.getId()
        scale *= _of_kind(kind) * unit.getMultiplier() * float(f"1e{unit.getScale()}")
    if not 0 < scale < math.inf:
        raise NeedsSizeError(f"The unit {definition.getId()!r} has no positive size.")
    return 1.0 if math.isclose(scale, 1, rel_tol=1e-3) else scale


def _of_kind(kind: str) -> float:
    if kind not in _KINDS:
        raise NeedsSizeError(f"Its substance unit is {kind!r}, which gives no number of molecules.")
    return _KINDS[kind]
