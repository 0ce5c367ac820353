"""A folder of seeds while it is trained: what is left to do in it, and its summary at the end."""

from __future__ import annotations

import csv
import json
import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from marl_grid.control import run_record
from marl_grid.control.policy import Policy
from marl_grid.control.run_record import RunRecord
from marl_grid.control.seed_folder import FILE, listed_in, run_name, runs_in
from marl_grid.control.seeds import Seeds
from marl_grid.core.base import InputError
from marl_grid.core.errors import FileError
from marl_grid.core.files import write_atomically, writing
from marl_grid.core.records import damaged
from marl_grid.core.storage import Folder, Place, fetched, held_folder, joined
from marl_grid.evaluation.resilience.plan import check_whole
from marl_grid.rl.memory import check_memory
from marl_grid.rl.registry import check_fit
from marl_grid.runs.folder import RunFolder
from marl_grid.runs.resuming import check_same_run, differences, earlier_run, kept_on_resume
from marl_grid.runs.train import problem_of
from marl_grid.studies.seeds.job import SeedJob
from marl_grid.studies.seeds.summary import summary_of

MOST_SEEDS = 1000
_CURVE = "progress.csv"
_READ = (FILE, f"*/{run_record.FILE}", "*.yaml", f"*/{_CURVE}")
_WAYS_TO_RUN = [f"training.{key}" for key in ("checkpoint_seconds", "threads", "runners", "learners", "plain_paths")]
"""The settings that may change without giving a finished run more to do."""


@contextmanager
def held_seeds(out: Place) -> Iterator[Folder]:
    """Hold the folder or the prefix of some seeds. One that holds only other things is refused."""
    with held_folder(out, _READ) as held:
        with writing(held.path):
            names = [path.name for path in held.path.iterdir()]
        if FILE not in names and (foreign := [name for name in names if not re.fullmatch(r"seed-\d+|\..*", name)]):
            raise InputError(f"{out} holds {min(foreign)}, so it is not a folder of seeds. Choose a new or empty one.")
        yield held


class SeedFolder:
    """A folder of seeds to train. The constructor checks every seed, writes nothing, and needs neither Ray nor torch.

    A resumed folder keeps its earlier seeds, and they give new seeds the algorithm and the budget that are not given.

    Args:
        held: From `held_seeds`.
        source: A scenario or an outside environment.
        count: The number of seeds, from `first` up.
        first: By default 0, or the lowest seed of the folder to resume.
        resume: As for `train`.
        overwrite: As for `train`.
        overrides: As for `train`.
        settings: Fields of `training`, or None if not given.
        title: What messages call these seeds, if others train beside them.
        list_first: Write the seeds' numbers before they train, so that a stop does not lose them.
    """

    def __init__(
        self,
        held: Folder,
        source: Any,
        count: int,
        first: int | None,
        *,
        resume: bool,
        overwrite: bool,
        overrides: Mapping[str, Any],
        settings: Mapping[str, Any],
        title: str = "",
        list_first: bool = False,
    ) -> None:
        check_whole("seeds", count, 2, MOST_SEEDS)
        if resume and overwrite:
            raise InputError("--resume cannot go with --overwrite")
        self._held, self._title, self._overwrite, self._list_first = held, title, overwrite, list_first
        before = (listed_in(held.path) or list(runs_in(held.path))) if resume else []
        first = min(before, default=0) if first is None else first
        check_whole("seed", first, 0, 2**63 - count)
        self.seeds = sorted({*before, *range(first, first + count)})
        folders = {seed: self._run_folder(seed) for seed in self.seeds}
        records = {seed: found for seed in self.seeds if (found := earlier_run(folders[seed], resume, overwrite))}

        model = next(iter(records), None)
        earlier, kept = (None, {}) if model is None else (records[model], kept_on_resume(folders[model]))
        self.problem = problem = problem_of(source, overrides, earlier, None, kept, **settings)
        for seed, record in records.items():
            check_same_run(folders[seed], problem, seed, record)
        check_fit(problem)
        check_memory(problem)
        problem.warn_if_loss_is_free()
        self.jobs = [
            SeedJob(problem, seed, folders[seed].name, self._label(seed), seed in records)
            for seed in self.seeds
            if not (seed in records and self._is_finished(folders[seed], records[seed]))
        ]
        """The seeds that are left to train."""

    def begin(self) -> None:
        """List these seeds, if asked to or if an overwritten folder lists others. The others' run folders stay."""
        replaced = self._overwrite and (self._held.path / FILE).exists()
        if replaced or (self._list_first and listed_in(self._held.path) != self.seeds):
            self._write(summary_of(self.seeds, []))

    def conclude(self, *, warn: bool = True) -> Seeds:
        """Write `seeds.json`, with `warn` log each policy's warnings, and give the policies."""
        policies, best = {}, []
        for seed in self.seeds:
            policies[seed] = policy = Policy.load(place := joined(self._held.name, run_name(seed)))
            with fetched(place, [run_record.FILE, _CURVE]) as path:
                policy.progress, steps = _curve(path), RunFolder(path).record().best.steps
                if not (rows := [row for row in policy.progress if row["steps"] == steps]):
                    raise FileError(f"{path / _CURVE} lacks the validation of the best policy")
            best.append(rows[0])
            for sentence in policy.warnings if warn else ():
                logging.getLogger("marl_grid").warning("%s: %s", self._label(seed), sentence)
        seeds = Seeds(policies)
        seeds.summary = summary_of(self.seeds, best)
        self._write(seeds.summary)
        return seeds

    def _label(self, seed: int) -> str:
        return f"{self._title}, seed {seed}" if self._title else f"Seed {seed}"

    def _run_folder(self, seed: int) -> RunFolder:
        if (path := self._held.path / run_name(seed)).is_file():
            raise InputError(f"{path} is a file, not a run folder")
        folder = RunFolder(path)
        folder.name = joined(self._held.name, run_name(seed))
        return folder

    def _is_finished(self, folder: RunFolder, record: RunRecord) -> bool:
        """The record is saved before the policy and the curve, so it alone does not show that the last save ended."""
        try:
            saved = record.finished and _curve(folder.path)[-1]["steps"] == record.steps
            return saved and not differences(folder, self.problem, record.seed, record, _WAYS_TO_RUN)
        except FileError:
            return False

    def _write(self, summary: Mapping[str, Any]) -> None:
        write_atomically(self._held.path / FILE, json.dumps(summary, indent=2) + "\n")
        self._held.publish(must=True)


def _curve(run: Path) -> list[dict[str, float]]:
    """Every metric of every validation of a run."""
    try:
        rows = csv.DictReader((run / _CURVE).read_text("utf-8-sig").splitlines())
        curve = [
            {name: float(cell or "nan") for name, cell in row.items()} | {"steps": int(row["steps"])} for row in rows
        ]
        if not curve:
            raise ValueError("it has no rows")
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as error:
        raise damaged(run / _CURVE, error) from None
    return curve
