"""One sitting of a run: it trains until the budget ends or a signal comes, and keeps the run folder current."""

from __future__ import annotations

import signal
import time
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from marl_grid.control.run_record import RunRecord
from marl_grid.runs import interrupts
from marl_grid.runs.folder import RunFolder, record_of
from marl_grid.runs.monitor import Curves, progress_bar

if TYPE_CHECKING:
    from marl_grid.rl.algorithm import BatchedAlgorithm

_CURVE_POINTS = 500


class Session:
    """`cpu_offset` plus this process's CPU time is the CPU time of the whole run."""

    def __init__(self, algo: BatchedAlgorithm, folder: RunFolder | None, cpu_offset: float) -> None:
        self.algo, self.folder, self.cpu_offset = algo, folder, cpu_offset
        self.signal: int | None = None
        """The signal that stopped the run, if one did."""
        self._signalled_at = 0.0
        self._ending: str | None = None
        self._curves: Curves | None = None
        self._validations = len(algo.budget.history) if algo.steps else 0
        self._checkpointed = time.monotonic()
        self._point = -1

    def run(self, show_progress: bool) -> None:
        algo = self.algo
        with (
            interrupts.caught_by(self._stop),
            progress_bar(algo.budget, show_progress) as redraw,
            ExitStack() as cleanup,
        ):
            cleanup.callback(self._close_curves)

            def after_step() -> bool:
                redraw()
                self._keep()
                return self.signal is not None

            algo.after_step = after_step
            done = False
            while not done and self.signal is None:
                done = algo.train()["done"]
            if done:
                self.signal = None
            if algo.budget.history:
                redraw()
                self._ending = (algo.budget.ending or "minutes") if done else "interrupted"
                self._keep()

    def record(self) -> RunRecord:
        """The record of the run as it stands."""
        return record_of(self.algo, self.cpu_offset + time.process_time(), self._ending)

    def _keep(self) -> None:
        """Save what is due: the run after each validation, a checkpoint after each interval, and both at the end.

        The first trained policy comes with a checkpoint, so a run that is killed without one has nothing to lose.
        """
        algo, folder, ending = self.algo, self.folder, self._ending
        if folder is None:
            return
        rows = algo.budget.history[self._validations :]
        self._validations += len(rows)
        due = time.monotonic() - self._checkpointed >= algo.spec.checkpoint_seconds
        checkpoint = ending or due or (rows and not folder.checkpoints())
        if checkpoint and algo.steps:
            folder.checkpoint(algo)
            self._checkpointed = time.monotonic()
        if rows or checkpoint:
            folder.save(algo, self.record())
        with folder.writing():
            if self._curves is None:
                self._curves = Curves(folder.tensorboard, algo.steps + (not rows))
            if (point := int(algo.progress * _CURVE_POINTS)) > self._point and algo.curves:
                self._point = point
                self._curves.add("train", algo.curves, algo.steps)
            for row in rows:
                self._curves.add("validation", {k: v for k, v in row.items() if k != "steps"}, int(row["steps"]))
            if rows or checkpoint:
                self._curves.flush()
        if rows or checkpoint:
            folder.publish(must=ending is not None)

    def _close_curves(self) -> None:
        if self._curves:
            with suppress(OSError):  # Only after a write that has already failed.
                self._curves.close()

    def _stop(self, number: int) -> None:
        """Ctrl-C and SIGTERM let the training step finish. A second Ctrl-C stops at once."""
        now = time.monotonic()
        if self.signal is None:
            self.signal, self._signalled_at = number, now
        elif number == signal.SIGINT and now - self._signalled_at > 1:  # A wrapper may pass one Ctrl-C on twice.
            raise KeyboardInterrupt
