"""A Ray actor that trains one seed at a time on its own disk, and hands over what it saves."""

from __future__ import annotations

import signal
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from marl_grid.cluster.answers import Answer, Parcel, answer_in_worker
from marl_grid.control import run_record
from marl_grid.core.files import write_atomically
from marl_grid.rl.problem import Problem
from marl_grid.runs.folder import Checkpoint, RunFolder
from marl_grid.runs.monitor import Update
from marl_grid.runs.session import sitting

_NEWS_SECONDS = 0.5


@dataclass
class News:
    """What has happened to a seed since the last news."""

    update: Update | None = None
    cleared: list[str] | None = None
    """If the run has begun anew: the names of its tables."""
    checkpoint: Checkpoint | None = None
    files: dict[str, bytes] = field(default_factory=dict)
    """The other files of the run folder, if it was saved."""
    ending: Answer | None = None

    def save_in(self, folder: RunFolder) -> None:
        """Bring the real run folder up to date, in the order in which a run writes it."""
        if self.cleared is not None:
            folder.clear(self.cleared)
        with folder.writing():
            if run_record.FILE in self.files and not (folder.path / run_record.FILE).exists():
                write_atomically(folder.path / run_record.FILE, self.files[run_record.FILE])  # It marks a run folder.
            if self.checkpoint:
                folder.checkpoint(self.checkpoint)
            for name in sorted(self.files, key=lambda name: (name != run_record.FILE, name.endswith(".csv"))):
                write_atomically(folder.path / name, self.files[name])
        if self.files or self.ending:
            folder.publish(must=self.ending is not None)


class Start(NamedTuple):
    """Where a seed starts from."""

    seed: int
    checkpoint: Checkpoint | None
    cpu_seconds: float


class SeedWorker:
    """It trains in a thread, so that it can be asked for news, and told to stop, meanwhile."""

    def __init__(self) -> None:
        self._thread, self._lock = ThreadPoolExecutor(1), threading.Lock()
        self._news, self._stopping = News(), False

    def ready(self) -> None:
        """This returns once the actor has a place on the cluster."""

    def start(self, problem: Parcel, start: Start) -> News:
        """Begin a seed, and give its first news."""
        self._news = News()
        self._work = self._thread.submit(answer_in_worker, self._train, problem, start)
        return self.news(stop=False)

    def news(self, stop: bool) -> News:
        """Wait a moment, or until the seed ends. With `stop`, it ends after its next step, with a checkpoint."""
        self._stopping = stop
        ended, _ = wait([self._work], _NEWS_SECONDS)
        with self._lock:
            news, self._news = self._news, News()
        news.ending = self._work.result() if ended else None
        return news

    def _train(self, problem: Problem, start: Start) -> None:
        started, cpu_offset = time.monotonic(), start.cpu_seconds - time.process_time()
        with tempfile.TemporaryDirectory(prefix="marl-grid-seed-") as path:
            folder = RunFolder(path)
            if start.checkpoint:
                folder.checkpoint(start.checkpoint)
            sent = set(folder.checkpoints())
            with sitting(problem, start.seed, folder, folder.last_checkpoint(), started, cpu_offset) as session:
                if not start.checkpoint:
                    with self._lock:
                        self._news.cleared = list(session.algo.all_tables())

                def watch(update: Update) -> None:
                    with self._lock:
                        self._add(update, folder, sent)
                    if self._stopping:
                        session.stop(signal.SIGTERM)

                session.run(False, watch)

    def _add(self, update: Update, folder: RunFolder, sent: set[Path]) -> None:
        """Add to the news that waits. This is called between two steps, when the folder is whole."""
        news = self._news
        news.update = update._replace(results=[*(news.update.results if news.update else ()), *update.results])
        if not update.saved:
            return
        for checkpoint in set(folder.checkpoints()[-1:]) - sent:
            news.checkpoint = Checkpoint.read(checkpoint)
            sent.add(checkpoint)
        files = [path for path in (*folder.path.iterdir(), *folder.tensorboard.iterdir()) if path.is_file()]
        news.files = {file.relative_to(folder.path).as_posix(): file.read_bytes() for file in files}
