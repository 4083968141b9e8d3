"""The text of a model file, in whatever encoding it was saved."""

import codecs
import re
from pathlib import Path

from ..._errors import JaxtaufeError
from .limits import LARGEST_FILE

# UTF-32 comes first, since its little-endian mark starts like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PACKED = {b"PK\x03\x04": "a zip or COMBINE archive", b"\x1f\x8b": "compressed with gzip"}


def read_text(file: Path) -> str:
    with open(file, "rb") as stream:
        data = stream.read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:
        raise JaxtaufeError(
            f"It is larger than {LARGEST_FILE >> 20} MiB, which is the limit for a model file."
        )
    for start, kind in _PACKED.items():
        if data.startswith(start):
            raise JaxtaufeError(f"It is {kind}. Unpack it, and load the model file inside.")
    text = re.sub(r"\r\n?", "\n", _decode(data)).lstrip("\ufeff").removesuffix("\x1a")
    if not text.strip():
        raise JaxtaufeError("The file is empty.")
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise JaxtaufeError(
            f"It is not a text file: line {line} holds binary data. Give a model file."
        )
    return text


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeError:
        # Names and numbers are ASCII, so a wrong guess can only garble notes and labels.
        return data.decode(encoding or "cp1252", errors="replace")
