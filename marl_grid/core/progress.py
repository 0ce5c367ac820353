"""The progress of long work, on standard error: bars in a terminal, and occasional lines anywhere else.

Blocks may be nested, and share one display. A block that does not say whether it is `shown` follows the block around
it. With no block around it, it is quiet. Code deep in the library can therefore count its work freely: that is seen
from a command, which runs inside `showing`, and from a call with `progress=True`, but not from other calls.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import TYPE_CHECKING, Protocol

from marl_grid.core.text import WIDTH, printable, wrapped

if TYPE_CHECKING:
    from rich.console import RenderableType

QUICK_SECONDS = 3.0
"""Work that takes less than this shows nothing."""
_REDRAW_SECONDS = 0.25
_LEAST_GAP_SECONDS, _NESTED_GAP_SECONDS, _MOST_GAP_SECONDS = 10.0, 20.0, 60.0
"""The time between two lines, where there is no terminal."""


class Count(Protocol):
    """Adds to the work that is done. Any thread may call it.

    `earlier` work does not count for the time left. A `note` stands beside the count until the next note.
    """

    def __call__(self, amount: int = 1, /, *, earlier: bool = False, note: str | None = None) -> None: ...


@contextmanager
def counting(
    title: str,
    total: int,
    shown: bool | None = None,
    *,
    done: int = 0,
    after: float | None = None,
    percent: bool = False,
) -> Iterator[Count]:
    """Show a bar for the length of the block, and give the function that moves it.

    The bar of a nested block goes away when that block ends. Where there is no terminal, a line takes the place of the
    bars every 10 to 60 seconds.

    Args:
        title: What is counted, such as `Episodes`.
        total: How many there are.
        shown: Whether to show this block and those inside it. By default it follows the block around it.
        done: How many were done before, by work that is now resumed.
        after: The seconds before anything is shown. By default `QUICK_SECONDS`.
        percent: Show the share that is done, where the count would mean little.
    """
    task = _Task(title, total, QUICK_SECONDS if after is None else after, done, percent)
    with showing(shown) as on:
        if on and total:
            with _displayed(task):
                yield task
        else:
            yield lambda amount=1, earlier=False, note=None: None


@contextmanager
def waiting(title: str, shown: bool | None = None) -> Iterator[Callable[[str], None]]:
    """Show that work of unknown length goes on, such as `Starting Ray`, while no block inside it shows more.

    It gives a function that sets a note beside the title.
    """
    with showing(shown) as on:
        if on:
            with _displayed(task := _Task(title, 0, QUICK_SECONDS)):
                yield lambda note: task(0, note=note)
        else:
            yield lambda note: None


@contextmanager
def showing(shown: bool | None = True) -> Iterator[bool]:
    """Decide for the blocks inside this one whether they are shown, and give that decision."""
    key = object()
    with _state.lock:
        on = _state.shown[key] = next(reversed(_state.shown.values()), False) if shown is None else shown
    try:
        yield bool(on and sys.stderr)
    finally:
        with _state.lock:
            _state.shown.pop(key, None)


@dataclass(eq=False)
class _Task:
    """The state of one block. With a `total` of 0, its work is of unknown length."""

    title: str
    total: int
    after: float
    done: int = 0
    percent: bool = False
    note: str = ""
    started: float = field(default_factory=lambda: time.monotonic())
    said: int | None = None
    """What was `done` when a line last told of this task."""
    _first: tuple[float, int] | None = None
    """The time and the count at the first advance. The pace is measured from there, which leaves out the start-up."""
    _advanced_at: float = 0.0

    def __call__(self, amount: int = 1, /, *, earlier: bool = False, note: str | None = None) -> None:
        with _state.lock:
            now, self.done = time.monotonic(), min(self.done + amount, self.total)
            self.note = self.note if note is None else note
            if earlier and self._first:
                self._first = self._first[0], self._first[1] + amount
            elif amount and not earlier:
                self._first, self._advanced_at = self._first or (now, self.done), now
            if isinstance(_state.display, _Lines):
                _state.display.update()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self.started >= self.after

    @property
    def amount(self) -> str:
        return f"{100 * self.done // self.total}%" if self.percent else f"{self.done:,} of {self.total:,}"

    @property
    def elapsed(self) -> str:
        return str(timedelta(seconds=int(time.monotonic() - self.started)))

    @property
    def left(self) -> str:
        """The time left, or nothing if it is unknown."""
        if self._first is None or self.done <= self._first[1]:
            return ""
        seconds = (self._advanced_at - self._first[0]) * (self.total - self.done) / (self.done - self._first[1])
        return f"about {timedelta(seconds=round(seconds))} left" if seconds >= 1 else ""


class _Display:
    """The open tasks, the outermost first. A thread keeps the display current while none of them advances."""

    def __init__(self) -> None:
        self.tasks: list[_Task] = []
        self._closed = threading.Event()

    def open(self) -> None:
        threading.Thread(target=self._tick, name="progress", daemon=True).start()

    def update(self) -> None:
        raise NotImplementedError

    def remove(self, task: _Task) -> None:
        self.tasks.remove(task)

    def close(self) -> None:
        self._closed.set()

    def _tick(self) -> None:
        while not self._closed.wait(_REDRAW_SECONDS):
            with _state.lock:
                if not self._closed.is_set():
                    self.update()

    def _visible(self) -> list[_Task]:
        due = [task for task in self.tasks if task.is_due]
        return [task for task in due if task.total or task is due[-1]]

    def _is_main(self, task: _Task) -> bool:
        """Whether a task is the outermost of those that count."""
        return task is next((each for each in self.tasks if each.total), None)


class _Lines(_Display):
    """One line for all the tasks that are visible."""

    def __init__(self) -> None:
        super().__init__()
        self._stream, self._said_at = sys.stderr, -_MOST_GAP_SECONDS + time.monotonic()

    def update(self) -> None:
        tasks, gap = self._visible(), time.monotonic() - self._said_at
        if not any(self._has_news(task, gap) for task in tasks):
            return
        self._said_at = time.monotonic()
        print(wrapped("; ".join(map(self._told, tasks)), "  "), file=self._stream, flush=True)
        for task in tasks:
            task.said = task.done

    def _has_news(self, task: _Task, gap: float) -> bool:
        if gap >= _MOST_GAP_SECONDS:
            return True
        if not task.total:
            return task.said is None and gap >= _LEAST_GAP_SECONDS
        if task.said is None:
            return self._is_main(task) or gap >= _NESTED_GAP_SECONDS
        next_tenth = 10 * task.done // task.total > 10 * task.said // task.total
        if self._is_main(task):
            return next_tenth and (gap >= _LEAST_GAP_SECONDS or task.done == task.total)
        return next_tenth and gap >= _NESTED_GAP_SECONDS

    @staticmethod
    def _told(task: _Task) -> str:
        if not task.total:
            facts = ", ".join(filter(None, [f"{task.elapsed} so far" * (task.said is not None), task.note]))
            return f"{task.title}... {facts}".rstrip()
        return f"{task.title}: " + ", ".join(filter(None, [task.amount, task.left, task.note]))


class _Bars(_Display):
    """A row for each visible task. Whatever else is written to standard error meanwhile goes above the rows."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        super().__init__()
        console = Console(file=sys.stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
        self._drawn = False

    def open(self) -> None:
        self._live.start()
        self._live.console.show_cursor()  # Otherwise a command that is killed would leave it hidden.
        super().open()

    def update(self) -> None:
        if (tasks := self._visible()) or self._drawn:
            self._live.update(self._rows(tasks), refresh=True)
        self._drawn = bool(tasks)

    def remove(self, task: _Task) -> None:
        stays = task.is_due and self._is_main(task)
        super().remove(task)
        if task.is_due:
            self.update()
        if stays:
            self._live.console.print(self._rows([task]))

    def close(self) -> None:
        super().close()
        self._live.stop()

    def _rows(self, tasks: list[_Task]) -> RenderableType:
        from rich.console import Group
        from rich.progress_bar import ProgressBar
        from rich.text import Text

        console, rows = self._live.console, []
        for task in tasks:
            bar = Text(no_wrap=True)
            for segment in console.render(ProgressBar(task.total or None, task.done, width=20)):
                bar.append(segment.text, segment.style)
            bar.pad_right(20 - bar.cell_len)
            row = Text.assemble(f"{printable(task.title)} ", bar, no_wrap=True)
            room = min(console.width - 1, WIDTH)
            for part in filter(None, [task.total and task.amount, task.elapsed, task.left, *task.note.split(", ")]):
                if row.cell_len + len(text := f"  {printable(str(part))}") > room:  # A figure is whole, or left out.
                    break
                row.append(text)
            row.truncate(room)
            rows.append(row)
        return Group(*rows)


@contextmanager
def _displayed(task: _Task) -> Iterator[None]:
    with _state.lock:
        if (display := _state.display) is None:
            in_terminal = sys.stderr.isatty() and os.environ.get("TERM") not in ("dumb", "unknown")
            display = _state.display = _Bars() if in_terminal else _Lines()
            display.open()
        display.tasks.append(task)
    try:
        yield
    finally:
        with _state.lock:
            display.remove(task)
            if not display.tasks:
                _state.display = None
                display.close()


class _State:
    """What the blocks of this process share."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.RLock()
        self.shown: dict[object, bool] = {}
        """The decision of each open block, the innermost last."""
        self.display: _Display | None = None


_state = _State()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_state.reset)
