"""The text of a `.net` file, cut into its blocks and their entries."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..._errors import JaxtaufeError
from ..formulas.limits import MOST_PARTS

_NAME, _NUMBER = r"[A-Za-z_]\w*", r"\d{1,9}"
_NUMBERS = rf"{_NUMBER}(?: ?, ?{_NUMBER})*+"
# What one entry of each block is called, its fields, and an example of it.
_FORMS = {
    "parameters": ("parameter", rf"(?:\d+ )?({_NAME})(?: ?= ?| )(.+)", "1 k 0.5"),
    "functions": ("function", rf"(?:\d+ )?({_NAME})(?: ?\(([\w, ]*)\) ?| )=? ?(.+)", "1 f() k*A"),
    "species": ("species", rf"({_NUMBER}) ([$@A-Za-z_]\S*) (.+)", "1 A(b) 100"),
    "reactions": ("reaction", rf"({_NUMBER}) ({_NUMBERS}) ({_NUMBERS}) (.+)", "1 1,2 3 k"),
    "groups": ("group", rf"(?:\d+ )?({_NAME})(?: (.+))?", "1 Total 1,2*3"),
}
# The rule-based model that the network was made from. The reactions already hold all of it,
# including the volumes of compartments.
_OF_THE_RULES = {
    *("actions", "compartments", "energy patterns", "molecule types", "observables", "protocol"),
    *("population maps", "population types", "reaction rules", "reactions text", "seed species"),
}
_SETTING = re.compile(r"(substanceUnits|version|setOption|setModelName) ?\(.*|(begin|end) model")
_LONGEST_QUOTE = 60


class _PlacedError(JaxtaufeError):
    """An error that already says where it is."""


class Entry(NamedTuple):
    kind: str
    line: int
    key: str
    """A name, or the number of a species or a reaction."""
    fields: tuple[str, ...]

    @property
    def title(self) -> str:
        return f"{self.kind} {self.key if self.key.isdigit() else quote(self.key)}"

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Say in any error that it is about this entry."""
        try:
            yield
        except _PlacedError:
            raise
        except JaxtaufeError as error:
            raise _PlacedError(f"In {self.title} at line {self.line}: {error}") from None


class Blocks(NamedTuple):
    parameters: dict[str, Entry]
    functions: dict[str, Entry]
    species: dict[str, Entry]
    reactions: dict[str, Entry]
    groups: dict[str, Entry]


def quote(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "…")


def read_blocks(text: str) -> Blocks:
    blocks: dict[str, dict[str, Entry]] = {block: {} for block in _FORMS}
    # Formulas read these three by name, so they share one set of names.
    named: dict[str, Entry] = {}
    for block, number, line in _lines_in_blocks(text):
        entry = _entry(block, number, line)
        taken = blocks[block] if entry.key.isdigit() else named
        if entry.key in taken:
            raise JaxtaufeError(
                f"Line {number} defines {entry.title}, but line {taken[entry.key].line} already "
                f"defines {taken[entry.key].title}. Each needs a name or a number of its own."
            )
        taken[entry.key] = blocks[block][entry.key] = entry
        if len(blocks[block]) > MOST_PARTS:
            raise JaxtaufeError(
                f"It has more than {MOST_PARTS} {block} by line {number}, which is the limit."
            )
    if not blocks["species"] or not blocks["reactions"]:
        raise JaxtaufeError(
            f"It lists no {'reactions' if blocks['species'] else 'species'}, so there is nothing "
            "to run. If it holds rules, BioNetGen's `generate_network` makes a network of them."
        )
    return Blocks(**blocks)


def _entry(block: str, number: int, line: str) -> Entry:
    kind, form, example = _FORMS[block]
    match = re.fullmatch(form, line, re.ASCII)
    if match is None:
        raise JaxtaufeError(
            f"Line {number}, {quote(line)}, is not a {kind}. One looks like {example!r}."
        )
    key, *fields = match.groups("")
    return Entry(kind, number, str(int(key)) if key.isdigit() else key, tuple(fields))


def _lines_in_blocks(text: str) -> Iterator[tuple[str, int, str]]:
    block, opened = None, 0
    for number, line in _lines(text):
        word, _, rest = line.lower().partition(" ")
        title = rest.replace("_", " ")
        if block is None:
            if word == "begin" and (title in _FORMS or title in _OF_THE_RULES):
                block, opened = title, number
            elif not _SETTING.fullmatch(line):
                raise JaxtaufeError(
                    f"Line {number}, {quote(line)}, does not begin a block of a BioNetGen network, "
                    "as 'begin species' does. Give the .net file that `generate_network` writes."
                )
        elif word == "end" and title == block:
            block = None
        elif word in ("begin", "end") and (title in _FORMS or title in _OF_THE_RULES):
            raise JaxtaufeError(
                f"Line {number} is {quote(line)}, but 'end {block}' must first close the block "
                f"from line {opened}."
            )
        elif block in _FORMS:
            yield block, number, line
    if block is not None:
        raise JaxtaufeError(
            f"The block {block!r} from line {opened} never ends, so the file is cut short. Copy or "
            "export it again."
        )


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line that says something, with single spaces. A backslash joins it to the next."""
    parts: list[str] = []
    for number, raw in enumerate([*text.split("\n"), ""], 1):
        code = raw.partition("#")[0].rstrip()
        parts.append(code.removesuffix("\\"))
        if not code.endswith("\\"):
            if line := " ".join("".join(parts).split()):
                yield number - len(parts) + 1, line
            parts = []
