"""A run folder: what it holds, who may write it, and how it stays whole when a run is killed."""

from __future__ import annotations

import csv
import hashlib
import io
import json
import os
import platform
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from marl_grid import __version__
from marl_grid._base import InputError
from marl_grid._files import write_atomically
from marl_grid.control.policy import FILE, Policy

if TYPE_CHECKING:
    from marl_grid.training.algorithm import ColumnAlgorithm

FORMAT, VERSION = "marl-grid run", 1
LOCK, _PARTIAL, SUMS = ".lock", ".partial", "checksums.json"
_KEPT_CHECKPOINTS = 2


class RunFolder:
    """Every file is written under another name and then renamed, so it is either old or new, never half written."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.name = str(self.path)
        """Where the user knows the run to be."""
        self._checkpoints = self.path.absolute() / "checkpoints"
        self.tensorboard = self.path / "tensorboard"

    def record(self) -> dict[str, Any] | None:
        """What run.json says, or None if the folder is new or empty. Any other folder is refused."""
        if not self.path.exists():
            return None
        if not self.path.is_dir():
            raise InputError(f"{self.name} is a file, not a run folder")
        if {entry.name for entry in self.path.iterdir()} <= {LOCK, ".run.json.partial"}:
            return None
        try:
            record = json.loads((self.path / "run.json").read_bytes())
        except FileNotFoundError:
            record = None
        except ValueError as error:
            raise InputError(f"{self.name}/run.json is damaged: {error}") from None
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise InputError(f"{self.name} holds other files and is not a run folder. Choose a new or empty folder.")
        if record.get("version") != VERSION:
            raise InputError(f"{self.name} has run format {record.get('version')}, and this version reads {VERSION}")
        return record

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder for this process. The system lets go of it however the process ends."""
        lock = FileLock(self.path / LOCK, timeout=0)
        with self.writing():
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise InputError(f"{self.name} is being written by another command") from None
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Report a full disk, or any other failure to write, as bad input."""
        try:
            yield
        except (OSError, InputError) as raised:
            error = raised if isinstance(raised, OSError) else raised.__cause__
            if not isinstance(error, OSError):
                raise
            cause = os.strerror(error.errno) if error.errno else error
            kept = " The last checkpoint is kept: continue with --resume." if self.checkpoints() else ""
            raise InputError(f"cannot write to {self.path}: {cause}.{kept}") from None

    def clear(self) -> None:
        """Remove what an earlier run wrote, and nothing else. run.json stays until it is replaced."""
        tables = {f"{name}.csv" for name in (self.record() or {}).get("tables", [])}
        with self.writing():
            for checkpoint in self.checkpoints():
                self._discard(checkpoint)
            ours = {FILE, "progress.csv", *tables}
            for file in [*self.tensorboard.glob("events.out.tfevents.*"), *self.path.iterdir()]:
                if file.name in ours or file.parent == self.tensorboard:
                    file.unlink()

    def save(self, algo: ColumnAlgorithm, **facts: Any) -> None:
        """Write the run as it stands: its record with `facts`, its scenario, its best policy and its tables."""
        scenario, best, tables = algo.problem.scenario, algo.best, algo.tables()
        assert scenario is not None
        libraries = {name: version(name) for name in ("numpy", "torch", "ray")}
        record = {
            "format": FORMAT,
            "version": VERSION,
            "scenario": scenario.name,
            "algo": algo.spec.algo,
            "seed": algo.config.run_seed,
            "budget": {"steps": algo.spec.steps, "minutes": algo.spec.minutes},
            "steps": algo.steps,
            "wall_seconds": round(algo.budget.seconds, 2),
            **facts,
            "best": {"score": best.score if abs(best.score) < float("inf") else None, "steps": best.steps},
            "tables": list(tables),
            "versions": {"marl-grid": __version__, "python": platform.python_version(), **libraries},
        }
        history = algo.budget.history
        progress: dict[str, Any] = {key: [row.get(key) for row in history] for key in history[0]}
        with self.writing():
            write_atomically(self.path / "run.json", json.dumps(record, indent=2) + "\n")
            write_atomically(self.path / "scenario.yaml", scenario.to_yaml())
            Policy(scenario, best.actors).save(self.path)
            for name, table in {"progress": progress, **tables}.items():
                write_atomically(self.path / f"{name}.csv", _csv(table))

    def publish(self, *, must: bool) -> None:
        """Bring a copy elsewhere up to date, if there is one. Unless it `must`, a failure waits for the next time."""

    def checkpoints(self) -> list[Path]:
        """The whole checkpoints, oldest first. Each is named by its step count."""
        return sorted(self._checkpoints.glob("[0-9]" * 12))

    def checkpoint(self, algo: ColumnAlgorithm) -> None:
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
            damaged = [name for name in written if written[name] != found.get(name)]
        except (OSError, ValueError, LookupError, TypeError):
            damaged = [SUMS]
        if damaged:
            then = f"continue from step {int(checkpoints[-2].name):,}" if checkpoints[1:] else "start again"
            where = f"{self.name}/checkpoints/{last.name}"
            raise InputError(f"checkpoint {where} is damaged: {damaged[0]} is missing or changed. Delete it to {then}.")
        return last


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
