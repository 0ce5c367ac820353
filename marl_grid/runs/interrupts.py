"""Ctrl-C and SIGTERM, held back so that a run or a search can stop in good order."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from marl_grid.cluster.connect import allow_time_to_stop


@contextmanager
def caught_by(handler: Callable[[int], None]) -> Iterator[None]:
    """Hand the number of either signal to `handler` during the block. Only the main thread can catch them."""
    allow_time_to_stop()
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                before = signal.signal(number, lambda number, frame: handler(number))
                restore.callback(signal.signal, number, before or signal.SIG_DFL)
        yield


def exception_for(number: int) -> BaseException:
    """What to raise for a signal that was held back."""
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
