"""Paths as users give them."""

import difflib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import JaxtaufeError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """`path` with `~` expanded."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise JaxtaufeError(f"Expected the path of a file, not {path!r}.")
    return Path(os.path.expanduser(text))


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Give the path of an ordinary file, and explain any failure of the system to read it."""
    file = as_path(path)
    try:
        if not file.exists():
            raise JaxtaufeError(f"There is no file {os.fspath(path)!r}. {_nearest(file)}")
        if not file.is_file():
            kind = "a folder" if file.is_dir() else "not an ordinary file"
            raise JaxtaufeError(f"{os.fspath(path)!r} is {kind}. Give the path of a file.")
        yield file
    except OSError as error:
        raise JaxtaufeError(
            f"Cannot read {os.fspath(path)!r}. {error.strerror or error}."
        ) from error


def _nearest(file: Path) -> str:
    names = os.listdir(file.parent) if file.parent.is_dir() else []
    alike = [name for name in names if Path(name).suffix.lower() == file.suffix.lower()]
    close = difflib.get_close_matches(file.name, alike, n=1, cutoff=0.75)
    return f"Did you mean {close[0]!r}?" if close else "Check the path."
