"""Loading a scenario by name or from a file."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from marl_grid.core import plugins
from marl_grid.core.base import InputError, unknown
from marl_grid.core.errors import FileError
from marl_grid.core.files import checked_path
from marl_grid.core.storage import fetched, is_url
from marl_grid.profiles.splits import SPLITS
from marl_grid.scenario import editing
from marl_grid.scenario.builtins import builtins
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.scenario.yaml_file import parse_yaml, read_text

ScenarioLike = str | os.PathLike[str] | Scenario
_MAX_EXTENDS = 16


def load(scenario: ScenarioLike, overrides: editing.Overrides | None = None) -> Scenario:
    """Load a built-in scenario by name, or a YAML file.

    Args:
        scenario: A built-in name, the path or `s3://` address of a YAML file, or a scenario.
        overrides: Fields to replace, by dotted path, as `{"components.battery.max_kw": 5}` or `["episode=48h"]`.
            None as a value removes a field.

    Returns:
        The checked, read-only scenario. Its data files are read when they are first needed.

    Raises:
        InputError: Something is wrong, and the message names the field. It is a `FileError` where no override can be
            the cause.
    """
    changes = overrides if isinstance(overrides, Mapping) else list(overrides or ())
    if isinstance(scenario, Scenario):
        return _checked(scenario.override(changes), scenario._source, changes) if changes else scenario
    if is_url(scenario):
        source = _read_stored(os.fspath(scenario))
    else:
        source = _read_named(locate(os.fspath(scenario), Path.cwd()))
    with nullcontext() if changes else _blaming_the_file(), at(os.fspath(scenario)):
        return _checked(Scenario.build(source, changes), source, changes)


def _read_named(path: Path) -> dict[str, Any]:
    with _blaming_the_file():
        return {"name": path.stem} | _read(path, [])


def _read_stored(url: str) -> dict[str, Any]:
    """A scenario in S3, or that of a run there. The files beside it are not fetched."""
    with fetched(url, ["scenario.yaml"]) as copy:
        path = locate(str(copy), Path.cwd())
        try:
            source = _read_named(path)
        finally:
            sys.path[:] = [folder for folder in sys.path if folder != str(path.parent)]
    if copy.parent.name in repr(source):
        raise FileError(f"{url} names a file by a relative path. A scenario in S3 needs absolute paths on this machine")
    return source


@contextmanager
def _blaming_the_file() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise FileError(str(error)) from None


def _checked(scenario: Scenario, source: Mapping[str, Any], changes: editing.Overrides) -> Scenario:
    """The scenario, unless a null in the changes to its source, or in a split's `set`, names nothing."""
    editing.check_nulls(source, changes, lambda: scenario)
    for split in SPLITS:
        if None in (own := getattr(scenario.splits, split).set).values():
            with at(f"splits.{split}.set"):
                editing.check_nulls(scenario._source, own, partial(scenario.for_split, split))
    return scenario


def files_of(scenario: str) -> list[Path]:
    """The local file of a scenario, and those that it extends."""
    files: list[Path] = []
    if not is_url(scenario):
        _read(locate(scenario, Path.cwd()), files)
    return files


def locate(name: str, folder: Path) -> Path:
    """The file of a built-in name, or of a path from a folder."""
    if name in builtins():
        return builtins()[name]
    path = editing.path_from(folder, name)
    if path.is_dir():
        path = checked_path(path / "scenario.yaml")
    if not path.exists():
        raise FileError(
            f"there is no scenario file {path}"
            if path.suffix or "/" in name
            else str(unknown("scenario", name, builtins()))
        )
    return path.resolve()


def _read(path: Path, files: list[Path]) -> dict[str, Any]:
    """A file's data, merged into what it extends. `files` collects the chain."""
    with at(path.name):
        if path in files or len(files) > _MAX_EXTENDS:
            raise InputError(f"extends runs in a circle, or through more than {_MAX_EXTENDS} files")
        files.append(path)
        source = parse_yaml(read_text(path))
        if not isinstance(source, dict):
            raise InputError("a scenario is a YAML mapping of fields. `marl-grid show factory` prints an example")
        editing.anchor_files(source, path.parent)
        if path not in builtins().values():
            plugins.search_in(path.parent)
        if (parent := source.pop("extends", None)) is None:
            return source
        with at("extends"):
            return editing.extend(_read(locate(str(parent), path.parent), files), source)
