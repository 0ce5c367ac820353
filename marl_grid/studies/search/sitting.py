"""One sitting of a search: the main process hands out jobs, and keeps what comes back. Nothing here drives Tune."""

from __future__ import annotations

import logging
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from marl_grid.cluster.answers import Parcel
from marl_grid.core.base import InputError
from marl_grid.core.errors import WriteError
from marl_grid.core.progress import Count, counting
from marl_grid.core.text import counted
from marl_grid.rl.problem import Diverged, Problem
from marl_grid.runs.folder import Checkpoint
from marl_grid.scenario.schema import Scenario
from marl_grid.studies.search.ledger import Trial
from marl_grid.studies.search.methods import Method
from marl_grid.studies.search.space import settings
from marl_grid.studies.search.trainable import Job, Report

_HOPELESS = 8
"""A search ends when this many trials have failed and none has a score."""
_PUBLISH_SECONDS, _PUBLISH_SHARE = 5.0, 0.1
"""The least time between two uploads, and the most of the main process's time that they take."""
_log = logging.getLogger("marl_grid")


class Sitting:
    """It ends with its trials, at the deadline, after a signal, or when it cannot write."""

    def __init__(self, scenario: Scenario, method: Method, deadline: float, publish: Callable[[], None]) -> None:
        """`scenario` has a trial's budget. `deadline` is a time of `time.monotonic`."""
        self.scenario, self.method, self._deadline, self._publish = scenario, method, deadline, publish
        self.signal: int | None = None
        self._failures: dict[int, InputError] = {}
        self._fatal: InputError | None = None
        self._losses: Counter[int] = Counter()
        self._next_upload = 0.0
        self._count: Count | None = None
        self._unsaid: set[int] = set()
        self._started, self._counted = time.monotonic(), 0

    @property
    def halted(self) -> bool:
        """Whether it ends before its trials do."""
        return bool(self._fatal or self.signal or time.monotonic() >= self._deadline)

    def settings(self, trial: Trial) -> dict[str, Any]:
        return settings(self.method.space, trial.point)

    def job(self, trial: Trial) -> Job | InputError:
        """What a worker needs to take a trial on from where it is, or why it cannot. This process has the data."""
        values, run = self.settings(trial), self.method.ledger.run(trial)
        try:
            problem = Parcel.of(Problem.of(self.scenario.override(values)))
            if not trial.curve:
                self.method.ledger.discard(trial)
            if not (last := run.last_checkpoint()):
                return Job(problem, self.method.seed, values)
            checkpoint = Checkpoint.read(last)
            return Job(problem, self.method.seed, values, checkpoint, len(trial.curve), run.record().cpu_seconds)
        except InputError as error:
            return InputError(str(error))

    def take(self, trial: Trial, report: Report | InputError) -> bool:
        """Keep a trial's news, and make the decisions that follow. Returns whether its worker can simply go on."""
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
        self.show()
        return trial.may_run and trial.number not in replaced

    def lose(self, trial: Trial, cause: str, patience: int) -> None:
        """A trial's worker has died. It goes on from its last validation, unless that keeps happening."""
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

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Show one bar for the block, and a line for each trial that ends."""
        limit, each = self.method.limit, self.scenario.search.validations
        if limit is None:
            title, total = "Seconds", math.ceil(max(self._deadline - self._started, 0))
        else:
            title, total = "Searching", each * max(limit, len(self.method.trials))
        self._unsaid, self._counted = {trial.number for trial in self.method.unended()}, self._done()
        with counting(title, total, True, done=self._counted, percent=limit is not None) as self._count:
            yield

    def show(self) -> None:
        if not self._count:
            return
        for trial in (self.method.trials[number] for number in sorted(self._unsaid)):
            if trial.ended:
                outcome = f"score {trial.score:.5g}" if trial.state in ("finished", "stopped") else trial.state
                print(f"trial {trial.name}: {outcome} after {counted(len(trial.curve), 'validation')}", file=sys.stderr)
        self._unsaid = {trial.number for trial in self.method.unended()}
        before, self._counted = self._counted, self._done()
        self._count(self._counted - before)

    def _done(self) -> int:
        if self.method.limit is None:
            return int(time.monotonic() - self._started)
        each = self.scenario.search.validations
        return sum(each if trial.ended else len(trial.curve) for trial in self.method.trials.values())
