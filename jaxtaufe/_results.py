"""Pickles of release 0.1.0 name the modules that held its results. This leads them on."""

import sys

from ._analysis.common import recorded
from ._analysis.passage import result
from ._analysis.simulate import run
from ._analysis.statistics import summary

_HOMES = {"passage": result, "recorded": recorded, "run": run, "summary": summary}
sys.modules.update({f"{__name__}.{name}": module for name, module in _HOMES.items()})
