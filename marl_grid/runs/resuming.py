"""Whether a run folder may be written, and whether its run is the one that is asked for."""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping
from typing import Any

from marl_grid.control.policy import FILE
from marl_grid.control.run_record import RunRecord
from marl_grid.core.base import InputError
from marl_grid.core.errors import FileError
from marl_grid.rl.problem import Problem
from marl_grid.runs.folder import RunFolder
from marl_grid.runs.own_code import fingerprints
from marl_grid.scenario.schema import Scenario
from marl_grid.scenario.yaml_file import parse_yaml, read_text

_FREE_ON_RESUME = (
    "steps",
    "minutes",
    "patience",
    "checkpoint_seconds",
    "threads",
    "runners",
    "learners",
    "plain_paths",
)


def earlier_run(folder: RunFolder, resume: bool, overwrite: bool) -> RunRecord | None:
    """The record of the run to continue. None for a new run."""
    if not folder.holds_run() or overwrite:
        return None
    if not resume:
        raise InputError(f"{folder.name} already holds a run. Continue it with --resume, or use --overwrite.")
    record = folder.record()
    trained = record.best.steps or (record.ended_by and record.steps)
    if trained and not folder.checkpoints() and (folder.path / FILE).exists():
        raise FileError(
            f"cannot resume {folder.name}: its checkpoints are missing, and starting again would replace the policy of "
            f"its {record.steps:,} steps. Put the checkpoints back, choose another --out, or use --overwrite."
        )
    return record


def kept_on_resume(folder: RunFolder) -> dict[str, Any]:
    """The fields of `training` that a flag gave the stored run, so that the flag need not be given again."""
    try:
        stored = fields_of(read_text(folder.path / Problem.file))
    except InputError:  # `check_same_run` says so, if it matters.
        return {}
    return {key: stored[f"training.{key}"] for key in ("harden",) if f"training.{key}" in stored}


def check_same_run(folder: RunFolder, problem: Problem, seed: int, earlier: RunRecord) -> None:
    """Refuse to continue from a checkpoint with other settings, and warn if the user's own classes have changed."""
    if not folder.checkpoints():
        return
    if not (folder.path / problem.file).exists() and earlier.scenario != problem.name:
        raise InputError(f"cannot resume {folder.name}: it was trained on {earlier.scenario!r}")
    free = [f"training.{key}" for key in _FREE_ON_RESUME]
    if found := differences(folder, problem, seed, earlier, free):
        raise InputError(f"cannot resume {folder.name}: {found[0]}")
    for path, now in fingerprints(problem.spec.import_paths()).items():
        if earlier.code.get(path, now) != now:
            logging.getLogger("marl_grid").warning("The code of %s has changed since %s was stored.", path, folder.name)


def differences(
    folder: RunFolder, given: Scenario | Problem, seed: int, earlier: RunRecord, free: Collection[str]
) -> list[str]:
    """A clause for the seed, and for each field that is not `free`, where the stored run differs."""
    path = folder.path / (given.file if isinstance(given, Problem) else Problem.file)
    defaults = {"training.algo": "mappo", "training.model": "mlp", "training.harden": False}
    try:
        before = defaults | fields_of(read_text(path)) | {"seed": earlier.seed}
    except InputError:
        raise FileError(f"{folder.name}/{path.name} is missing or damaged") from None
    now = defaults | fields_of(given.to_yaml()) | {"seed": seed}
    return changed_fields(before, now, free)


def changed_fields(before: Mapping[str, Any], now: Mapping[str, Any], free: Collection[str] = ()) -> list[str]:
    """A clause for each field that is not `free`, and whose stored value differs."""
    clauses = []
    for field in {**now, **before}:
        if field not in free and before.get(field) != now.get(field):
            was, here = (repr(fields[field]) if field in fields else "not set" for fields in (before, now))
            clauses.append(f"its {field} is {was:.80}, but here it is {here:.80}")
    return clauses


def fields_of(text: str) -> dict[str, Any]:
    """The settings in a scenario's text, in order and by dotted path. A null counts as not set."""
    return {field: value for field, value in _fields(parse_yaml(text)).items() if value is not None}


def _fields(data: Any, path: str = "") -> dict[str, Any]:
    if not isinstance(data, dict):
        return {path[:-1]: data}
    return {field: value for key, inner in data.items() for field, value in _fields(inner, f"{path}{key}.").items()}
