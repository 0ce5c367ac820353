"""Finding a class or function by its import path, `module:name`. This is the one place where a scenario runs code."""

from __future__ import annotations

import importlib
import re
import sys
from pathlib import Path
from typing import Any

from marl_grid.core.base import InputError, unknown

IMPORT_PATH = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_]\w*")


def is_built_in(definition: Any) -> bool:
    """Whether a class or a function is marl-grid's own. A user's subclass of a built-in class is not."""
    return definition.__module__.startswith("marl_grid.")


def search_in(folder: Path) -> None:
    """Let import paths find the modules in a folder, after the installed ones."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def resolve(path: str) -> Any:
    """The object at an import path. Modules in the working directory are found too."""
    if not IMPORT_PATH.fullmatch(path):
        raise InputError(f"{path!r} is not an import path: write it as module:name")
    module_name, name = path.split(":")
    if module_name not in sys.modules and not module_name.startswith("marl_grid."):
        search_in(Path.cwd())
        importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except ImportError as error:
        where = ". It must be installed, or lie beside the scenario file or in the working directory"
        absent = isinstance(error, ModuleNotFoundError) and error.name == module_name.partition(".")[0]
        raise InputError(f"cannot import {path}: {error}{where * absent}") from None
    if not hasattr(module, name):
        raise unknown(f"name in module {module_name}:", name, (key for key in vars(module) if key[0] != "_"))
    return getattr(module, name)
