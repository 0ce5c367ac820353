"""A sitting: the part of a search that one command runs, until it ends or is stopped.

The main process hands out the trials' jobs, and stores their reports. Nothing here drives Tune.
"""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from marl_grid.cluster.answers import Parcel
from marl_grid.core.base import InputError
from marl_grid.core.errors import WriteError
from marl_grid.core.text import counted
from marl_grid.rl.problem import Diverged, Problem
from marl_grid.runs.folder import Checkpoint
from marl_grid.scenario.schema import Scenario
from marl_grid.studies.search.ledger import Trial
from marl_grid.studies.search.methods import Method
from marl_grid.studies.search.space import settings
from marl_grid.studies.search.trainable import Report, TrialJob

_HOPELESS = 8
"""A search ends when this many trials have failed and none has a score."""
_PUBLISH_SECONDS, _PUBLISH_SHARE = 5.0, 0.1
"""The least time between two uploads, and the most of the main process's time that they take."""
_log = logging.getLogger("marl_grid")


class Sitting:
    """It ends when all trials have ended, at the deadline, after a signal, or when it cannot write the folder."""

    def __init__(self, scenario: Scenario, method: Method, deadline: float, publish: Callable[[], None]) -> None:
        """`scenario` has a trial's budget. `deadline` is a time of `time.monotonic`."""
        self.scenario, self.method, self.deadline, self._publish = scenario, method, deadline, publish
        self.signal: int | None = None
        self.on_report: Callable[[], None] = lambda: None
        self._failures: dict[int, InputError] = {}
        self._fatal: InputError | None = None
        self._losses: Counter[int] = Counter()
        self._next_upload = 0.0

    @property
    def halted(self) -> bool:
        """Whether the sitting has to end although some trials have not."""
        return bool(self._fatal or self.signal or time.monotonic() >= self.deadline)

    def settings(self, trial: Trial) -> dict[str, Any]:
        return settings(self.method.space, trial.point)

    def job(self, trial: Trial) -> TrialJob | InputError:
        """What a worker needs to start or continue a trial, with the data. Or else the error that prevents that."""
        values, run = self.settings(trial), self.method.ledger.run(trial)
        try:
            problem = Parcel.of(Problem.of(self.scenario.override(values)))
            if not trial.curve:
                self.method.ledger.discard(trial)
            if not (last := run.last_checkpoint()):
                return TrialJob(problem, self.method.seed, values)
            checkpoint = Checkpoint.read(last)
            return TrialJob(problem, self.method.seed, values, checkpoint, len(trial.curve), run.record().cpu_seconds)
        except InputError as error:
            return InputError(str(error))

    def take(self, trial: Trial, report: Report | InputError) -> bool:
        """Store a trial's report, and make the decisions that follow. Returns whether its worker can go on with it."""
        ledger = self.method.ledger
        del self._losses[trial.number]
        try:
            if isinstance(report, WriteError):
                raise report
            if isinstance(report, Report):
                report.save(ledger.run(trial))
                trial.curve, trial.finished = report.curve, report.finished
                ledger.note(trial)
            elif isinstance(report, Diverged):
                trial.ended_early = "diverged"
                ledger.note(trial)
            else:
                self._fail(trial, report)
            replaced = self.method.settle()
            self._upload_if_due()
        except InputError as error:
            self._fatal = error
            return False
        self.on_report()
        return trial.may_run and trial.number not in replaced

    def lose(self, trial: Trial, cause: str, patience: int) -> None:
        """Count the death of a trial's worker. The trial fails after more than `patience` of those in a row."""
        if trial.ended or self.halted:
            return
        self._losses[trial.number] += 1
        if self._losses[trial.number] > patience:
            self.take(trial, InputError(f"its worker keeps dying. If memory is short, use fewer workers: {cause}"))
        elif self._losses[trial.number] == 1:
            _log.warning("The worker of trial %s was lost. Another continues it from its last validation.", trial.name)

    def _fail(self, trial: Trial, error: InputError) -> None:
        trial.ended_early, self._failures[trial.number] = "failed", error
        if len(self._failures) >= _HOPELESS and not any(other.curve for other in self.method.trials.values()):
            self.raise_failures()

    def raise_failures(self) -> None:
        if self._fatal:
            raise self._fatal
        if self._failures:
            first = self._failures[min(self._failures)]
            raise InputError(f"{counted(len(self._failures), 'trial')} failed. The first: {first}")

    def _upload_if_due(self) -> None:
        if (started := time.monotonic()) >= self._next_upload:
            self._publish()
            self._next_upload = started + max(_PUBLISH_SECONDS, (time.monotonic() - started) / _PUBLISH_SHARE)
