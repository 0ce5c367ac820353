"""The network that a scenario imports. The scenario's own data are merged over it, as over a file that it extends.

A file is read once, and its contents then stand under `network.imported`. So they travel with the scenario, and another
file can still take their place without touching what the scenario itself says.
"""

from __future__ import annotations

import functools
import json
from importlib.resources import files
from pathlib import Path
from typing import Any, get_args

from marl_grid.core.base import InputError, unknown
from marl_grid.network.pandapower_file import read_pandapower
from marl_grid.network.spec import Builtin, NetworkSpec

ORIGINS = ("file", "builtin", "imported")
"""The fields of `network` of which a scenario has at most one."""
_LIMITS = {"buses": ("min_voltage_pu", "max_voltage_pu"), "lines": ("max_loading",), "transformers": ("max_loading",)}


def import_file(network: dict[str, Any], path: Path) -> None:
    """Put a file's contents in the place of its name."""
    if network.get("builtin") or network.get("imported"):
        raise InputError("network: give either a file or a builtin")
    try:
        network["imported"] = read_pandapower(path)
    except InputError as error:
        raise type(error)(f"network.file: {error}") from None
    del network["file"]


def base_of(network: Any) -> dict[str, Any]:
    """The `network` and the `components` that a scenario's network imports, or nothing."""
    if not isinstance(network, dict):
        return {}
    if network.get("file") is not None:
        raise InputError(f"network.file: give the path of a file, not {network['file']!r:.60}")
    name, data = network.get("builtin"), network.get("imported")
    if name is not None:
        if name not in get_args(Builtin):
            raise InputError(f"network.builtin: {unknown('network', name, get_args(Builtin))}")
        data = _bundled(name)
    if data is None:
        if network.get("imports") is not None:
            raise InputError("network.imports: there is no file or builtin to import from")
        return {}
    kinds = network.get("imports")
    kinds = kinds if isinstance(kinds, list) else NetworkSpec.model_fields["imports"].default
    try:
        elements = {key: value for key, value in data.items() if key != "components"}
        for table, limits in _LIMITS.items():
            if stated := {limit for limit in limits if network.get(limit) is not None}:
                rows = elements.get(table, {}).items()
                elements[table] = {key: {k: v for k, v in row.items() if k not in stated} for key, row in rows}
        components = {key: part for key, part in data.get("components", {}).items() if part["type"] in kinds}
    except (AttributeError, KeyError, TypeError):
        raise InputError(
            "network.imported: this is not what a file gave. Name the file again, as network.file"
        ) from None
    return {"network": elements, "components": components}


def imported_limits(network: Any) -> set[str]:
    """The kinds of limit that some element has from the file or the bundled network, and not from the scenario."""
    elements = base_of(network).get("network", {})
    return {
        limit
        for table, limits in _LIMITS.items()
        for key, row in elements.get(table, {}).items()
        for limit in limits
        if limit in row and limit not in ((network.get(table) or {}).get(key) or {})
    }


@functools.cache
def _bundled(name: str) -> dict[str, Any]:
    return json.loads(files("marl_grid.network").joinpath("data", f"{name}.json").read_text(encoding="utf-8"))
