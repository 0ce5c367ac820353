"""A bar on standard error for a stage of the work."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def counting(title: str, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Gives a function that counts one more item. Where there is no terminal, it prints a line for each tenth."""
    console = Console(stderr=True, quiet=not (shown and total), markup=False, highlight=False)
    columns = TextColumn(title, markup=False), BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, disable=console.quiet or not console.is_terminal)
    task, done = bar.add_task("", total=total), 0

    def count() -> None:
        nonlocal done
        done += 1
        bar.advance(task)
        if bar.disable and 10 * done // total > 10 * (done - 1) // total:
            console.print(f"{title}: {done} of {total}")

    with bar:
        yield count
