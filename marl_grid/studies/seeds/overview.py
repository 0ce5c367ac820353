"""What a person and the trackers see of seeds that train."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from marl_grid.control.run_record import RunRecord
from marl_grid.core.progress import Count, counting
from marl_grid.core.text import counted
from marl_grid.runs.monitor import Update
from marl_grid.runs.tracking import Trackers
from marl_grid.studies.seeds.job import SeedJob


class Overview:
    """One bar for all jobs, and a line for each that ends."""

    def __init__(self, jobs: Sequence[SeedJob], trackers: Trackers, count: Count, shown: bool) -> None:
        self._trackers, self._count, self._shown = trackers, count, shown
        self._shares, self._percent, self._noted = dict.fromkeys(jobs, 0.0), 0, set[str]()
        self.failures: list[str] = []

    def update(self, job: SeedJob, update: Update) -> None:
        """Work that is done again after a loss does not move the bar."""
        self._trackers.run(job.problem, job.seed, job.place).log(update)
        self._advance(job, update.progress)

    def finish(self, job: SeedJob, record: RunRecord) -> None:
        self._trackers.run(job.problem, job.seed, job.place).end()
        if self._shown:
            score = "undefined" if record.best.score is None else f"{record.best.score:.5g}"
            print(f"{job.label}: {record.steps:,} steps, best score {score}", file=sys.stderr)
        self._advance(job, 1.0)

    def fail(self, job: SeedJob, error: Exception) -> None:
        self._trackers.run(job.problem, job.seed, job.place).end(failed=True)
        self.failures.append(f"{job.label}: {error}")
        self.note(f"{job.label} has failed. The other seeds go on.")
        self._advance(job, 1.0)

    def note(self, sentence: str) -> None:
        """Log a sentence, unless it has been logged before."""
        if sentence not in self._noted:
            self._noted.add(sentence)
            logging.getLogger("marl_grid").warning("%s", sentence)

    def _advance(self, job: SeedJob, share: float) -> None:
        self._shares[job] = max(self._shares[job], share)
        before, self._percent = self._percent, int(100 * sum(self._shares.values()) / len(self._shares))
        self._count(self._percent - before)


@contextmanager
def overview(jobs: Sequence[SeedJob], trackers: Trackers, shown: bool) -> Iterator[Overview]:
    """Show the jobs' progress for the length of the block."""
    with counting(f"Training {counted(len(jobs), 'seed')}", 100, shown, percent=True) as count:
        yield Overview(jobs, trackers, count, shown)
