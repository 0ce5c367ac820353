"""The scenarios that ship with the package. It imports nothing heavy, so listing them is quick."""

from __future__ import annotations

from pathlib import Path


def builtins() -> dict[str, Path]:
    """The files of the built-in scenarios, by name."""
    return dict(sorted((path.stem, path) for path in Path(__file__).with_name("builtin").glob("*.yaml")))
