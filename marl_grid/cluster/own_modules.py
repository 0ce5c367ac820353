"""Telling the user's own modules, which a cluster's workers lack, from those that are installed."""

from __future__ import annotations

import site
import sys
import sysconfig
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path


def is_installed(path: Path) -> bool:
    """Whether a file or folder belongs to the standard library or to an installed package."""
    folders = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    return any(map(path.is_relative_to, folders))


def own_files(modules: Iterable[str]) -> list[str]:
    """The files and packages of those modules that are not installed, and of the neighbours that they imported."""

    def places(name: str) -> list[Path]:
        spec = getattr(sys.modules.get(name), "__spec__", None)
        if spec is None or name in ("marl_grid", "__main__") or "." in name:
            return []
        found = spec.submodule_search_locations or ([spec.origin] if str(spec.origin).endswith(".py") else [])
        return [place for place in map(Path, found) if not is_installed(place)]

    tops = {import_module(name).__name__.partition(".")[0] for name in modules}
    folders = {place.parent for name in tops for place in places(name)}
    return sorted({str(place) for name in list(sys.modules) for place in places(name) if place.parent in folders})
