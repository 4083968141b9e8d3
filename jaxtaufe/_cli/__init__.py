"""The `jaxtaufe` command. No module here imports JAX at its top, so that --help is quick."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from .. import __version__
from .._errors import JaxtaufeError, JaxtaufeWarning
from .check import check
from .models import models
from .reproduce import reproduce
from .run import run

_USER_ERROR, _INTERRUPTED = 2, 130
_OBJECTS_PER_COLLECTION = 50_000


@click.group(
    commands=[run, models, check, reproduce],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="jaxtaufe")
def command() -> None:
    """Simulate ensembles of stochastic reaction networks in fast random environments.

    Try: jaxtaufe run bimodal-switch --plot switch.png
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    if arguments is None:
        # The process is ours. Importing and tracing make many objects and little garbage, and
        # collecting it, also on the way out, would take a tenth of a short run.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        # Messages hold Greek letters, which a log file in another encoding may lack.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", JaxtaufeWarning)
        sys.exit(_exit_status(arguments))


def _exit_status(arguments: Sequence[str] | None) -> int:
    try:
        return command.main(arguments, "jaxtaufe", standalone_mode=False) or 0
    except click.ClickException as error:
        is_help = type(error).__name__ == "NoArgsIsHelpError"  # The class came with Click 8.2.
        _say(("" if is_help else "Error: ") + error.format_message())
    except JaxtaufeError as error:
        _say(f"Error: {error}", error)
    except MemoryError:
        _say("Error: Out of memory. Ask for fewer replicas or fewer output times.")
    except (click.Abort, KeyboardInterrupt) as stop:
        _say("Interrupted.", stop.__cause__ or stop)
        return _INTERRUPTED
    return _USER_ERROR


def _say(message: str, error: BaseException | None = None) -> None:
    click.echo(" ".join([message, *getattr(error, "__notes__", ())]), err=True)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _say(f"Warning: {message}")
