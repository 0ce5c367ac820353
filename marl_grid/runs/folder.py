"""A run folder: what it holds, who may write it, and how it stays whole when a run is killed."""

from __future__ import annotations

import csv
import hashlib
import io
import json
import math
import os
import platform
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from marl_grid import __version__
from marl_grid.control import run_record
from marl_grid.control.policy import FILE, Policy
from marl_grid.control.run_record import FORMAT, VERSION, RunBest, RunBudget, RunRecord
from marl_grid.core.base import InputError
from marl_grid.core.errors import FileError, WriteError
from marl_grid.core.files import checked_path, write_atomically, writing
from marl_grid.core.locks import LOCK, locked_folder
from marl_grid.core.records import read_json, read_record
from marl_grid.rl.outside_problem import OutsideProblem
from marl_grid.runs.own_code import fingerprints

if TYPE_CHECKING:
    from marl_grid.rl.algorithm import BatchedAlgorithm

_PARTIAL, SUMS = ".partial", "checksums.json"
_KEPT_CHECKPOINTS = 2


class Checkpoint(NamedTuple):
    """An algorithm's checkpoint in memory, on its way between hosts."""

    steps: int
    files: dict[str, bytes]

    @classmethod
    def read(cls, path: Path) -> Checkpoint:
        """From a folder that is named by its step count."""
        return cls(int(path.name), {file.name: file.read_bytes() for file in path.iterdir() if file.name != SUMS})

    def save_to_path(self, path: Path) -> None:
        path.mkdir(parents=True)
        for name, data in self.files.items():
            (path / name).write_bytes(data)


