"""Pickles of release 0.1.0 name the module that held the master equation's results."""

import sys

from ._analysis.master import results

sys.modules[f"{__name__}.results"] = results
