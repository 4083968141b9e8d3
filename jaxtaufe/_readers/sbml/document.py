"""From the bytes of a file to a document that libSBML (Bornstein et al. 2008) has parsed."""

import itertools
import re
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING
from xml.parsers import expat

from ..._errors import JaxtaufeError
from ..formulas.limits import DEEPEST_NESTING, MOST_OPERANDS, too_deep, too_wide
from ..formulas.remedies import ANOTHER_SIMULATOR
from ..formulas.text import read_text
from .antimony_text import antimony_to_sbml, missing_package
from .defaults import fill_defaults, has_default

if TYPE_CHECKING:
    import libsbml

_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")
# The elements above a formula: sbml, model, a list, its entry, and so on down to math.
_DEPTH_OF_MATH = 8
# The packages that only say how to draw a model.
_DRAWING = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(layout|render)/")


def import_libsbml() -> ModuleType:
    try:
        import libsbml
    except ImportError:
        raise missing_package("python-libsbml") from None
    return libsbml


def read_document(file: Path) -> tuple["libsbml.SBMLDocument", bool]:
    """The document, and whether its line numbers are those of the file."""
    libsbml, text = import_libsbml(), read_text(file)
    is_xml = text.lstrip().startswith("<")
    if not is_xml:
        try:
            text = antimony_to_sbml(text)
        except JaxtaufeError as error:
            if file.suffix.lower() not in (".xml", ".sbml"):
                raise
            raise JaxtaufeError(
                f"It is not SBML, since it does not start with an XML tag. {error}"
            ) from None
    # The text is decoded by now, so any encoding that it declares is out of date.
    text = _DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    document = libsbml.readSBMLFromString(_essentials(text, is_xml))
    for fault in map(document.getError, range(document.getNumErrors())):
        if _matters(fault):
            line = f" at line {fault.getLine()}" if is_xml else ""
            detail = re.split(r"Reference: .*\n", fault.getMessage())[-1].strip()
            raise JaxtaufeError(
                f"It is not valid SBML{line}. {fault.getShortMessage().rstrip('.')}. "
                f"{' '.join(detail.split())[:400]}".rstrip()
            )
    if document.getModel() is None:
        raise JaxtaufeError("It holds no <model> element.")
    fill_defaults(document.getModel())
    return document, is_xml


def _matters(fault: "libsbml.SBMLError") -> bool:
    if fault.getPackage() in ("layout", "render") or has_default(fault.getMessage()):
        return False
    return fault.isError() or fault.isFatal()


def _essentials(text: str, has_lines: bool) -> str:
    """The text with its notes, annotations and drawings blanked, so that their faults do no harm.

    What is not SBML, reaches outside, or is beyond a limit is refused before libSBML sees it.
    """
    parser, data = expat.ParserCreate(namespace_separator=" "), text.encode()
    children: list[int] = []
    # Where each kept stretch starts and ends. An idle element ends where the next token starts.
    cuts, idle_depth, has_ended = [0], 0, False

    def resume(*_: object) -> None:
        nonlocal has_ended
        if has_ended:
            cuts.append(parser.CurrentByteIndex)
            has_ended = False

    def place() -> str:
        return f" at line {parser.CurrentLineNumber}" if has_lines else ""

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal idle_depth
        resume()
        namespace, _, name = tag.rpartition(" ")
        if not children:
            _check_root(name, attributes)
        elif idle_depth:
            pass
        elif name in ("notes", "annotation") or _DRAWING.match(namespace):
            cuts.append(parser.CurrentByteIndex)
            idle_depth = len(children)
        elif name in ("submodel", "externalModelDefinition") and "/comp/" in tag:
            raise _lacking_package("comp")
        else:
            children[-1] += 1
            _check_formula(attributes.get("formula", ""), f"The formula{place()}")
        children.append(0)
        if len(children) > DEEPEST_NESTING + _DEPTH_OF_MATH:
            raise too_deep(f"The element{place()}")

    def end(tag: str) -> None:
        nonlocal idle_depth, has_ended
        resume()
        if children.pop() > MOST_OPERANDS and "MathML" in tag:
            raise too_wide(f"The formula{place()}")
        if idle_depth and len(children) == idle_depth:
            idle_depth, has_ended = 0, True

    def doctype(*_: object) -> None:
        raise JaxtaufeError(
            f"It has a DOCTYPE declaration{place()}. SBML has none, and entities could pull in "
            "other files. Get the model as plain SBML from its source."
        )

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler, parser.DefaultHandlerExpand = doctype, resume
    try:
        parser.Parse(data, False)
    except expat.ExpatError as error:
        raise JaxtaufeError(
            f"It is not well-formed XML at line {error.lineno}: {expat.ErrorString(error.code)}."
        ) from None
    try:
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        raise JaxtaufeError(
            f"The XML breaks off at line {error.lineno}, so the file is cut short. Copy or export "
            "it again."
        ) from None
    parts = [data[begin:stop] for begin, stop in itertools.pairwise([*cuts, len(data)])]
    parts[1::2] = [b"\n" * part.count(b"\n") for part in parts[1::2]]
    return b"".join(parts).decode()


def _check_formula(formula: str, what: str) -> None:
    """Level 1 has its formulas as text, which libSBML parses into a tree of any depth."""
    steps = (1 if bracket == "(" else -1 for bracket in re.findall("[()]", formula))
    if max(itertools.accumulate(steps), default=0) > DEEPEST_NESTING:
        raise too_deep(what)
    if len(re.findall("[-+*/^,]", formula)) > MOST_OPERANDS:
        raise too_wide(what)


def _check_root(name: str, attributes: dict[str, str]) -> None:
    if name != "sbml":
        raise JaxtaufeError(
            f"It is XML with the root <{name}>, and not SBML, whose root is <sbml>."
        )
    for key, value in attributes.items():
        namespace, _, attribute = key.rpartition(" ")
        if attribute == "required" and value.strip() in ("true", "1") and not _DRAWING.match(key):
            package = re.search(r"/(\w+)/version\d+$", namespace)
            raise _lacking_package(package[1] if package else namespace)


def _lacking_package(package: str) -> JaxtaufeError:
    remedy = "Load a flattened copy, which libSBML can make." if package == "comp" else ""
    return JaxtaufeError(
        f"It requires the SBML package {package!r}, which is not supported. "
        f"{remedy or ANOTHER_SIMULATOR}"
    )
