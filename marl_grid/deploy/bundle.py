"""The runtime as one file: its modules word for word, and the few lines that load them."""

from __future__ import annotations

import ast
import importlib.util
import re
from pathlib import Path

ENTRY = "marl_grid.deploy.runtime"
_OWN_IMPORT = re.compile(r"^from (marl_grid[\w.]*) import", re.MULTILINE)
_QUOTES = "'''"

_LOADER = '''

import sys as _sys


def _module(name, first_line, source):
    """Load one of the modules below. A traceback shows its lines in this file."""
    module = _sys.modules[name] = type(_sys)(name)
    exec(compile("\\n" * (first_line - 1) + source, __file__, "exec"), vars(module))
'''


def bundle() -> str:
    """The text of `marl_grid_runtime.py`. Only the names of the modules differ from those in this package."""
    sources: dict[str, str] = {}
    _collect(ENTRY, sources)
    text = f'"""{ast.get_docstring(ast.parse(sources[ENTRY]))}\n"""{_LOADER}'
    for name, source in sources.items():
        source = _OWN_IMPORT.sub(lambda found: f"from {_renamed(found[1])} import", source)
        first_line = text.count("\n") + 3
        text += f'\n\n_module("{_renamed(name)}", {first_line}, r{_QUOTES}\n{source}{_QUOTES})\n'
    return f"{text}\nfrom {_renamed(ENTRY)} import *\n"


def _collect(name: str, sources: dict[str, str]) -> None:
    """Add a module's source, after that of the modules of this package that it imports."""
    spec = importlib.util.find_spec(name)
    assert spec and spec.origin
    source = Path(spec.origin).read_text(encoding="utf-8")
    assert _QUOTES not in source
    for imported in _OWN_IMPORT.findall(source):
        if imported not in sources:
            _collect(imported, sources)
    sources[name] = source


def _renamed(name: str) -> str:
    """A name without a package, which cannot clash with an installed marl-grid."""
    return "_" + name.replace(".", "_")
