"""Small SBML documents for tests, and a look at a model's rates."""

import antimony
import libsbml
import numpy as np
import pytest

from jaxtaufe._jaxpr.precision import precision
from jaxtaufe._model.model import values_at


def slow(*values):
    """A case of a test that only `-m validation` runs."""
    return pytest.param(*values, marks=pytest.mark.validation)


def sbml(text, edit=None, level=(3, 2)):
    """Antimony `text` as SBML, after `edit` has changed libSBML's model."""
    assert antimony.loadAntimonyString(text) >= 0, antimony.getLastError()
    document = libsbml.readSBMLFromString(antimony.getSBMLString(antimony.getMainModuleName()))
    antimony.clearPreviousLoads()
    if level != (3, 2):
        assert document.setLevelAndVersion(*level, False)
    if edit:
        edit(document.getModel())
    return libsbml.writeSBMLToString(document)


def rates(model, t=0.0, dtype="float64", **state):
    """The rate of each reaction, at the initial counts unless `state` gives others."""
    with precision(dtype):
        counts = [state.pop(name, count) for name, count in model.initial.items()]
        values = values_at(model, counts, t) | state
        return np.array([channel.rate(values) for channel in model._network.channels])
