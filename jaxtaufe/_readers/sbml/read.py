"""`read_model`: a model from an SBML or Antimony file, with SBML's meaning."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING

from ..._errors import JaxtaufeError, warn
from ..._model.model import Model, network_of
from ..formulas.limits import MOST_EVENTS, MOST_PARTS, too_deep
from ..formulas.remedies import NeedsSizeError, size_advice, suggested_size
from .directions import LawExaminer
from .document import read_document
from .events import build_event, read_event
from .quantities import Quantities, initial_amounts
from .reactions import (
    build_reaction,
    check_pace,
    one_way,
    read_step,
    warn_of_doubts,
    warn_of_shortage,
    warn_of_underflow,
    without_idle_catalysts,
)
from .symbols import Symbols

if TYPE_CHECKING:
    import libsbml


def read_model(path: str | os.PathLike[str], system_size: float | None = None) -> Model:
    """The file's content, not its name, decides between SBML and Antimony.

    `system_size` is the molecules in one unit of the file's amounts, whatever unit it declares.
    """
    try:
        document, has_lines = read_document(Path(path))
        source = document.getModel()
        _check_size(source)
        try:
            return _translate(Symbols(source, has_lines, system_size))
        except NeedsSizeError as error:
            size = error.size or suggested_size(initial_amounts(Symbols(source, has_lines, 1.0)))
            raise JaxtaufeError(f"{error} {size_advice(size)}") from None
    except RecursionError:
        cause = too_deep("A formula")
    except JaxtaufeError as error:
        cause = error
    raise JaxtaufeError(f"Cannot load {os.fspath(path)!r}. {cause}") from None


def _check_size(source: "libsbml.Model") -> None:
    sizes = {
        "species": (source.getNumSpecies(), MOST_PARTS),
        "reactions": (source.getNumReactions(), MOST_PARTS),
        "events": (source.getNumEvents(), MOST_EVENTS),
    }
    for kind, (size, most) in sizes.items():
        if size > most:
            raise JaxtaufeError(f"It has {size} {kind}, and the limit is {most}.")


def _translate(symbols: Symbols) -> Model:
    source = symbols.model
    steps, event_formulas = {}, []
    for key, reaction in symbols.reactions.items():
        with symbols.within(f"reaction {key!r}", reaction):
            steps[key] = read_step(symbols, reaction)
    for event in source.getListOfEvents():
        with symbols.within(_event_title(event), event):
            event_formulas.append(read_event(symbols, event))
    read = [*(step.law.names for step in steps.values()), *(x.reads for x in event_formulas)]
    quantities = Quantities(symbols, [x.values for x in event_formulas], set().union(*read))
    if not steps or not quantities.counted:
        raise JaxtaufeError(
            "It has no reactions that change a species, so there is nothing to run."
        )

    is_sized = symbols.system_size is not None
    examiner = LawExaminer(quantities.values, quantities.reacting, symbols.species, is_sized)
    directed, reactions, events, scarce = [], [], [], set[str]()
    for key, reaction in symbols.reactions.items():
        with symbols.within(f"reaction {key!r}", reaction):
            for step in one_way(steps[key], reaction.getReversible(), examiner, steps.values()):
                if is_sized:
                    step, names = without_idle_catalysts(step, examiner)
                    scarce.update(names)
                else:
                    check_pace(step, quantities.values)
                directed.append(step)
                reactions.append(build_reaction(step, quantities.sums, quantities.varying))
    warn_of_doubts(directed)
    warn_of_shortage(sorted(scarce))
    present = {key: max(quantities.values[key], 1) for key in quantities.reacting}
    warn_of_underflow(directed, quantities.values | present, quantities.varying)
    for event, formulas in zip(source.getListOfEvents(), event_formulas, strict=True):
        with symbols.within(_event_title(event), event):
            events.append(build_event(symbols, event, formulas, quantities))
    if source.getNumConstraints():
        warn(
            f"The model's {source.getNumConstraints()} constraint(s) are not checked during a run."
        )

    model = Model(
        quantities.species(),
        reactions,
        quantities.parameters(),
        events=[event for event in events if event is not None],
        outputs=quantities.outputs(),
        name="model" if source.getId() in ("", "__main") else source.getId(),
        description=" ".join(source.getName().split()),
    )
    network = dataclasses.replace(network_of(model), sums=frozenset(quantities.sums))
    return Model.tree_unflatten(network, model.tree_flatten()[0])


def _event_title(event: "libsbml.Event") -> str:
    return f"event {event.getId()!r}" if event.getId() else "an event"
