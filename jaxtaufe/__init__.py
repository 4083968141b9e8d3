"""Ensembles of stochastic reaction networks in fast random environments, in pure JAX."""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

# Names load on first use, so that the command's --help does not wait for JAX.
_HOMES = {
    "Adiabatic": "_methods.adiabatic",
    "Auto": "_methods.auto",
    "CoxIngersollRoss": "_environments.diffusion",
    "CustomEnvironment": "_environments.custom",
    "DEED": "_methods.deed",
    "Diffusion": "_environments.diffusion",
    "DiscreteEnvironment": "_environments.discrete",
    "Distribution": "_analysis.master.results",
    "Event": "_model.event",
    "Finding": "_analysis.check.verdict",
    "FirstPassage": "_analysis.passage.result",
    "Fit": "_analysis.fitting.result",
    "GADE": "_methods.gade",
    "Gillespie": "_methods.gillespie",
    "JaxtaufeError": "_errors",
    "JaxtaufeWarning": "_errors",
    "Lewis": "_methods.lewis",
    "MasterEquation": "_analysis.master.equation",
    "Model": "_model.model",
    "OrnsteinUhlenbeck": "_environments.ornstein_uhlenbeck",
    "PassageTime": "_analysis.master.results",
    "Paths": "_analysis.simulate.sample_paths",
    "Reaction": "_model.reaction",
    "Run": "_analysis.simulate.run",
    "Sensitivity": "_analysis.gradients.result",
    "SimulationError": "_errors",
    "StationaryLawError": "_errors",
    "Summary": "_analysis.statistics.summary",
    "TauFE": "_methods.taufe",
    "TauFE2": "_methods.taufe2",
    "Verdict": "_analysis.check.verdict",
    "check": "_analysis.check.check",
    "expectation": "_analysis.gradients.expectation",
    "first_passage": "_analysis.passage.first_passage",
    "fit": "_analysis.fitting.fit",
    "load": "_readers.load",
    "open_result": "_analysis.open_result",
    "rate_moments": "_analysis.rate_moments",
    "read_data": "_readers.data",
    "sample_paths": "_analysis.simulate.sample_paths",
    "sensitivity": "_analysis.gradients.sensitivity",
    "simulate": "_analysis.simulate.simulate",
    "summarize": "_analysis.statistics.summarize",
    "write_sbml": "_readers.sbml.export",
}
_MODULES = ("random", "stats")
__all__ = [*_HOMES, *_MODULES]

if _typing.TYPE_CHECKING:
    from . import random as random
    from . import stats as stats
    from ._analysis.check.check import check as check
    from ._analysis.check.verdict import Finding as Finding
    from ._analysis.check.verdict import Verdict as Verdict
    from ._analysis.fitting.fit import fit as fit
    from ._analysis.fitting.result import Fit as Fit
    from ._analysis.gradients.expectation import expectation as expectation
    from ._analysis.gradients.result import Sensitivity as Sensitivity
    from ._analysis.gradients.sensitivity import sensitivity as sensitivity
    from ._analysis.master.equation import MasterEquation as MasterEquation
    from ._analysis.master.results import Distribution as Distribution
    from ._analysis.master.results import PassageTime as PassageTime
    from ._analysis.open_result import open_result as open_result
    from ._analysis.passage.first_passage import first_passage as first_passage
    from ._analysis.passage.result import FirstPassage as FirstPassage
    from ._analysis.rate_moments import rate_moments as rate_moments
    from ._analysis.simulate.run import Run as Run
    from ._analysis.simulate.sample_paths import Paths as Paths
    from ._analysis.simulate.sample_paths import sample_paths as sample_paths
    from ._analysis.simulate.simulate import simulate as simulate
    from ._analysis.statistics.summarize import summarize as summarize
    from ._analysis.statistics.summary import Summary as Summary
    from ._environments.custom import CustomEnvironment as CustomEnvironment
    from ._environments.diffusion import CoxIngersollRoss as CoxIngersollRoss
    from ._environments.diffusion import Diffusion as Diffusion
    from ._environments.discrete import DiscreteEnvironment as DiscreteEnvironment
    from ._environments.ornstein_uhlenbeck import OrnsteinUhlenbeck as OrnsteinUhlenbeck
    from ._errors import JaxtaufeError as JaxtaufeError
    from ._errors import JaxtaufeWarning as JaxtaufeWarning
    from ._errors import SimulationError as SimulationError
    from ._errors import StationaryLawError as StationaryLawError
    from ._methods.adiabatic import Adiabatic as Adiabatic
    from ._methods.auto import Auto as Auto
    from ._methods.deed import DEED as DEED
    from ._methods.gade import GADE as GADE
    from ._methods.gillespie import Gillespie as Gillespie
    from ._methods.lewis import Lewis as Lewis
    from ._methods.taufe import TauFE as TauFE
    from ._methods.taufe2 import TauFE2 as TauFE2
    from ._model.event import Event as Event
    from ._model.model import Model as Model
    from ._model.reaction import Reaction as Reaction
    from ._readers.data import read_data as read_data
    from ._readers.load import load as load
    from ._readers.sbml.export import write_sbml as write_sbml


def __getattr__(name: str) -> _typing.Any:
    if name in _MODULES:
        return _importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
