"""Write a file so that it is either whole or as it was before."""

import errno
import hashlib
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import JaxtaufeError
from .paths import PathLike, as_path

_REMEDIES = {
    errno.ENOSPC: "Free some space, or choose another disk.",
    errno.EDQUOT: "Free some space, or choose another disk.",
    errno.ENOENT: "Create the folder first, or choose another path.",
}


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Give an empty file to write to, which takes the place of `path` if the block succeeds."""
    with _draft_for(path) as (draft, target):
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        # Some file systems have no permissions, and the target may be new.
        with suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
        _sync_folder(target.parent)


def check_writable(path: PathLike) -> None:
    """Refuse a path that `atomic_write` would fail on. Nothing is left behind."""
    with _draft_for(path) as (draft, _):
        draft.write_bytes(b"\0")


def remove_drafts(path: PathLike) -> None:
    """Delete what killed processes left unfinished. Nothing else may be writing to `path`."""
    target = _target(path)
    with suppress(OSError):
        for name in os.listdir(target.parent):
            if name.startswith(_draft_prefix(target)) and name.endswith(".part"):
                (target.parent / name).unlink(missing_ok=True)


def checked_suffix(path: PathLike, known: Collection[str], what: str) -> str:
    """The extension of `path` in lower case, which must be one of those `known`."""
    suffix = as_path(path).suffix.lower()
    if suffix not in known:
        raise JaxtaufeError(
            f"Cannot tell from the name {os.fspath(path)!r} how to write {what}. End it with one "
            f"of: {', '.join(known)}."
        )
    return suffix


def _target(path: PathLike) -> Path:
    # Renaming onto a link would replace the link, not the file that it points to.
    return Path(os.path.realpath(as_path(path)))


def _draft_prefix(target: Path) -> str:
    # The whole name could make the draft's too long.
    return f".{target.name[:40]}.{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:8]}."


@contextmanager
def _draft_for(path: PathLike) -> Iterator[tuple[Path, Path]]:
    target = _target(path)
    draft = target.parent / f"{_draft_prefix(target)}{secrets.token_hex(4)}.part"
    try:
        _check_replaceable(target)
        draft.touch(exist_ok=False)
        yield draft, target
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        if error.errno == errno.ENOENT:
            cause = f"The folder {str(target.parent)!r} does not exist"
        remedy = _REMEDIES.get(error.errno or 0, "Choose another path.")
        raise JaxtaufeError(f"Cannot write {os.fspath(path)!r}. {cause}. {remedy}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _check_replaceable(target: Path) -> None:
    try:
        target.stat()
    except FileNotFoundError:
        return
    if not target.is_file():
        raise OSError("It is a folder" if target.is_dir() else "It is not an ordinary file")
    # A rename needs no permission on the file itself, so it would ignore this protection.
    if not os.access(target, os.W_OK):
        raise OSError("It is read-only")


def _sync_folder(folder: Path) -> None:
    """Make the rename outlast a power cut, on systems that can open a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
