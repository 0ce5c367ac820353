"""What a person sees of a run: a progress bar on standard error, and TensorBoard curves."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from marl_grid.rl.budget import Budget


class Update(NamedTuple):
    """A run between two training steps, for whoever watches it."""

    progress: float
    """From 0 to 1."""
    results: list[dict[str, Any]]
    """The validations since the last update, each with the `best_score` and the `learner`'s figures."""
    saved: bool
    """Whether the run folder has just been saved."""


@contextmanager
def progress_bar(budget: Budget, shown: bool) -> Iterator[Callable[[], None]]:
    """Gives a function that redraws the bar. Where there is no terminal, it prints a line for each validation."""
    console = Console(stderr=True, quiet=not shown, markup=False, highlight=False)
    columns = TextColumn(budget.spec.algo), BarColumn(20), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, TextColumn("{task.description}"), console=console, disable=not console.is_terminal)
    task, printed = bar.add_task("", total=1), 0

    def redraw() -> None:
        nonlocal printed
        history = budget.history
        text = f"{budget.steps:,} steps, score {history[-1]['score']:.5g}, best {budget.best.score:.5g}"
        bar.update(task, completed=1 if budget.ending else budget.progress, description=text)
        if bar.disable and printed < len(history):
            printed = len(history)
            console.print(f"{budget.spec.algo} {budget.progress:4.0%} {budget.seconds:5.0f} s  {text}")

    with bar:
        yield redraw


class Curves:
    """A TensorBoard event file. It is written in the caller's thread, so a full disk raises there."""

    def __init__(self, folder: Path, first_step: int) -> None:
        from tensorboardX.event_file_writer import EventsWriter
        from tensorboardX.proto.event_pb2 import Event, SessionLog

        folder.mkdir(exist_ok=True)
        self._writer = EventsWriter(str(folder.absolute() / "events"), f".{first_step}")
        # TensorBoard drops what a killed run logged after the checkpoint that this one starts from.
        start = SessionLog(status=SessionLog.START)
        self._writer.write_event(Event(wall_time=time.time(), step=first_step, session_log=start))

    def add(self, section: str, values: Mapping[str, float], step: int) -> None:
        from tensorboardX.proto.event_pb2 import Event

        event = Event(wall_time=time.time(), step=step)
        for name, value in values.items():
            event.summary.value.add(tag=f"{section}/{name}", simple_value=value)
        self._writer.write_event(event)

    def flush(self) -> None:
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()
