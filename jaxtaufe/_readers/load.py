"""`load`: a model from a built-in name or a file."""

import dataclasses
import functools
import importlib
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._arguments import positive_number
from .._errors import JaxtaufeError, unknown_name
from .._lifting.changes import replay, with_environment
from .._model.builtins import T_END
from .._model.model import Model, network_of
from .._model.network import Network
from .._storage.fingerprint import fingerprint
from .._storage.paths import PathLike, as_path, reading
from .python_model import decode_python, execute_model

# The formats that are read and not executed, as an origin names them.
_FORMATS = dict.fromkeys((".xml", ".sbml", ".ant", ".antimony", ".txt"), "sbml")
_FORMATS[".net"] = "bionetgen"
_MOST_REMEMBERED = 32

# The last model from each path, whose compiled code can serve again.
_loaded: dict[Path, Model] = {}


def load(
    source: PathLike | Model,
    environment: str | Sequence[str] | None = None,
    *,
    fluctuate: Mapping[str, Mapping[str, float]] | None = None,
    system_size: float | None = None,
) -> Model:
    """A built-in model by its name, or the model in a file.

    Args:
        source: A name such as "bimodal-switch", or the path of a Python (.py), SBML (.xml, .sbml),
            Antimony (.ant, .txt) or BioNetGen (.net) file. A Python file is executed, as `import`
            would do. It may also be a `Model`, to apply `environment` and `fluctuate` to.
        environment: Species to lift out as a fast environment, such as the states of a promoter.
            "auto" chooses them, and prints why. A species that they bind then counts its total.
        fluctuate: Parameters that follow an Ornstein–Uhlenbeck process about their values, each
            with a standard deviation and a rate of relaxation: `{"k": {"v": 0.2, "lam": 100}}`.
            These become the parameters `k_v` and `k_lam`.
        system_size: For a file in concentrations or moles, the number of molecules in one unit of
            its amounts. Counts are rounded, and the mean approaches the file's rate equations as
            the size grows.
    """
    size = _checked_size(system_size)
    if isinstance(source, Model):
        _refuse_size(size, "a model that is already built")
    model = source if isinstance(source, Model) else _as_written(source, size)
    return with_environment(model, environment, fluctuate)


def rebuild(origin: Mapping[str, Any], *, execute: bool) -> Model:
    """The model that `load` gave with this origin, which may come from anyone's file."""
    return replay(_rebuild_as_written(origin, execute), origin)


def _checked_size(size: object) -> float | None:
    return None if size is None else positive_number("system_size", size)


def _refuse_size(size: float | None, what: str) -> None:
    if size is not None:
        raise JaxtaufeError(
            f"A system size cannot scale {what}, whose amounts are molecules. Leave it out: it is "
            "for the path of an SBML, Antimony or BioNetGen file."
        )


def _as_written(source: object, size: float | None) -> Model:
    if not isinstance(source, str | os.PathLike):
        raise JaxtaufeError(
            f"Expected a built-in model's name or a file's path, not a {type(source).__name__}."
        )
    if isinstance(source, str) and source in T_END:
        _refuse_size(size, "a built-in model")
        return _built_in(source)
    path = as_path(source)
    if not path.suffix and len(path.parts) == 1 and not os.path.exists(path):
        raise JaxtaufeError(
            f"{unknown_name('model', os.fspath(source), T_END)} Or give the path of a model file."
        )
    with reading(source) as file:
        return _reuse_network(file.resolve(), _read(file, size))


def _rebuild_as_written(origin: Mapping[str, Any], execute: bool) -> Model:
    if origin["format"] == "built-in":
        if origin["name"] not in T_END:
            raise unknown_name("built-in model", origin["name"], T_END)
        return _built_in(origin["name"])
    name = Path(origin["name"]).name
    if origin["format"] == "python":
        if not execute:
            raise JaxtaufeError(
                f"The model of this run is the Python file {name!r}, and building it would execute "
                "its code. Read `model_source`, and if you trust it call `repeat(execute=True)`. "
                "Or pass your own copy: `repeat(model)`."
            )
        return _from_python(origin["text"], Path(name))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, name)
        file.write_bytes(origin["text"].encode(origin["encoding"]))
        return _from_text(file, origin["format"], _checked_size(origin.get("system_size")))


@functools.cache
def _built_in(name: str) -> Model:
    module = importlib.import_module(f"jaxtaufe._model.builtins.{name.replace('-', '_')}")
    return _with_origin(module.model, {"format": "built-in", "name": name})


def _read(file: Path, size: float | None) -> Model:
    suffix = file.suffix.lower()
    if suffix == ".py":
        _refuse_size(size, "a Python model")
        return _from_python(decode_python(file.read_bytes(), file), file)
    if suffix in _FORMATS:
        return _from_text(file, _FORMATS[suffix], size)
    hint = " `open_result` reads saved results." if suffix == ".nc" else ""
    raise JaxtaufeError(
        f"Cannot tell from its name what kind of model {str(file)!r} holds. A model file ends with "
        f"one of: .py, {', '.join(_FORMATS)}.{hint}"
    )


def _from_python(text: str, file: Path) -> Model:
    origin = {"format": "python", "name": file.name, "text": text}
    return _with_origin(execute_model(text, file), origin)


def _from_text(file: Path, kind: str, size: float | None) -> Model:
    from .bionetgen.read import read_net
    from .sbml.read import read_model

    model, data = (read_net if kind == "bionetgen" else read_model)(file, size), file.read_bytes()
    encoding = _lossless_encoding(data)
    origin = {
        "format": kind,
        "name": file.name,
        "text": data.decode(encoding),
        "encoding": encoding,
    }
    if size is None:
        return _with_origin(model, origin)
    description = f"{model.description} (system size {size:.9g})".strip()
    model = _on_network(model, dataclasses.replace(network_of(model), description=description))
    return _with_origin(model, {**origin, "system_size": size})


def _lossless_encoding(data: bytes) -> str:
    """An encoding that gives the same bytes back, and readable text if it can."""
    marked = {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}.get(data[:2], "utf-8")
    try:
        data.decode(marked)
    except UnicodeError:
        return "latin-1"
    return marked


def _with_origin(model: Model, origin: dict[str, Any]) -> Model:
    name = Path(origin["name"]).stem if model.name == "model" else model.name
    return _on_network(model, dataclasses.replace(network_of(model), name=name, origin=origin))


def _on_network(model: Model, network: Network) -> Model:
    return Model.tree_unflatten(network, model.tree_flatten()[0])


def _reuse_network(path: Path, model: Model) -> Model:
    """Give a model that has not changed its earlier network, so that nothing compiles again.

    Equal text does not show that, since a file may read other files.
    """
    earlier = _loaded.pop(path, None)
    if (
        earlier is not None
        and network_of(earlier).origin == network_of(model).origin
        and fingerprint(network_of(earlier)) == fingerprint(network_of(model))
        and repr(_on_network(model, network_of(earlier))) == repr(model)
    ):
        model = _on_network(model, network_of(earlier))
    _loaded[path] = model
    if len(_loaded) > _MOST_REMEMBERED:
        del _loaded[next(iter(_loaded))]
    return model
