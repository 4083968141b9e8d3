"""`open_result`: a saved result, back as the object that wrote it."""

import importlib
import os
from typing import Any

from .._errors import JaxtaufeError
from .._storage.netcdf import read_dataset
from .._storage.paths import PathLike

# The module and the class of each kind. The class has a classmethod `_from_xarray(dataset)`.
_KINDS = {
    "run": ("simulate.run", "Run"),
    "summary": ("statistics.summary", "Summary"),
    "first-passage": ("passage.result", "FirstPassage"),
}


def open_result(path: PathLike) -> Any:
    """Read a NetCDF file that a result's `save` wrote, in this release or any earlier one.

    It gives the same kind of object, such as a `Run`. Nothing in the file is executed.
    """
    kind, dataset = read_dataset(path)
    if kind not in _KINDS:
        raise JaxtaufeError(
            f"{os.fspath(path)!r} holds a {kind!r}, which this release cannot open as a result. "
            "Upgrade jaxtaufe, or read it with xarray.open_dataset."
        )
    module, name = _KINDS[kind]
    owner = getattr(importlib.import_module(f".{module}", __package__), name)
    try:
        return owner._from_xarray(dataset)
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise JaxtaufeError(
            f"{os.fspath(path)!r} lacks part of a {name} ({type(error).__name__}: {error}). If "
            "another program changed it, read it with xarray.open_dataset."
        ) from error
