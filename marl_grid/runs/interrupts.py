"""Ctrl-C and SIGTERM, held back so that a run or a search can stop in good order."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from marl_grid.cluster.connect import allow_time_to_stop


class Stop:
    """Notes Ctrl-C or SIGTERM, so that the training step can finish. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.signal: int | None = None
        """The signal that stopped the work, if one did."""
        self._signalled_at = 0.0

    def stop(self, number: int) -> None:
        now = time.monotonic()
        if self.signal is None:
            self.signal, self._signalled_at = number, now
        elif number == signal.SIGINT and now - self._signalled_at > 1:  # A wrapper may pass one Ctrl-C on twice.
            raise KeyboardInterrupt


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
