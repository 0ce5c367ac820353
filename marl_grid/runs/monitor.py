"""What a person sees of a run: a progress bar on standard error, and TensorBoard curves."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from marl_grid.core.progress import counting
from marl_grid.rl.budget import Budget

_PARTS = 1000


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
    """Show the training's progress for the length of the block, and give the function that brings it up to date."""
    done = int(_PARTS * budget.progress)
    with counting(f"Training ({budget.spec.algo})", _PARTS, shown, done=done, percent=True) as count:

        def redraw() -> None:
            nonlocal done
            before, done = done, max(done, _PARTS if budget.ending else int(_PARTS * budget.progress))
            scores = f"score {budget.history[-1]['score']:.5g}, best {budget.best.score:.5g}"
            count(done - before, note=f"{budget.steps:,} steps, {scores}")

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
