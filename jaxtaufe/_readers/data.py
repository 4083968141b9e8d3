"""`read_data`: measurements from a CSV file or a DataFrame, in one clean form."""

import codecs
import csv
import io
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import JaxtaufeError
from .._storage.paths import PathLike, reading
from .numerals import MISSING, evidence, is_number, number

IDENTITIES = ("cell", "id", "replica", "replicate")
"""Names for a column that tells which rows follow one cell."""

_STATISTICS = {
    **dict.fromkeys(("mean", "average", "avg"), "mean"),
    **dict.fromkeys(("sd", "std", "stdev"), "sd"),
    **dict.fromkeys(("variance", "var"), "variance"),
}
_WORDS = "|".join(_STATISTICS)
_SUFFIXED = re.compile(rf"(?P<name>.+?)[\s_.(–-]+(?P<statistic>{_WORDS})\)?", re.IGNORECASE)
_PREFIXED = re.compile(rf"(?P<statistic>{_WORDS})[\s(–-]+(?P<name>.+?)\)?", re.IGNORECASE)
_TIME = re.compile(r"(time|t)\s*(?:[(\[].*[)\]])?", re.IGNORECASE)
_DELIMITERS = (",", ";", "\t", "|", " ")
# The marks of UTF-32 come first, since one of them begins like one of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    (b"PK\3\4", b"\xd0\xcf\x11\xe0"): "a workbook or an archive. Save its sheet as CSV",
    (b"\x89HDF", b"CDF\1", b"CDF\2"): "a netCDF file. Open it with `open_result`",
    (b"\x1f\x8b",): "compressed. Unpack it first",
}
_LONGEST_PREAMBLE = 200


def read_data(
    source: "PathLike | pd.DataFrame | Mapping[str, ArrayLike]",
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """A table of measurements, as `fit` reads it, with rows in the order of time.

    It needs a column `time`. Other columns are samples, named as the species is, or statistics:
    `X-mean`, `X-sd`, `X-variance`. Empty cells become NaN. A title above the header, the delimiter
    and the decimal mark are found, and an ambiguous file is refused.

    Args:
        source: The path of a CSV file, a DataFrame, or a mapping of columns.
        decimal: "." or ",", for a file whose numbers could be read either way.
        encoding: For a file in a code page other than the Western one, such as "cp1251".
    """
    if decimal not in (None, ".", ","):
        raise JaxtaufeError(f"decimal must be '.' or ',', not {decimal!r}.")
    if isinstance(source, str | os.PathLike):
        origin = repr(os.fspath(source))
        with reading(source) as file:
            table, delimiter = _parse(_decode(file.read_bytes(), encoding, origin), origin)
        return _clean(table, _Place(origin, "line"), decimal, delimiter)
    if not isinstance(source, pd.DataFrame | Mapping):
        raise JaxtaufeError(
            f"Data must be the path of a CSV file or a DataFrame, not {type(source).__name__}."
        )
    try:
        table = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise JaxtaufeError(f"The columns of the data do not make a table: {error}.") from None
    # An index with a name holds data, as it does after a groupby.
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    table = (table.reset_index(named) if named else table).reset_index(drop=True)
    table.columns = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in table.columns]
    return _clean(table, _Place("the data", "row"), decimal, ",")


class _Place:
    def __init__(self, origin: str, unit: str) -> None:
        self.origin, self._unit = origin, unit

    def __call__(self, row: Any) -> str:
        return f"{self._unit} {row} of {self.origin}"


def _decode(content: bytes, encoding: str | None, origin: str) -> str:
    for starts, kind in _NOT_TEXT.items():
        if content.startswith(starts):
            raise JaxtaufeError(f"{origin} is not a CSV file, but {kind}.")
    marked = [name for mark, name in _MARKS if content.startswith(mark)]
    if b"\0" in content[:64]:
        marked.append("utf-16-le" if content[1:64:2].count(0) > 0 else "utf-16-be")
    # A wrong code page can only spoil a name, which then matches no species.
    for each in [encoding] if encoding else marked[:1] or ["utf-8", "cp1252"]:
        try:
            text = content.decode(each)
        except LookupError:
            raise JaxtaufeError(f"Unknown encoding {each!r}. Give one such as 'cp1252'.") from None
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a")
    raise JaxtaufeError(f"Cannot read {origin} as text. Save it as UTF-8, or give its `encoding`.")


