"""What a statistic looks at: species, or functions of a sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._ensemble.loops.runner import recorded_names
from ..._errors import JaxtaufeError, unknown_name
from ..._jaxpr.precision import count_dtype, real, real_dtype
from ..._jaxpr.user_functions import TracedFunction
from ..._model.model import Model
from .programs import trace_statistic
from .samples import Samples


@dataclass(frozen=True)
class Observables:
    labels: tuple[str, ...]
    sources: tuple[str | TracedFunction, ...]
    """The name of a record, or a function."""
    are_counts: bool
    """Whether all are species. Only then are the values exact integers."""

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def dtype(self) -> np.dtype:
        return count_dtype() if self.are_counts else real_dtype()

    @property
    def reads(self) -> set[str]:
        each = (
            source.reads if isinstance(source, TracedFunction) else [source]
            for source in self.sources
        )
        return set().union(*each)

    def at(self, samples: Samples, row: Array) -> Array:
        """[observable, lane]."""
        values = [
            samples.run(source, row)
            if isinstance(source, TracedFunction)
            else samples.records[source][row]
            for source in self.sources
        ]
        return jnp.stack(values if self.are_counts else [real(each) for each in values])


def labelled(given: Any, model: Model) -> dict[str, Any]:
    """Each name or function by its label. None stands for the species and derived outputs."""
    if given is None:
        given = recorded_names(model, False)
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        listed = list(given) if isinstance(given, list | tuple) else [given]
        pairs = [
            (_label(each, i if len(listed) > 1 else ""), each) for i, each in enumerate(listed)
        ]
    labels = [label for label, _ in pairs]
    if not labels or len(set(labels)) < len(labels) or not all(map(_is_text, labels)):
        raise JaxtaufeError(
            f"Observables need one or more distinct names, not {labels}. Give a species, a list "
            "of them, or a dict such as {'total': lambda n: n.X + n.Y}."
        )
    return dict(pairs)


def observe(given: Any, model: Model, *, conditions: bool = False) -> Observables:
    """Check and trace what a user gave. `conditions` must be true or false."""
    named = labelled(given, model)
    sources = tuple(_source(label, each, model, conditions) for label, each in named.items())
    return Observables(tuple(named), sources, all(each in model.species for each in sources))


def _is_text(label: Any) -> bool:
    return isinstance(label, str) and bool(label)


def _label(given: Any, number: int | str) -> str:
    if isinstance(given, str):
        return given
    name = getattr(given, "__name__", "")
    return name if name.isidentifier() else f"value{number}"


def _source(label: str, given: Any, model: Model, is_condition: bool) -> str | TracedFunction:
    example = "lambda n: n.X > 10" if is_condition else "lambda n: n.X + n.Y"
    if isinstance(given, str) and not is_condition:
        known = recorded_names(model, True)
        if given not in known:
            hint = "" if given.isidentifier() else f" For a formula, give a function: `{example}`."
            raise JaxtaufeError(f"{unknown_name('species', given, known)}{hint}")
        return given
    what = f"the {'region' if is_condition else 'observable'} {label!r}"
    if not callable(given):
        raise JaxtaufeError(f"For {what}, give a function such as `{example}`, not {given!r}.")
    program = trace_statistic(what, given, model)
    result = program.results
    kinds = "b" if is_condition else "biuf"
    if getattr(result, "shape", None) != () or result.dtype.kind not in kinds:
        wanted = "true or false" if is_condition else "real number"
        raise JaxtaufeError(f"For {what}, give one {wanted}, as `{example}` does, not {result}.")
    return program