class RunFolder:
    """Every file is written under another name and then renamed, so it is either old or new, never half written."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = checked_path(path, WriteError)
        self.name = str(self.path)
        """Where the user knows the run to be."""
        self._record = self.path / run_record.FILE
        self._checkpoints = self.path.absolute() / "checkpoints"
        self.tensorboard = self.path / "tensorboard"

    def holds_run(self) -> bool:
        """False if the folder is new or empty. One that holds anything but a run is refused."""
        with self.writing():
            if not self.path.exists() or {entry.name for entry in self.path.iterdir()} <= {LOCK, ".run.json.partial"}:
                return False
        record = read_json(self._record, f"{self.name}/run.json") if self._record.exists() else None
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise InputError(f"{self.name} holds other files and is not a run folder. Choose a new or empty folder.")
        if (found := record.get("version")) != VERSION:
            raise FileError(f"{self.name}/run.json has version {found!r:.40}, and this marl-grid reads {VERSION}")
        return True

    def record(self) -> RunRecord:
        """What run.json says."""
        return read_record(RunRecord, self._record, f"{self.name}/run.json")

    def tables(self) -> set[str]:
        """The files of the algorithm's own tables. Without a whole record, no file is known to be one."""
        try:
            return {f"{name}.csv" for name in self.record().tables}
        except FileError:
            return set()

    def locked(self) -> AbstractContextManager[Path]:
        """Hold the folder for this process."""
        if self.path.is_file():
            raise InputError(f"{self.name} is a file, not a run folder")
        return locked_folder(self.path)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Report a full disk, or any other failure to write, with what is kept."""
        try:
            with writing(self.path):
                yield
        except WriteError as raised:
            if not isinstance(error := raised.__cause__, OSError):
                raise
            cause = os.strerror(error.errno) if error.errno else error
            kept = " The last checkpoint is kept: continue with --resume." if self.checkpoints() else ""
            raise WriteError(f"cannot write to {self.path}: {cause}.{kept}") from None

    def clear(self, tables: Iterable[str] = ()) -> None:
        """Remove what an earlier run wrote, and nothing else. run.json stays until it is replaced.

        Refuses if a file that the run did not write has the name of one of the coming `tables`.
        """
        ours = {FILE, "progress.csv", OutsideProblem.file, *self.tables()}
        for name in {f"{name}.csv" for name in tables} - ours:
            if (self.path / name).exists():
                raise WriteError(f"{self.name}/{name} is not the earlier run's. Move it, or choose another --out.")
        with self.writing():
            for checkpoint in self.checkpoints():
                self._discard(checkpoint)
            for file in [*self.tensorboard.glob("events.out.tfevents.*"), *self.path.iterdir()]:
                if file.name in ours or file.parent == self.tensorboard:
                    file.unlink()

    def save(self, algo: BatchedAlgorithm, record: RunRecord) -> None:
        """Write the run as it stands: its record, its scenario, its best policy and its tables."""
        history, problem = algo.budget.history, algo.problem
        progress: dict[str, Any] = {key: [row.get(key) for row in history] for key in history[0]}
        with self.writing():
            write_atomically(self._record, json.dumps(record.model_dump(), indent=2) + "\n")
            write_atomically(self.path / problem.file, problem.to_yaml())
            best_policy(algo, record).save(self.path)
            for name, table in {"progress": progress, **algo.all_tables()}.items():
                write_atomically(self.path / f"{name}.csv", _csv(table))

    def publish(self, *, must: bool) -> None:
        """Bring a copy elsewhere up to date, if there is one. Unless it `must`, a failure waits for the next time."""

    def checkpoints(self) -> list[Path]:
        """The whole checkpoints, oldest first. Each is named by its step count."""
        return sorted(self._checkpoints.glob("[0-9]" * 12))

    def checkpoint(self, algo: BatchedAlgorithm | Checkpoint) -> None:
        """Add an RLlib checkpoint, with checksums, and drop the oldest."""
        partial, whole = self._checkpoints / _PARTIAL, self._checkpoints / f"{algo.steps:012}"
        if whole.exists():
            return
        with self.writing():
            shutil.rmtree(partial, ignore_errors=True)
            try:
                algo.save_to_path(partial)
                (partial / SUMS).write_text(json.dumps({"version": VERSION, "sha256": _checksums(partial)}))
                for path in [*partial.iterdir(), partial]:
                    _sync(path)
                partial.rename(whole)
                _sync(self._checkpoints)
            finally:
                shutil.rmtree(partial, ignore_errors=True)
            for old in self.checkpoints()[:-_KEPT_CHECKPOINTS]:
                self._discard(old)

    def _discard(self, checkpoint: Path) -> None:
        partial = self._checkpoints / _PARTIAL
        shutil.rmtree(partial, ignore_errors=True)
        shutil.rmtree(checkpoint.rename(partial))

    def last_checkpoint(self) -> Path | None:
        """The newest checkpoint, if there is one, after checking that it is as it was written."""
        checkpoints = self.checkpoints()
        if not checkpoints:
            return None
        last = checkpoints[-1]
        try:
            written, found = json.loads((last / SUMS).read_bytes())["sha256"], _checksums(last)
            damaged = [name for name, sha in written.items() if sha != found.get(name)] if written else [SUMS]
        except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            damaged = [SUMS]
        if damaged:
            then = "There is no other: use --overwrite to start again"
            if checkpoints[1:]:
                then = f"Delete it to continue from step {int(checkpoints[-2].name):,}"
            where = f"{self.name}/checkpoints/{last.name}"
            raise FileError(f"checkpoint {where} is damaged: {damaged[0]} is missing or changed. {then}.")
        return last


def record_of(algo: BatchedAlgorithm, cpu_seconds: float, ended_by: str | None) -> RunRecord:
    """The record of a run as it stands."""
    best, remote = algo.best, algo.worker_group or algo.runners
    libraries = {name: version(name) for name in ("numpy", "torch", "ray")}
    return RunRecord(
        format=FORMAT,
        version=VERSION,
        scenario=algo.problem.name,
        algo=algo.spec.algo,
        model=algo.spec.model,
        code=fingerprints(algo.spec.import_paths()),
        seed=int(algo.config.run_seed),
        budget=RunBudget(steps=algo.spec.steps, minutes=algo.spec.minutes),
        steps=algo.steps,
        wall_seconds=round(algo.budget.seconds, 2),
        cpu_seconds=round(cpu_seconds, 2),
        ended_by=ended_by,
        best=RunBest(score=best.score if math.isfinite(best.score) else None, steps=best.steps),
        tables=list(algo.all_tables()),
        versions={"marl-grid": __version__, "python": platform.python_version(), **libraries},
        **({"workers": algo.worker_group.count} if algo.worker_group else {}),
        **({"steps_by_host": dict(remote.steps_by_host)} if remote else {}),
    )


def best_policy(algo: BatchedAlgorithm, record: RunRecord) -> Policy:
    """The best policy of a run, with its learning curve and its warnings."""
    policy = algo.best_policy()
    policy.warnings = record.warnings() + (algo.closing_warnings() if record.finished else [])
    return policy


def _checksums(folder: Path) -> dict[str, str]:
    sums = {}
    for path in sorted(folder.iterdir()):
        with path.open("rb") as file:
            sums[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return sums


def _sync(path: Path) -> None:
    """Get a file or a folder's entries onto the disk, so that they outlive a power cut."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _csv(columns: Mapping[str, Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(columns), *zip(*columns.values(), strict=True)])
    return text.getvalue()
