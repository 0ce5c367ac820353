"""YAML with comments, in which a user's text stays text."""

from __future__ import annotations

import datetime as dt
import os
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from marl_grid.core.text import printable

_WIDTH = 120
_PLAIN = re.compile(r"(?!(true|false|null|yes|no|on|off|y|n)$)([a-z_][\w./-]*|\d+d)", re.ASCII | re.IGNORECASE)
_ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\t": "\\t"}


def flow(value: Any) -> str:
    """A value on one line."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{flow(key)}: {flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(flow, value)) + "]"
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, str):
        return value if _PLAIN.fullmatch(value) else '"' + "".join(map(_escaped, value)) + '"'
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:.12g}"


def _escaped(char: str) -> str:
    return _ESCAPES.get(char) or (char if char.isprintable() else f"\\U{ord(char):08x}")


def entry(key: str, value: Any, note: str = "", depth: int = 1) -> list[str]:
    """The lines of a key and its value, with a comment. A mapping too long for one line takes several."""
    start, end = f"{'  ' * depth}{flow(key)}:", f"  # {note}" if note else ""
    if len(line := f"{start} {flow(value)}{end}") <= _WIDTH or not isinstance(value, Mapping):
        return [line]
    return [start + end, *(line for name, item in value.items() for line in entry(name, item, depth=depth + 1))]


def comment(text: str) -> list[str]:
    """Comment lines, which no character of the text can end."""
    return textwrap.wrap(printable(text), _WIDTH, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False)


def series_fields(fields: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """A series as a scenario file in a folder states it."""
    if "file" not in fields:
        return dict(fields)
    column = fields["column"]
    if list(column.values()) == [1]:
        (column,) = column
    return {**fields, "file": relative_path(fields["file"], folder), "column": column}


def relative_path(file: Path, folder: Path | None) -> str:
    """An absolute path as a scenario file in a folder states it. With no folder it stays absolute."""
    try:
        path = Path(os.path.relpath(file, folder.resolve())) if folder else file
    except ValueError:  # on another drive
        path = file
    return (file if str(path).startswith("~") else path).as_posix()
