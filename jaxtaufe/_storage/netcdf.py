"""Results as NetCDF-4 files that say what they hold, and in which version of the format."""

import io
import numbers
import os
import signal
from typing import TYPE_CHECKING, Any

from .._ensemble.host.signals import held_back
from .._ensemble.memory import check_fits
from .._errors import JaxtaufeError
from .atomic import atomic_write
from .paths import PathLike, reading
from .suffixes import NETCDF

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
SUFFIXES = NETCDF
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The checksum turns a damaged file into an error instead of wrong numbers.
_ENCODING = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True, "_FillValue": None}


class _SpillingFile:
    """A file that moves to memory when a write fails, since HDF5 crashes on a failed write."""

    def __init__(self, file: io.FileIO) -> None:
        self._file: io.FileIO | io.BytesIO = file
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, data: bytes | memoryview) -> int:
        view, written = memoryview(data).cast("B"), 0
        while written < len(view):
            written += self._attempt("write", view[written:])
        return written

    def truncate(self, size: int | None = None) -> int:
        return self._attempt("truncate", size)

    def _attempt(self, operation: str, argument: object) -> int:
        try:
            return getattr(self._file, operation)(argument)
        except OSError as error:
            self.failure, position = error, self._file.tell()
            self._file.seek(0)
            self._file = io.BytesIO(self._file.read())
            self._file.seek(position)
            return getattr(self._file, operation)(argument)


def write_dataset(path: PathLike, kind: str, dataset: "xr.Dataset") -> None:
    """Store `dataset` atomically. `kind` tells `open_result` which class it belongs to."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    stamped = dataset.assign_attrs(jaxtaufe_format=FORMAT, jaxtaufe_kind=kind)
    encoding = {
        name: _ENCODING
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "iuf" and variable.ndim and variable.size
    }
    with atomic_write(path) as draft, io.FileIO(draft, "r+") as on_disk:
        file = _SpillingFile(on_disk)
        # HDF5 calls back into Python for the file, and crashes if Ctrl-C arrives there.
        with held_back(signal.SIGINT), h5netcdf.File(file, "w") as root:
            stamped.dump_to_store(H5NetCDFStore(root), encoding=encoding)
        if file.failure:
            raise file.failure


def read_dataset(path: PathLike) -> tuple[str, "xr.Dataset"]:
    """The kind and the whole contents of a file that `write_dataset` made."""
    name = repr(os.fspath(path))
    with reading(path) as found, open(found, "rb") as file:
        start = file.read(len(_HDF5_SIGNATURE))
        if start != _HDF5_SIGNATURE:
            raise JaxtaufeError(
                f"{name} is {'not a NetCDF-4 file' if start else 'empty'}. Only a result that was "
                "saved as .nc can be opened."
            )
        file.seek(0)
        with held_back(signal.SIGINT):
            dataset = _load(file, name)
    return str(dataset.attrs["jaxtaufe_kind"]), dataset


def _load(file: io.BufferedReader, name: str) -> "xr.Dataset":
    import xarray as xr

    try:
        with xr.open_dataset(
            file, engine="h5netcdf", decode_times=False, decode_timedelta=False, phony_dims="sort"
        ) as dataset:
            _check_format(name, dataset.attrs)
            check_fits(name, dataset.nbytes, "Read parts of it with xarray.open_dataset.")
            return dataset.load()
    except (JaxtaufeError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage through many types of error.
        raise JaxtaufeError(
            f"{name} is cut off or damaged ({error}). Copy it again, or repeat the run."
        ) from error


def _check_format(name: str, attributes: dict[Any, Any]) -> None:
    version = attributes.get("jaxtaufe_format")
    if not isinstance(version, numbers.Integral) or "jaxtaufe_kind" not in attributes:
        raise JaxtaufeError(
            f"{name} was not written by a result's `save`. Open it with xarray.open_dataset."
        )
    if int(version) > FORMAT:
        raise JaxtaufeError(
            f"{name} is in format {version}, and this release reads formats up to {FORMAT}. "
            "Upgrade jaxtaufe."
        )
