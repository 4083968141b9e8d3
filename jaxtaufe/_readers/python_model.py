"""Execute a Python file, and take the model that it defines."""

import importlib.util
import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import JaxtaufeError
from .._model.model import Model

_MODULE = "_jaxtaufe_model_file"


def decode_python(data: bytes, file: Path) -> str:
    """The text of a source file. Windows tools also write UTF-16, which Python itself refuses."""
    try:
        if data.startswith((b"\xff\xfe", b"\xfe\xff")):
            return data.decode("utf-16").replace("\r\n", "\n")
        return importlib.util.decode_source(data)
    except (SyntaxError, UnicodeError, LookupError):
        raise JaxtaufeError(f"{str(file)!r} is not Python text. Save it as UTF-8.") from None


def execute_model(text: str, file: Path) -> Model:
    """The model called `model` in `text`, or else its only one."""
    module = types.ModuleType(_MODULE)
    module.__file__ = str(file.absolute())
    try:
        with _as_script(module, file.absolute().parent):
            exec(compile(text, module.__file__, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise JaxtaufeError(_explain(error, file)) from error

    models = {name: value for name, value in vars(module).items() if isinstance(value, Model)}
    if "model" in models:
        return models["model"]
    if len({id(each) for each in models.values()}) == 1:
        return next(iter(models.values()))
    if models:
        raise JaxtaufeError(
            f"{str(file)!r} defines several models: {', '.join(models)}. Choose one with a last "
            f"line such as `model = {next(iter(models))}`."
        )
    raise JaxtaufeError(
        f"{str(file)!r} defines no model. It needs `model = jaxtaufe.Model(...)` at its top "
        'level, outside any function or `if __name__ == "__main__"`.'
    )


@contextmanager
def _as_script(module: types.ModuleType, folder: Path) -> Iterator[None]:
    """Let the file import its neighbours, and let dataclasses find their module."""
    outer, earlier = sys.modules.get(_MODULE), set(sys.modules)
    sys.modules[_MODULE] = module
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        with suppress(ValueError):
            sys.path.remove(str(folder))
        if str(folder) not in sys.path:
            _forget_neighbours(set(sys.modules) - earlier, folder)
        sys.modules.pop(_MODULE, None)
        if outer:
            sys.modules[_MODULE] = outer


def _forget_neighbours(imported: set[str], folder: Path) -> None:
    """Or else the next model file would get this folder's `params.py` in place of its own."""

    def is_neighbour(name: str) -> bool:
        module = sys.modules[name]
        places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
        return any(place and Path(place).parent == folder for place in places)

    neighbours = {name for name in imported if "." not in name and is_neighbour(name)}
    for name in imported:
        if name.partition(".")[0] in neighbours:
            del sys.modules[name]


def _explain(error: BaseException, file: Path) -> str:
    if isinstance(error, SystemExit):
        cause = 'It calls exit. Put that under `if __name__ == "__main__":`.'
    elif isinstance(error, JaxtaufeError):
        cause = str(error)
    else:
        detail = error.msg if isinstance(error, SyntaxError) else error
        cause = f"{type(error).__name__}: {detail}"
    line = _last_line(error, str(file.absolute()))
    return f"In {str(file)!r}{f', line {line}' if line else ''}: {cause}"


def _last_line(error: BaseException | None, filename: str) -> int | None:
    """The innermost line of the file that led to the error, such as that of a rate function."""
    line = None
    while error is not None:
        if isinstance(error, SyntaxError) and error.filename == filename:
            return error.lineno
        for frame, number in traceback.walk_tb(error.__traceback__):
            if frame.f_code.co_filename == filename:
                line = number
        error = error.__context__
    return line
