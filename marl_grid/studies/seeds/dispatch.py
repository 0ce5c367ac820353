"""Keeping Ray's actors busy with seeds, and saving in each run folder what they send back."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import ray
from ray import exceptions

from marl_grid.cluster.answers import Parcel
from marl_grid.cluster.dispatch import MOST_CRASHES
from marl_grid.cluster.errors import last_line
from marl_grid.core.base import InputError
from marl_grid.rl.problem import Diverged
from marl_grid.runs import interrupts
from marl_grid.runs.folder import Checkpoint, RunFolder
from marl_grid.studies.seeds.job import SeedJob
from marl_grid.studies.seeds.overview import Overview
from marl_grid.studies.seeds.worker import News, SeedWorker, Start

_LOSSES = (exceptions.RayActorError, exceptions.OutOfMemoryError, exceptions.ObjectLostError)
_QUIET_SECONDS = 30


@dataclass
class _Seed:
    """A job that has begun. Its folder stays held until it ends, whichever workers it goes through."""

    folder: RunFolder
    holding: ExitStack
    resumes: bool
    """Whether the folder's checkpoints are this run's, and not those of one that it replaces."""
    losses: int = 0
    """The workers that it has lost since its last checkpoint."""


class SideBySide:
    """Trains jobs on the Ray that this process is connected to. A job goes to a worker only once that has started.

    Args:
        jobs: In the order in which they begin.
        count: The most workers, or None for as many as the cluster has room for, now or later.
        cpus: The CPUs of each worker. It gets no more than the largest node has.
        shown: The overview that gets the seeds' progress and warnings.
    """

    def __init__(self, jobs: Sequence[SeedJob], count: int | None, cpus: int, shown: Overview) -> None:
        self._waiting, self._count, self._shown = deque(jobs), count or len(jobs), shown
        largest = max(node["Resources"].get("CPU", 0) for node in ray.nodes())
        self._kind = ray.remote(num_cpus=min(cpus, largest or cpus))(SeedWorker)
        self._problems = {problem: ray.put(Parcel.of(problem)) for problem in {job.problem for job in jobs}}
        self._starting: dict[Any, Any] = {}
        """The workers that have no place yet, by the call that they will answer."""
        self._busy: dict[Any, tuple[Any, SeedJob]] = {}
        """The workers that train, with their jobs, by the call that they will answer."""
        self._begun: dict[SeedJob, _Seed] = {}
        self._stop, self._failed_starts = interrupts.Stop(), 0
        self._error: InputError | None = None

    def run(self) -> None:
        """After a signal or an error, each seed that is running saves a checkpoint first."""
        with ExitStack() as self._cleanup, interrupts.caught_by(self._stop.stop):
            self._cleanup.callback(self._end_workers)
            self._match_workers_to_jobs()
            heard = time.monotonic()
            while self._starting or self._busy:
                for call in ray.wait([*self._starting, *self._busy], timeout=1)[0]:
                    (self._take_news if call in self._busy else self._take_worker)(call)
                    heard = time.monotonic()
                if not self._busy and time.monotonic() - heard > _QUIET_SECONDS:
                    self._shown.note("No worker has started for a while. The seeds wait for free CPUs.")
                self._match_workers_to_jobs()
        if self._stop.signal:
            raise interrupts.exception_for(self._stop.signal)
        if self._error:
            raise self._error

    @property
    def _stopping(self) -> bool:
        return bool(self._stop.signal or self._error)

    def _match_workers_to_jobs(self) -> None:
        """Ask for a worker for each job that waits, within the count. An autoscaler sees those that have no place."""
        wanted = 0 if self._stopping else min(len(self._waiting), self._count - len(self._busy))
        while len(self._starting) > wanted:
            ray.kill(self._starting.popitem()[1])
        while len(self._starting) < wanted:
            worker = self._kind.remote()
            self._starting[worker.ready.remote()] = worker

    def _take_worker(self, call: Any) -> None:
        worker = self._starting.pop(call)
        try:
            ray.get(call)
        except (*_LOSSES, exceptions.RuntimeEnvSetupError) as error:
            self._failed_starts += 1
            if self._failed_starts >= MOST_CRASHES + len(self._starting):
                self._error = InputError(f"the cluster cannot start its workers: {last_line(error)}")
            return
        self._failed_starts = 0
        self._give_job(worker)

    def _give_job(self, worker: Any) -> None:
        if self._stopping or not self._waiting:
            ray.kill(worker)
            return
        job = self._waiting.popleft()
        try:
            if job not in self._begun:
                holding = self._cleanup.enter_context(ExitStack())
                self._begun[job] = _Seed(holding.enter_context(job.held()), holding, job.resume)
            seed = self._begun[job]
            start = Start(job.seed, None, 0.0)
            if seed.resumes and (path := seed.folder.last_checkpoint()):
                start = Start(job.seed, Checkpoint.read(path), seed.folder.record().cpu_seconds)
        except InputError as error:
            self._error = error
            ray.kill(worker)
            return
        self._busy[worker.start.remote(self._problems[job.problem], start)] = worker, job

    def _take_news(self, call: Any) -> None:
        worker, job = self._busy.pop(call)
        seed = self._begun[job]
        try:
            news: News = ray.get(call)
        except _LOSSES as error:
            ray.kill(worker)
            self._requeue(job, error)
            return
        if not news.ending:
            self._busy[worker.news.remote(self._stopping)] = worker, job
        news.save_in(seed.folder)
        seed.resumes |= news.cleared is not None
        seed.losses *= not news.checkpoint
        if news.update:
            self._shown.update(job, news.update)
        if not news.ending:
            return
        for sentence in news.ending.notes:
            self._shown.note(sentence)
        if isinstance(failure := news.ending.error, Diverged):
            self._shown.fail(job, failure)
        elif failure:
            self._error = self._error or failure
        elif (record := seed.folder.record()).finished:
            self._shown.finish(job, record)
        self._begun.pop(job).holding.close()
        self._give_job(worker)

    def _requeue(self, job: SeedJob, error: Exception) -> None:
        seed = self._begun[job]
        seed.losses += 1
        self._waiting.appendleft(job)
        if seed.losses >= MOST_CRASHES:
            cause = last_line(error)
            self._error = InputError(f"{job.label}: its worker keeps dying. If memory is short, use fewer: {cause}")
        elif not self._stopping:
            last = seed.folder.checkpoints()[-1:] if seed.resumes else []
            self._shown.note(
                f"{job.label} has lost its worker. It goes on from step {int(last[0].name) if last else 0:,}."
            )

    def _end_workers(self) -> None:
        for worker in [*self._starting.values(), *(worker for worker, _ in self._busy.values())]:
            ray.kill(worker)
