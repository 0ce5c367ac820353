"""The progress of long work, on standard error."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Protocol

QUICK_SECONDS = 3.0
"""Work that takes less than this shows nothing."""
_LINE_SECONDS = 60.0


class Count(Protocol):
    """Adds to the work that is done. Any thread may call it. `earlier` work does not count for the time left."""

    def __call__(self, amount: int = 1, /, *, earlier: bool = False) -> None: ...


@contextmanager
def counting(
    title: str, total: int, shown: bool = True, *, done: int = 0, after: float | None = None, percent: bool = False
) -> Iterator[Count]:
    """Show one bar for the length of the block, and give the function that moves it.

    Where there is no terminal, a line takes its place at each tenth of the work, and at least once a minute.

    Args:
        title: What is counted, such as `Episodes`.
        total: How many there are.
        shown: With False, nothing is ever shown.
        done: How many were done before, by work that is now resumed.
        after: The seconds before anything is shown. By default `QUICK_SECONDS`.
        percent: Show the share that is done, where the count would mean little.
    """
    after = QUICK_SECONDS if after is None else after
    if not (shown and total and sys.stderr):
        yield lambda amount=1, earlier=False: None
    elif sys.stderr.isatty():
        with _bar(title, total, done, after, percent) as count:
            yield count
    else:
        yield _Lines(title, total, done, after, percent)


class _Lines:
    def __init__(self, title: str, total: int, done: int, after: float, percent: bool) -> None:
        self._title, self._total, self._after, self._percent = title, total, after, percent
        self._first_at: float | None = None
        self._since_first = 0
        """The pace is measured from the first work that is done, since the time before it includes the start-up."""
        self._done = self._said = done
        self._started = self._said_at = time.monotonic()
        self._lock = threading.Lock()

    def __call__(self, amount: int = 1, /, *, earlier: bool = False) -> None:
        with self._lock:
            now, self._done = time.monotonic(), min(self._done + amount, self._total)
            if amount and not earlier:
                if self._first_at is None:
                    self._first_at = now
                else:
                    self._since_first += amount
            next_tenth = 10 * self._done // self._total > 10 * self._said // self._total
            if now - self._started < self._after or not (next_tenth or now - self._said_at >= _LINE_SECONDS):
                return
            self._said, self._said_at = self._done, now
            done = f"{100 * self._done // self._total}%" if self._percent else f"{self._done:,} of {self._total:,}"
            line = f"{self._title}: {done}"
            if self._first_at is not None and self._since_first:
                left = (now - self._first_at) * (self._total - self._done) / self._since_first
                line += f", about {timedelta(seconds=round(left))} left" if left >= 1 else ""
            print(line, file=sys.stderr, flush=True)


@contextmanager
def _bar(title: str, total: int, done: int, after: float, percent: bool) -> Iterator[Count]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

    terminal = sys.stderr
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(20),
        TextColumn("{task.percentage:.0f}%" if percent else "{task.completed:,.0f} of {task.total:,.0f}"),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=Console(file=terminal, markup=False, highlight=False),
        refresh_per_second=4,
        speed_estimate_period=600,
        redirect_stdout=False,
    )
    task = bar.add_task(title, total=total, completed=done)

    def count(amount: int = 1, /, *, earlier: bool = False) -> None:
        state = bar.tasks[0]
        if earlier:
            state.completed = min(state.completed + amount, total)
        elif amount:  # The pace is measured from the first advance.
            bar.advance(task, min(amount, total - state.completed))

    def show() -> None:
        showing.enter_context(bar)
        for handler in logging.getLogger("marl_grid").handlers:  # Notes go above the bar, through rich's stream.
            if isinstance(handler, logging.StreamHandler) and handler.stream is terminal:
                handler.setStream(sys.stderr)
                showing.callback(handler.setStream, terminal)

    with ExitStack() as showing:
        timer = threading.Timer(after, show)
        timer.start()
        try:
            yield count
        finally:
            timer.cancel()
            timer.join()
