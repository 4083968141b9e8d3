"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

MISSING = {"", "-", "–", "—", "#n/a", "<na>", "missing", "n/a", "na", "nan", "none", "null"}

_SIGNS = str.maketrans({"−": "-", "–": "-"})
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[\s'’]\d{3})+(?:[.,]\d*)?")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number(text: str, decimal: str) -> float | None:
    """What `text` means with this `decimal` mark, or None if it is then no number."""
    text = text.translate(_SIGNS)
    if _SPACED.fullmatch(text):
        text = re.sub(r"[\s'’]", "", text)
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(text.replace("," if decimal == "." else ".", "").replace(",", "."))


def is_number(text: str) -> bool:
    return any(number(text, decimal) is not None for decimal in _PATTERNS)


def evidence(texts: Iterable[str]) -> dict[str, str]:
    """The first text that needs "." as its decimal mark, that needs ",", and that fits "both"."""
    found: dict[str, str] = {}
    for text in texts:
        point, comma = number(text, "."), number(text, ",")
        if point != comma:
            found.setdefault("." if comma is None else "," if point is None else "both", text)
    return found
