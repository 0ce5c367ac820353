"""One sitting of a run: it trains until the budget ends or a signal comes, and keeps the run folder current."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from marl_grid.control.run_record import RunRecord
from marl_grid.rl.outside_problem import OutsideProblem
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from marl_grid.runs import interrupts
from marl_grid.runs.folder import RunFolder, record_of
from marl_grid.runs.monitor import Curves, Update, progress_bar

if TYPE_CHECKING:
    from marl_grid.rl.algorithm import BatchedAlgorithm
    from marl_grid.rl.worker_group import WorkerGroup

_CURVE_POINTS = 500


@contextmanager
def sitting(
    problem: Problem,
    seed: int,
    folder: RunFolder | None,
    checkpoint: Path | None,
    started: float,
    cpu_offset: float,
    group: WorkerGroup | None = None,
) -> Iterator[Session]:
    """A session that is ready to run: from a checkpoint, or else from the beginning, in a cleared folder.

    `started` is the `time.monotonic()` from which a budget of minutes counts. `group` holds the run's workers.
    """
    with threadpool_limits(1, "blas"), ExitStack() as held:  # NumPy's products are too small to gain from threads.
        algorithm = build(problem, seed, group)
        held.callback(algorithm.stop)
        algorithm.budget.started = started
        if checkpoint:
            algorithm.restore_from_path(checkpoint)
            if isinstance(problem, OutsideProblem):
                problem.warn_if_changed(algorithm.best)
        else:
            algorithm.validate()  # If the scenario fails here, an earlier run is still whole.
        if group:
            group.wait_for_start()
        if folder and not checkpoint:
            folder.clear(algorithm.all_tables())
            folder.publish(must=True)
        yield Session(algorithm, folder, cpu_offset)


class Session(interrupts.Stop):
    """`cpu_offset` plus this process's CPU time is the CPU time of the whole run."""

    def __init__(self, algo: BatchedAlgorithm, folder: RunFolder | None, cpu_offset: float) -> None:
        super().__init__()
        self.algo, self.folder, self.cpu_offset = algo, folder, cpu_offset
        self._ending: str | None = None
        self._curves: Curves | None = None
        self._validations = len(algo.budget.history) if algo.steps else 0
        self._checkpointed = time.monotonic()
        self._point = -1

    def run(self, show_progress: bool, watch: Callable[[Update], None] = lambda update: None) -> None:
        """Train. `watch` is called between the steps, and at the end."""
        algo = self.algo
        start_up = time.monotonic() - algo.budget.started
        with (
            interrupts.caught_by(self.stop),
            progress_bar(algo.budget, show_progress) as redraw,
            ExitStack() as cleanup,
        ):
            cleanup.callback(self._close_curves)

            def after_step() -> bool:
                redraw()
                watch(self._catch_up())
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
                watch(self._catch_up())
        if self._ending == "minutes" and start_up > algo.budget.limit / 2:
            logging.getLogger("marl_grid").warning(
                "Starting took %.0f s of the budget's %.0f s, which left little time to learn. "
                "Give more minutes, or a budget in steps.",
                start_up,
                algo.budget.limit,
            )

    def record(self) -> RunRecord:
        """The record of the run as it stands."""
        return record_of(self.algo, self.cpu_offset + time.process_time(), self._ending)

    def _catch_up(self) -> Update:
        algo, rows = self.algo, self.algo.budget.history[self._validations :]
        self._validations += len(rows)
        results = [row | {"best_score": algo.best.score, "learner": dict(algo.curves)} for row in rows]
        return Update(algo.progress, results, self.folder is not None and self._keep(self.folder, rows))

    def _keep(self, folder: RunFolder, rows: list[dict[str, float]]) -> bool:
        """Save what is due: the run after each validation, a checkpoint after each interval, and both at the end.

        The first trained policy comes with a checkpoint, so a run that is killed without one has nothing to lose.
        Returns whether it saved anything.
        """
        algo, ending = self.algo, self._ending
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
        return bool(rows or checkpoint)

    def _close_curves(self) -> None:
        if self._curves:
            with suppress(OSError):  # Only after a write that has already failed.
                self._curves.close()
