"""A fitted rule, and its file. Opening one runs no code."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Self

from pydantic import field_validator, model_validator

from marl_grid.control.tuned.numbers import OF_WINDOWS, PLAIN
from marl_grid.control.tuned.site import Site
from marl_grid.core.errors import FileError, WriteError
from marl_grid.core.files import checked_path
from marl_grid.core.records import Record, read_json, read_record

FORMAT, VERSION = "marl-grid rule", 2
"""Version 2 adds tariffs. A rule for a site without one is still written as version 1."""


class TrainScores(Record):
    """How the rule did on the train split."""

    goal: str
    """The expression of metrics that was lowered."""
    score: float
    rule_score: float
    """That of `rule` on the same episodes."""


class Fitted(Record):
    """All that `logic.Rule` needs, and where it came from."""

    format: str
    version: int
    written_by: str
    scenario: str
    numbers: dict[str, float]
    site: Site
    acts_as_rule: bool
    """Whether no numbers matched `rule` on the train split, so that `rule` itself decides."""
    train: TrainScores
    scenario_yaml: str | None = None
    """The scenario that it was fitted on. Only `export` reads it, for the components' limits."""

    @field_validator("numbers")
    @classmethod
    def _complete(cls, numbers: dict[str, float]) -> dict[str, float]:
        for name in sorted((numbers.keys() ^ PLAIN.keys()) - OF_WINDOWS):
            raise ValueError(f"{name} is {'missing' if name in PLAIN else 'no number of the rule'}")
        return numbers

    @model_validator(mode="after")
    def _has_its_windows(self) -> Self:
        for name in sorted(OF_WINDOWS - self.numbers.keys()) if self.site.grid and self.site.grid.demand else ():
            raise ValueError(f"numbers: {name} is missing")
        return self

    @property
    def changed(self) -> dict[str, float]:
        """The numbers that differ from those of the plain rule."""
        return {name: value for name, value in self.numbers.items() if value != PLAIN[name]}


def is_rule_file(path: Path) -> bool:
    """Whether a file holds a rule, of any version."""
    try:
        return path.is_file() and json.loads(path.read_bytes())["format"] == FORMAT
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return False


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse to replace a file, unless it holds a rule and that is asked for."""
    if (path := checked_path(path, WriteError)).exists():
        if path.is_dir():
            raise WriteError(f"{path} is a folder. Name a file, such as {path / 'rule.json'}")
        if not is_rule_file(path):
            raise WriteError(f"{path} exists and is not a stored rule. Choose another --out")
        if not overwrite:
            raise WriteError(f"{path} already holds a rule. Pass --overwrite to replace it")


def read(path: Path) -> Fitted:
    """The checked rule in a file."""
    if not path.is_file():
        raise FileError(f"there is no file {path}")
    if not isinstance(data := read_json(path), dict) or data.get("format") != FORMAT:
        raise FileError(f"{path} is not a stored rule. `marl-grid fit` writes one")
    if type(version := data.get("version")) is int and version > VERSION:
        raise FileError(f"{path} has version {version}: it needs a newer marl-grid")
    return read_record(Fitted, path)
