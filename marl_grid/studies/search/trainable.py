"""A trial in a worker of Ray Tune. No disk is shared, so its checkpoint arrives as bytes, and its run returns so."""

from __future__ import annotations

import math
import os
import socket
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ray import tune
from threadpoolctl import threadpool_limits

from marl_grid.cluster.answers import Parcel
from marl_grid.cluster.errors import last_line
from marl_grid.core.base import InputError
from marl_grid.core.errors import WriteError
from marl_grid.core.files import write_atomically, writing
from marl_grid.rl.memory import check_memory
from marl_grid.rl.problem import Diverged
from marl_grid.rl.registry import build
from marl_grid.runs.folder import Checkpoint, RunFolder, record_of

if TYPE_CHECKING:
    from marl_grid.rl.algorithm import BatchedAlgorithm

REPORT = "report"
"""The key of the `Report` in a result."""


@dataclass(frozen=True)
class TrialJob:
    """A trial, to begin or to continue."""

    problem: Parcel
    """The `Problem` with the trial's settings, and its data."""
    seed: int
    settings: Mapping[str, Any]
    checkpoint: Checkpoint | None = None
    validations: int = 0
    """The validations that the main process has stored. After a kill, the checkpoint may hold one more or one fewer."""
    cpu_seconds: float = 0.0


@dataclass(frozen=True)
class Report:
    """A trial's run after a validation."""

    curve: list[tuple[int, float]]
    finished: bool
    checkpoint: Checkpoint
    files: dict[str, bytes]

    def save(self, run: RunFolder) -> None:
        run.checkpoint(self.checkpoint)
        for name, data in self.files.items():
            write_atomically(run.path / name, data)


class Training:
    """A trial's training in progress. If it is given an error in place of a job, it reports that error."""

    def __init__(self, job: TrialJob | InputError) -> None:
        self._job = job
        self._algo: BatchedAlgorithm | None = None
        self._validations, self._cpu_offset = 0, 0.0

    def step(self) -> dict[str, Any]:
        """Train to the next validation. An error takes the place of the report, since Tune would take it for a loss."""
        if isinstance(self._job, InputError):
            return {REPORT: self._job}
        try:
            with threadpool_limits(1), tempfile.TemporaryDirectory(prefix="marl-grid-trial-") as scratch:
                return self._train(self._job, Path(scratch))
        except Diverged as error:
            return {REPORT: Diverged(str(error))}
        except WriteError as error:
            return {REPORT: WriteError(f"a worker on {socket.gethostname()} failed: {error}")}
        except InputError as error:
            return {REPORT: InputError(str(error))}
        except Exception as error:
            return {REPORT: InputError(f"{type(error).__name__}: {last_line(error)}")}

    def _train(self, job: TrialJob, scratch: Path) -> dict[str, Any]:
        algo = self._algo or self._start(job, scratch / "restored")
        while len(curve := _curve(algo)) <= self._validations and not algo.budget.ending:
            algo.train()
        self._validations, ending = len(curve), algo.budget.ending
        run = RunFolder(scratch / "run")
        run.save(algo, record_of(algo, self._cpu_offset + time.process_time(), ending))
        with writing(scratch):
            algo.save_to_path(saved := scratch / str(algo.steps))
        report = Report(curve, bool(ending), Checkpoint.read(saved), _files(run.path))
        figures = algo.budget.history[-1] | {"best_score": algo.best.score, "training_iteration": len(curve)}
        return figures | {"learner": dict(algo.curves), "settings": dict(job.settings), REPORT: report}

    def _start(self, job: TrialJob, scratch: Path) -> BatchedAlgorithm:
        problem, self._validations = job.problem.open(), job.validations
        self._cpu_offset = job.cpu_seconds - time.process_time()
        check_memory(problem)
        self._algo = algo = build(problem, job.seed)
        if job.checkpoint:
            with writing(scratch):
                job.checkpoint.save_to_path(scratch)
            algo.restore_from_path(scratch)
        return algo

    def stop(self) -> None:
        if self._algo:
            self._algo.stop()
            self._algo = None


class TrialWorker(tune.Trainable):
    """Trains the job that it was last assigned. Tune reuses it for other trials, so torch is imported only once."""

    def setup(self, config: dict[str, Any]) -> None:
        self._training = Training(InputError("its worker did not get its job"))
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        os.chdir(os.environ["TUNE_ORIG_WORKING_DIR"])  # Tune has left it, and users' paths and modules may need it.
        return True

    def assign(self, job: TrialJob | InputError) -> None:
        self._training = Training(job)

    def step(self) -> dict[str, Any]:
        return self._training.step()

    def cleanup(self) -> None:
        self._training.stop()


def _curve(algo: BatchedAlgorithm) -> list[tuple[int, float]]:
    return [(int(row["steps"]), row["score"]) for row in algo.budget.history[1:] if math.isfinite(row["score"])]


def _files(folder: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in folder.iterdir()}
