"""Parameters and initial counts that are given by formulas of the others."""

import graphlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._arguments import is_traced
from .._errors import JaxtaufeError
from .._jaxpr.precision import precision
from .formula import TIME, Formula, RateSpec, Vocabulary, trace_formula


def trace_links(
    specs: Mapping[str, RateSpec], vocabulary: Vocabulary, readable: frozenset[str]
) -> dict[str, Formula]:
    """The formulas, each after those that it reads."""
    links = {}
    for name, spec in specs.items():
        links[name] = trace_formula(spec, vocabulary, repr(name), role="initial value")
        if unreadable := sorted(links[name].reads - readable - {TIME}):
            raise JaxtaufeError(
                f"The initial value of {name!r} reads environment {unreadable[0]!r}, but may only "
                "read parameters and initial counts."
            )
    graph = {name: sorted(link.reads & set(links)) for name, link in links.items()}
    try:
        return {name: links[name] for name in graphlib.TopologicalSorter(graph).static_order()}
    except graphlib.CycleError as error:
        raise JaxtaufeError(
            f"The initial values {' → '.join(error.args[1])} are defined in a circle. Give one of "
            "them a number."
        ) from None


def evaluate_link(
    link: Formula, values: Mapping[str, Any], swept: Mapping[str, np.ndarray] | None = None
) -> Any:
    """The value at time zero, in float64 unless it is traced. `swept` values have one more axis."""
    inputs = {name: values.get(name, 0.0) for name in link.reads}
    if is_traced(inputs):
        return link(inputs)
    with precision("float64"), jax.ensure_compile_time_eval():
        if swept is None:
            return np.asarray(link(inputs))
        varying = {name: swept[name] for name in link.reads & set(swept)}
        return np.asarray(jax.vmap(lambda own: link(inputs | own))(varying))
