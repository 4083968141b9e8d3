"""Keep a chosen method and step in the cache folder. Choosing is a third of a short command."""

import json
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

from .._ensemble.choice.plan import Plan
from .._errors import JaxtaufeError
from .._jaxpr.digest import digest
from .._model.model import Model, network_of
from .._storage.atomic import atomic_write
from .._storage.fingerprint import exact_digest
from .._storage.recipe import plan_from, plan_record, versions
from .startup import PLAN_SUFFIX


class RememberedPlan:
    """The plan that was made for this very model, output times and `settings`, or None."""

    def __init__(self, folder: Path, model: Model, times: np.ndarray, *settings: object) -> None:
        inputs = exact_digest(network_of(model)), jax.tree.leaves(model), times, settings
        self._path = folder / (digest([inputs, versions(), _source_stamps()]) + PLAN_SUFFIX)
        self.plan: Plan | None = None
        with suppress(OSError, ValueError, LookupError, TypeError, JaxtaufeError):
            self.plan = plan_from(json.loads(self._path.read_text()))

    def keep(self, plan: Plan) -> None:
        if self.plan is None:
            with suppress(JaxtaufeError), atomic_write(self._path) as draft:
                draft.write_text(json.dumps(plan_record(plan)))


def _source_stamps() -> list[int]:
    """An editable install changes its rules without changing its version."""
    return [path.stat().st_mtime_ns for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
