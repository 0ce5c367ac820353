"""Loading a scenario by name or from a file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from marl_grid import _plugins
from marl_grid._base import InputError, unknown
from marl_grid.scenario import editing
from marl_grid.scenario.builtins import builtins
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.scenario.yaml_file import parse_yaml, read_text

ScenarioLike = str | os.PathLike[str] | Scenario
_MAX_EXTENDS = 16


def load(scenario: ScenarioLike, overrides: editing.Overrides | None = None) -> Scenario:
    """Load a built-in scenario by name, or a YAML file.

    `overrides` replaces fields by dotted path, as `{"components.battery.max_kw": 5}` or `["episode=48h"]`.
    Raises `InputError`, naming the field, if anything is wrong.
    """
    if isinstance(scenario, Scenario):
        return scenario.override(overrides) if overrides else scenario
    path = locate(os.fspath(scenario), Path.cwd())
    source = _read(path, ())
    with at(os.fspath(scenario)):
        return Scenario.build({"name": path.stem} | source, overrides or ())


def locate(name: str, folder: Path) -> Path:
    """The file of a built-in name, or of a path from a folder."""
    if name in builtins():
        return builtins()[name]
    path = folder / Path(name).expanduser()
    if path.is_dir():
        path = path / "scenario.yaml"
    if not path.exists():
        raise (
            InputError(f"there is no scenario file {path}")
            if path.suffix or "/" in name
            else unknown("scenario", name, builtins())
        )
    return path.resolve()


def _read(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    with at(path.name):
        if path in children or len(children) > _MAX_EXTENDS:
            raise InputError(f"extends runs in a circle, or through more than {_MAX_EXTENDS} files")
        source = parse_yaml(read_text(path))
        if not isinstance(source, dict):
            raise InputError("a scenario is a YAML mapping of fields. `marl-grid show factory` prints an example")
        editing.anchor_files(source, path.parent)
        if path not in builtins().values():
            _plugins.search_in(path.parent)
        if (parent := source.pop("extends", None)) is None:
            return source
        with at("extends"):
            return editing.merge(_read(locate(str(parent), path.parent), (*children, path)), source)
