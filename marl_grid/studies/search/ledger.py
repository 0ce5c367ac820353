"""A search folder. Each trial is a run folder of its own, so these are all the state that a resumed search needs."""

from __future__ import annotations

import json
import math
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import NonNegativeInt

from marl_grid.control.policy import FILE, Policy
from marl_grid.core.base import InputError
from marl_grid.core.errors import FileError
from marl_grid.core.files import hidden_beside, write_atomically, writing
from marl_grid.core.locks import LOCK
from marl_grid.core.records import Record, read_json, read_record
from marl_grid.runs.folder import SUMS, RunFolder
from marl_grid.runs.resuming import changed_fields, fields_of
from marl_grid.studies.search.space import Space, is_point

FORMAT, VERSION = "marl-grid search", 1
SEARCH, TRIAL = "search.json", "trial.json"
_FREE_ON_RESUME = ("search.parallel",)


@dataclass
class Trial:
    """One trial, as far as it has come."""

    number: int
    point: dict[str, Any]
    curve: list[tuple[int, float]] = field(default_factory=list)
    """The steps and score of each validation since it began to learn."""
    finished: bool = False
    """Whether it has used its whole budget."""
    ended_early: Literal["stopped", "diverged", "failed"] | None = None
    """Why it will not use its whole budget. A failure is not stored, so a resumed search tries again."""
    cleared: int = 0
    """The last validation after which the search's method has let it go on."""

    @property
    def name(self) -> str:
        return f"{self.number:03}"

    @property
    def score(self) -> float:
        """Its best validation score."""
        return self.score_after(len(self.curve))

    def score_after(self, validations: int) -> float:
        """The best score of its first validations."""
        return min((score for _, score in self.curve[:validations]), default=math.inf)

    @property
    def ended(self) -> bool:
        return self.finished or self.ended_early is not None

    @property
    def may_run(self) -> bool:
        """False once it has ended, and while it waits to be compared with other trials."""
        return not self.ended and self.cleared >= len(self.curve)

    @property
    def state(self) -> str:
        return "finished" if self.finished else self.ended_early or "interrupted"


class _TrialRecord(Record):
    point: dict[str, int | float]
    curve: list[tuple[int, float]]
    finished: bool
    ended_early: Literal["stopped", "diverged"] | None = None
    cleared: NonNegativeInt = 0


class Ledger:
    """`search.json`, and `trials/N/` with a `trial.json` in each. Only the main process writes them."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()

    def open(self, identity: Mapping[str, Any], resume: bool, overwrite: bool) -> None:
        """Start or continue a search. Only the same `identity` can be continued."""
        record = {"format": FORMAT, "version": VERSION, **identity}
        file = self.path / SEARCH
        if file.exists() and not overwrite:
            if not resume:
                raise InputError(f"{self.path} already holds a search. Continue it with --resume, or use --overwrite.")
            if not isinstance(earlier := read_json(file), dict):
                raise FileError(f"{file} is damaged: it holds no fields")
            if changed := [key for key in record if _settings(earlier.get(key)) != _settings(record[key])]:
                key = changed[0]
                before, now = (_settings(each.get(key)) for each in (earlier, record))
                both = isinstance(before, list) and isinstance(now, list)
                fields = changed_fields(dict(before), dict(now)) if both else changed_fields({key: before}, {key: now})
                why = fields[0] if fields else "its fields are in another order"
                raise InputError(f"cannot resume {self.path}: it was started with another {key}: {why}")
            return
        if not file.exists() and any(entry.name != LOCK for entry in self.path.iterdir()):
            raise InputError(f"{self.path} holds other files and is not a search folder. Choose a new or empty folder.")
        for name in ("trials", "best"):
            shutil.rmtree(self.path / name, ignore_errors=True)
        with writing(self.path):
            for name in ("best.yaml", "report.html", "trials.csv"):
                (self.path / name).unlink(missing_ok=True)
        write_atomically(file, json.dumps(record, indent=2) + "\n")

    def run(self, trial: Trial) -> RunFolder:
        """A trial's run folder. It exists from the trial's first validation on."""
        return RunFolder(self.path / "trials" / trial.name)

    def trials(self) -> list[Trial]:
        """The stored trials, in order."""
        files = (file for file in self.path.glob(f"trials/*/{TRIAL}") if file.parent.name.isdecimal())
        return sorted(map(_trial, files), key=lambda trial: trial.number)

    def check(self, space: Space) -> None:
        """Refuse to continue with trials that are not of this space, or without the one that `best` came from."""
        trials = self.trials()
        for trial in trials:
            if not is_point(space, trial.point):
                raise FileError(f"{self.run(trial).path / TRIAL} is damaged: its point is not in the search space")
        if (self.path / "best" / FILE).exists():
            scores = [row["score"] for row in Policy.load(self.path / "best").progress[1:]]
            kept = [trial.score for trial in trials if (self.run(trial).path / FILE).exists()]
            if not kept or any(score < min(kept) for score in scores):
                raise FileError(
                    f"cannot resume {self.path}: no trial in it is as good as the run in best, which would be "
                    "replaced. Put the trial back, move best away, or use --overwrite."
                )

    def check_checkpoints(self, trials: Iterable[Trial]) -> None:
        """Refuse to continue a trial that would have to start again."""
        for trial in trials:
            if trial.curve and not trial.ended and not self.run(trial).last_checkpoint():
                raise FileError(
                    f"cannot resume {self.path}: the checkpoints of trial {trial.name} are missing, and "
                    "starting it again would replace its policy. Put them back, or move the trial away."
                )

    def drop_half_uploaded(self) -> None:
        """In the copy of a prefix, remove the checkpoints whose upload was cut short."""
        for checkpoint in self.path.glob("trials/*/checkpoints/*/"):
            if not (checkpoint / SUMS).exists():
                shutil.rmtree(checkpoint)

    def note(self, trial: Trial) -> None:
        """Record how far a trial has come."""
        fields = {name: getattr(trial, name) for name in _TrialRecord.model_fields}
        write_atomically(self.run(trial).path / TRIAL, json.dumps(fields) + "\n")

    def discard(self, trial: Trial) -> None:
        """Remove what a kill has left of a trial before its first record."""
        shutil.rmtree(self.run(trial).path, ignore_errors=True)

    def copy_run(self, trial: Trial, target: Path) -> None:
        """Copy a trial's run. What was at the target stays until the copy is whole."""
        partial = hidden_beside(target, "partial")
        shutil.rmtree(partial, ignore_errors=True)
        try:
            with writing(target):
                shutil.copytree(self.run(trial).path, partial, ignore=shutil.ignore_patterns(TRIAL, ".*"))
                shutil.rmtree(target, ignore_errors=True)
                partial.rename(target)
        finally:
            shutil.rmtree(partial, ignore_errors=True)


def _settings(value: Any) -> Any:
    """A scenario's text as its settings, and anything else as it is."""
    with suppress(InputError):
        if isinstance(value, str):
            return [item for item in fields_of(value).items() if item[0] not in _FREE_ON_RESUME]
    return value


def _trial(file: Path) -> Trial:
    record = read_record(_TrialRecord, file)
    return Trial(int(file.parent.name), **{name: getattr(record, name) for name in _TrialRecord.model_fields})
