"""Hold back Ctrl-C and SIGTERM until a run has come to a state that can be saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


@contextmanager
def held_back(*numbers: int) -> Iterator[list[int]]:
    """Gives a list to which a signal is added. It takes its usual effect when the block ends.

    A second signal does not wait, and a handler of the user's own is left alone.
    """
    caught: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    ours = [each for each in numbers if is_main and signal.getsignal(each) is _DEFAULTS[each]]

    def restore() -> None:
        for number in ours:
            signal.signal(number, _DEFAULTS[number])

    def note(number: int, frame: Any) -> None:
        caught.append(number)
        restore()

    for number in ours:
        signal.signal(number, note)
    try:
        yield caught
    finally:
        restore()
    if caught:
        if caught[0] != signal.SIGINT:
            signal.raise_signal(caught[0])
        raise KeyboardInterrupt
