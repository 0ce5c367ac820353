"""A search folder. Each trial is a run folder of its own, so these are all the state that a resumed search needs."""

from __future__ import annotations

import json
import math
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from marl_grid.control.policy import FILE, Policy
from marl_grid.core.base import InputError
from marl_grid.core.errors import FileError
from marl_grid.core.files import write_atomically, writing
from marl_grid.core.locks import LOCK
from marl_grid.core.records import Record, read_json, read_record
from marl_grid.runs.folder import RunFolder
from marl_grid.runs.resuming import fields_of
from marl_grid.studies.search.space import Space, is_point

FORMAT, VERSION = "marl-grid search", 1


@dataclass(frozen=True)
class Trial:
    """One trial, as far as it has come."""

    folder: Path
    tune_id: str
    point: dict[str, Any]
    curve: list[tuple[int, float]]
    """The steps and score of each validation since it began to learn."""
    finished: bool

    @property
    def score(self) -> float:
        """Its best validation score."""
        return min((score for _, score in self.curve), default=math.inf)


class _TrialRecord(Record):
    tune_id: str
    point: dict[str, int | float]
    curve: list[tuple[int, float]]
    finished: bool


class Ledger:
    """`search.json`, and `trials/N/` with a `trial.json` in each."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()

    def open(self, identity: Mapping[str, Any], resume: bool, overwrite: bool) -> None:
        """Start or continue a search. Only the same `identity` can be continued."""
        record = {"format": FORMAT, "version": VERSION, **identity}
        file = self.path / "search.json"
        if file.exists() and not overwrite:
            if not resume:
                raise InputError(f"{self.path} already holds a search. Continue it with --resume, or use --overwrite.")
            if not isinstance(earlier := read_json(file), dict):
                raise FileError(f"{file} is damaged: it holds no fields")
            if changed := [key for key in record if _settings(earlier.get(key)) != _settings(record[key])]:
                raise InputError(f"cannot resume {self.path}: it was started with another {changed[0]}")
            return
        if not file.exists() and any(entry.name != LOCK for entry in self.path.iterdir()):
            raise InputError(f"{self.path} holds other files and is not a search folder. Choose a new or empty folder.")
        for name in ("trials", "best"):
            shutil.rmtree(self.path / name, ignore_errors=True)
        with writing(self.path):
            for name in ("best.yaml", "report.html"):
                (self.path / name).unlink(missing_ok=True)
        write_atomically(file, json.dumps(record, indent=2) + "\n")

    def trials(self) -> list[Trial]:
        """The trials that have been scored, in order."""
        return [_trial(file) for file in sorted(self.path.glob("trials/*/trial.json"))]

    def check(self, space: Space) -> None:
        """Refuse to continue with trials that are not of this space, or without the one that `best` came from."""
        trials = self.trials()
        for trial in trials:
            if not is_point(space, trial.point):
                raise FileError(f"{trial.folder / 'trial.json'} is damaged: its point is not in the search space")
        if (self.path / "best" / FILE).exists():
            scores = [row["score"] for row in Policy.load(self.path / "best").progress[1:]]
            kept = [trial.score for trial in trials if (trial.folder / FILE).exists()]
            if not kept or any(score < min(kept) for score in scores):
                raise FileError(
                    f"cannot resume {self.path}: no trial in it is as good as the run in best, which would be "
                    "replaced. Put the trial back, move best away, or use --overwrite."
                )

    def check_checkpoints(self, continued: list[Trial]) -> None:
        """Refuse to continue a trial that would have to start again."""
        for trial in continued:
            if not RunFolder(trial.folder).last_checkpoint():
                raise FileError(
                    f"cannot resume {self.path}: the checkpoints of trial {trial.folder.name} are missing, and "
                    "starting it again would replace its policy. Put them back, or move the trial away."
                )

    def claim(self, tune_id: str, point: Mapping[str, Any], continued: list[Trial]) -> Path:
        """The folder of a Tune trial: its own, that of the interrupted trial that it continues, or a new one."""
        trials = self.trials()
        own = [trial for trial in trials if trial.tune_id == tune_id]
        interrupted = [trial for trial in trials if trial in continued and trial.point == point]
        if found := own or interrupted:
            return found[0].folder
        number = 0
        while True:  # making the folder is what claims it, as other trials start at the same time
            try:
                (folder := self.path / "trials" / f"{number:03}").mkdir(parents=True)
            except FileExistsError:
                number += 1
            else:
                return folder

    @staticmethod
    def note(trial: Trial) -> None:
        """Record how far a trial has come."""
        fields = {key: value for key, value in vars(trial).items() if key != "folder"}
        write_atomically(trial.folder / "trial.json", json.dumps(fields) + "\n")


def _settings(value: Any) -> Any:
    """A scenario's text as its settings, and anything else as it is."""
    with suppress(InputError):
        return list(fields_of(value).items()) if isinstance(value, str) else value
    return value


def _trial(file: Path) -> Trial:
    record = read_record(_TrialRecord, file)
    return Trial(file.parent, record.tune_id, record.point, record.curve, record.finished)
