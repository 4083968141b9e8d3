"""All the tests of one setting, against a reference that several settings can share."""

import functools
from dataclasses import dataclass

import numpy as np

from ..._ensemble.choice.time_scales import TimeScales
from ..._errors import JaxtaufeError
from ..._lifting.detection import fast_subsystem_hints
from ..._methods.registry import METHODS
from ..._model.model import network_of
from ..._stepping.leaping import LeapingMethod
from ..._stepping.method import Method
from . import findings
from .trials import TimedRuns, Trial
from .verdict import Finding


def label(method: Method, dt: float | None) -> str:
    return method.name + ("" if dt is None else f", dt={dt:.3g}")


@dataclass
class Examiner:
    runs: TimedRuns
    times: np.ndarray
    replicas: int
    scales: TimeScales
    accuracy: float
    budget: float

    @property
    def exact_method(self) -> Method:
        environments = network_of(self.runs.model).environments
        return METHODS["gillespie" if all(e.labels is not None for e in environments) else "gade"]

    @functools.cached_property
    def obstacle(self) -> str | None:
        """Why the exact method cannot run this model, if so."""
        try:
            self.exact_method.check(self.runs.model)
        except JaxtaufeError as error:
            return f"none. {error}"
        return None

    @functools.cached_property
    def _reference(self) -> Trial | None:
        if self.obstacle or not self.budget:
            return None
        return self.runs.run_within(self.budget, self.exact_method, self.times, self.replicas)

    def examine(
        self, method: Method, dt: float | None
    ) -> tuple[dict[str, Finding], dict[str, Trial]]:
        """The findings, and the runs behind them."""
        model, accuracy = self.runs.model, self.accuracy
        tested = self.runs.run(method, dt, self.times, self.replicas)
        trials = {label(method, dt): tested}
        needs_speed = isinstance(method, LeapingMethod) and method.keeps_noise
        found = {"time scales": findings.separation(self.scales, accuracy, needs_speed)}
        if fast := fast_subsystem_hints(model):
            found["subsystem"] = Finding(None, " ".join(fast))
        if dt is not None:
            halved = self.runs.run(method, dt / 2, self.times, self.replicas)
            trials[f"dt={dt / 2:.3g}"], order = halved, getattr(method, "order", 1)
            found["clipping"] = findings.clipping(tested)
            found["halved step"] = findings.halving(tested, halved, model.species, order, accuracy)
        found["warnings"] = findings.own_warnings([x for x in tested.concerns if x not in fast])

        if method == self.exact_method:
            found["reference"] = Finding(None, "this is the reference")
        elif (exact := self._reference) is None:
            found["reference"] = Finding(None, self.obstacle or "not run within the budget")
        else:
            name = self.exact_method.name
            trials[name] = exact
            found["reference"] = findings.reference(tested, exact, name, model.species, accuracy)
            found["JSD"] = findings.distribution(tested, exact, model.species, accuracy)
            found["speed-up"] = findings.speed_up(tested, exact, name)
        return found, trials
