"""The file that carries a controller's memory over a restart: JSON, with a version and a checksum."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from marl_grid.deploy.runtime.description import check

KIND, VERSION = "marl-grid runtime state", 1


def digest(value: Any) -> str:
    """The SHA-256 of plain data."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def write_state(path: Path, units: list[str], export: str, state: Any) -> None:
    """Replace the file in one step, so that a power cut leaves either the old state or the new one."""
    content = {"kind": KIND, "version": VERSION, "units": units, "export": export, "checksum": digest(state)}
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w", encoding="utf-8") as file:
            json.dump(content | {"state": state}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_state(path: Path, units: list[str], export: str) -> Any:
    """The state that these units of this export wrote. Any other file raises `ValueError`."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("kind") != KIND:
        raise ValueError(f"{path} is damaged, or is no saved state")
    if content.get("version") != VERSION:
        raise ValueError(f"{path} has version {content.get('version')!r:.20}, and this runtime reads version {VERSION}")
    check(content, {"units": [str], "export": str, "checksum": str, "state": dict}, str(path))
    if content["units"] != units:
        raise ValueError(f"{path} is the state of {', '.join(content['units'])}, not of {', '.join(units)}")
    if content["export"] != export:
        raise ValueError(f"{path} is the state of another export")
    if content["checksum"] != digest(content["state"]):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    return content["state"]