def _parse(text: str, origin: str) -> tuple[pd.DataFrame, str]:
    """The cells as text, under their header and by line number, and the delimiter."""
    lines = re.split(r"\r*\n|\r", text)
    first, delimiter, header = _find_header(lines, origin)
    body = [x.strip() if delimiter == " " else x for x in lines[first + 1 :]]
    body = ["" if _is_comment(line, delimiter) else line for line in body]
    width = max([len(header), *(line.count(delimiter) + 1 for line in body)])
    try:
        table = pd.read_csv(
            io.StringIO("\n".join(body) + "\n"),
            sep=delimiter,
            names=range(width),
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise JaxtaufeError(f"Cannot read {origin}. Check its quotation marks: {error}") from None
    table.index += first + 2
    table.columns = [*header, *[""] * (width - len(header))]
    return table.fillna(""), delimiter


def _find_header(lines: list[str], origin: str) -> tuple[int, str, list[str]]:
    """The last line before the numbers that names the time. A title may do so too."""
    found = None
    for position, line in enumerate(lines[:_LONGEST_PREAMBLE]):
        if found and _is_numbers(_cells(line, found[1])):
            break
        for delimiter in _DELIMITERS:
            cells = _cells(line.lstrip("# "), delimiter)
            if sum(map(bool, cells)) > 1 and any(map(_TIME.fullmatch, cells)):
                is_prose = delimiter == " " or line.startswith("#")
                if not (found and is_prose and found[1] != " "):
                    found = position, delimiter, cells
                break
    if found is None:
        filled = next((line for line in lines if line.strip()), None)
        seen = "It is empty." if filled is None else f"It begins with {filled[:60]!r}."
        raise JaxtaufeError(
            f"{origin} has no header with a column 'time' and at least one more. {seen} Write "
            "one such as: time,X-mean,X-sd"
        )
    return found


def _is_comment(line: str, delimiter: str) -> bool:
    """A row of numbers that begins with #DIV/0! or with a label such as #3 is none."""
    if not line.lstrip().startswith("#"):
        return False
    return line.lstrip()[1:2] in "# " or not any(map(is_number, _cells(line, delimiter)))


def _cells(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.rstrip()[:100_000]], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def _is_numbers(cells: list[str]) -> bool:
    return sum(map(is_number, cells)) > 1


def _clean(table: pd.DataFrame, place: _Place, decimal: str | None, delimiter: str) -> pd.DataFrame:
    header = [" ".join(str(name).replace("\u200b", "").split()) for name in table.columns]
    columns = [_trimmed(table.iloc[:, i]) for i in range(len(header))]
    names = _column_names(header, place)
    # Files that were joined repeat their header.
    at = names.index("time")
    is_header = columns[at].astype(str).str.lower() == header[at].lower()
    kept: dict[str, pd.Series] = {}
    for position, (name, column) in enumerate(zip(names, columns, strict=True)):
        column = column[~is_header]
        if not name or re.fullmatch(r"Unnamed: \d+", name):
            _check_unnamed(column.dropna(), position, place)
        elif name in kept:
            raise JaxtaufeError(f"Two columns of {place.origin} mean {name!r}. Keep one of them.")
        else:
            kept[name] = column
    texts = [column.dropna() for name, column in kept.items() if _holds_numerals(name, column)]
    decimal = decimal or _decimal_mark(texts, place, delimiter)
    frame = pd.DataFrame({name: _numbers(name, x, decimal, place) for name, x in kept.items()})
    frame = frame.dropna(how="all")

    if frame.empty:
        raise JaxtaufeError(f"There are no numbers under the header of {place.origin}.")
    if (wrong := frame.index[~(frame["time"] >= 0)]).size:
        raise JaxtaufeError(
            f"The time in {place(wrong[0])} is missing or negative. Give each row a time, counted "
            "from the initial state."
        )
    frame = frame[["time", *frame.columns.drop("time")]]
    return frame.sort_values("time", kind="stable").reset_index(drop=True)


def _column_names(header: list[str], place: _Place) -> list[str]:
    times = {i: match[1] for i, name in enumerate(header) if (match := _TIME.fullmatch(name))}
    # Beside a column "time", a column "T" is a species.
    best = [i for i, word in times.items() if word.lower() == "time"]
    best = best or [i for i, word in times.items() if word == "t"] or list(times)
    if not best:
        raise JaxtaufeError(f"There is no column 'time' in {place.origin}, only {header}.")
    names = []
    for position, name in enumerate(header):
        match = _SUFFIXED.fullmatch(name) or _PREFIXED.fullmatch(name)
        if position in best:
            name = "time"
        elif match:
            name = f"{match['name']}-{_STATISTICS[match['statistic'].lower()]}"
        names.append(name.lower() if name.lower() in IDENTITIES else name)
    return names


def _trimmed(column: pd.Series) -> pd.Series:
    """Floats, or else text, with NaN for what is missing."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return column.astype(float)
    text = column.astype(object).map(lambda x: str(x).replace("\u200b", "").strip().lstrip("'"))
    return text.astype(object).where(~text.astype(str).str.lower().isin(MISSING))


def _check_unnamed(cells: pd.Series, position: int, place: _Place) -> None:
    """An empty column may go, and so may the row numbers that pandas and R write first."""
    is_numbering = position == 0 and cells.astype(str).str.fullmatch(r"\d+(\.0)?").all()
    if len(cells) and not (is_numbering and cells.is_unique):
        raise JaxtaufeError(
            f"Column {position + 1} has no name, but holds {cells.iloc[0]!r} in "
            f"{place(cells.index[0])}. Name it. If decimal commas split its numbers, save the "
            "file with semicolons."
        )


def _holds_numerals(name: str, column: pd.Series) -> bool:
    if column.dtype == float or name in IDENTITIES:
        return False
    cells = column.dropna().unique()
    return name == "time" or "-" in name or not len(cells) or any(map(is_number, cells))


def _decimal_mark(texts: list[pd.Series], place: _Place, delimiter: str) -> str:
    found = evidence(text for column in texts for text in column.unique())

    def quoted(kind: str) -> str:
        rows = (row for column in texts for row in column.index[column == found[kind]])
        return f"{found[kind]!r} in {place(next(rows))}"

    if "." in found and "," in found:
        raise JaxtaufeError(
            f"{quoted('.')} has a decimal point, but {quoted(',')} has a decimal comma. Use one."
        )
    if "." in found or "," in found or "both" not in found:
        return "," if "," in found else "."
    # Without other evidence, only the mark that is usual with this delimiter is trusted.
    usual, unusual = (",", ".") if delimiter == ";" else (".", ",")
    odd = [text for column in texts for text in column.unique() if unusual in text]
    if odd := list(filter(is_number, odd)):
        found["both"] = odd[0]
        raise JaxtaufeError(
            f"In {quoted('both')}, {unusual!r} may mark the decimals or the thousands. Read the "
            "file with `read_data(path, decimal='.')` or `decimal=','`."
        )
    return usual


def _numbers(name: str, column: pd.Series, decimal: str, place: _Place) -> pd.Series:
    """A column of labels or notes stays text."""
    if _holds_numerals(name, column):
        meanings = {text: number(text, decimal) for text in column.dropna().unique()}
        values = column.map(meanings).astype(float)
    elif column.dtype == float:
        values = column
    else:
        return column
    if (wrong := column.index[column.notna() & ~np.isfinite(values)]).size:
        raise JaxtaufeError(
            f"{str(column[wrong[0]])!r} in column {name!r}, {place(wrong[0])}, is not a finite "
            "number. Write a plain number with no unit, or leave the cell empty, or remove the row."
        )
    return values
