"""A progress bar for terminals and notebooks."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_DELAY_SECONDS = 0.5


@contextmanager
def progress_bar(label: str, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """Give a function that adds a share of the work. By default, show only where someone looks."""
    if not (_is_interactive() if wanted is None else wanted):
        yield lambda share: None
        return
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and then draws a text bar that serves as well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    lock = threading.Lock()
    delay = 0 if wanted else _DELAY_SECONDS
    with tqdm(desc=label, total=1.0, bar_format=_FORMAT, delay=delay, leave=bool(wanted)) as bar:

        def add(share: float) -> None:
            with lock:
                bar.update(min(max(share, 0), 1 - bar.n))

        yield add


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
