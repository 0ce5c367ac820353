"""Checksums of controllers and scenarios that are the same in every process, which those of pickles are not."""

from __future__ import annotations

import ast
import dataclasses
import functools
import hashlib
import inspect
import os
import sys
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from pydantic import BaseModel

from marl_grid.cluster.own_modules import is_installed
from marl_grid.control.base import Controller, Filter
from marl_grid.core.plugins import is_built_in
from marl_grid.scenario.schema import Scenario

CHECKSUM = "sha256:"
"""Begins a checksum that stands in the place of a value."""
_LONGEST_TEXT = 80
_DEFINING = ("actors", "agents", "settings", "_model", "_trained_on", "_names", "_filters")
"""What a built-in controller or filter is made of, besides its arguments and the controllers inside it."""


class Fingerprints:
    """Gives the checksum of any object, from its values and from the code of the user's own classes and functions."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        """The user's own modules that the objects so far need."""
        self._known: dict[int, tuple[object, str]] = {}

    def of(self, value: object) -> str:
        """The checksum, in hexadecimal."""
        if value is None or isinstance(value, int | float | str):
            return _hashed(repr(value).encode())
        if isinstance(value, bytes):
            return _hashed(value)
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return _hashed(f"{value.dtype.str}{value.shape}".encode() + value.tobytes())
        if id(value) not in self._known:
            self._known[id(value)] = value, "itself"
            self._known[id(value)] = value, _hashed("".join(map(self.of, self._parts(value))).encode())
        return self._known[id(value)][1]

    def fields(self, scenario: Scenario) -> dict[str, str]:
        """A scenario's settings by dotted path, and its own code. A file counts by its content, wherever it lies."""
        found = {path: self.text(value) for path, value in _settings(scenario._source) if value is not None}
        return found | {f"module {name}": CHECKSUM + self.of(import_module(name)) for name in scenario.modules()}

    def text(self, value: object) -> str:
        """A short value as it is written, and any other as its checksum."""
        return text if len(text := repr(value)) <= _LONGEST_TEXT else CHECKSUM + self.of(value)

    def _parts(self, value: Any) -> list[object]:
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, Mapping):
            return [part for item in value.items() for part in item]
        if isinstance(value, Set):
            return [*sorted(map(self.of, value))]
        if isinstance(value, os.PathLike):
            return [Path(value).name]
        if isinstance(value, Scenario):
            return [self.fields(value)]
        if isinstance(value, BaseModel):
            return [type(value), value.model_dump(exclude_defaults=True, warnings=False)]
        if isinstance(value, ModuleType | type | FunctionType | MethodType | CodeType):
            return self._code(value)
        if is_built_in(type(value)) and isinstance(value, Controller | Filter):
            return [type(value), *_definition(value)]
        if is_built_in(type(value)) and dataclasses.is_dataclass(value):
            return [type(value), *(getattr(value, each.name) for each in dataclasses.fields(value) if each.compare)]
        return [type(value), _state(value)]

    def _code(self, value: ModuleType | type | FunctionType | MethodType | CodeType) -> list[object]:
        """A library's code counts by its name, a module of the user's by its text, and a script's as it is compiled."""
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, ModuleType):
            if not _is_own(value):
                return [value.__name__]
            self.modules.add(value.__name__)
            return [value.__name__, _source(value)]
        name, module = value.__qualname__, sys.modules.get(value.__module__)
        in_script = module is None or value.__module__ == "__main__"
        if module and not in_script and not _is_own(module):
            return [name]
        home = [name] if in_script else [name, module]
        if isinstance(value, type):
            written = {key: getattr(each, "__func__", each) for key, each in vars(value).items()}
            own = {key: each for key, each in written.items() if key[:2] != "__" or isinstance(each, FunctionType)}
            return [*home, value.__bases__, own if in_script else None]
        cells = [cell.cell_contents for cell in value.__closure__ or () if CellType() != cell]
        read = {key: value.__globals__.get(key) for key in _names(value.__code__)} if in_script else None
        return [*home, value.__code__, value.__defaults__, value.__kwdefaults__, cells, read]


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _definition(built_in: Controller | Filter) -> Iterator[object]:
    """What defines a built-in controller or filter, without the state that it has kept from earlier episodes."""
    own = vars(built_in)
    if isinstance(built_in, Controller) and (inner := built_in._wrapped()):
        yield inner
    else:
        yield {name: own.get(f"_{name}") for name in inspect.signature(type(built_in)).parameters if f"_{name}" in own}
    yield {name: own[name] for name in _DEFINING if name in own}
    yield own["_fitted"] if own.get("_fixed") else None


def _state(value: Any) -> object:
    """The weights of a torch tensor or module or a Stable-Baselines3 model, and of others what a pickle would hold."""
    kind = type(value)
    if hasattr(kind, "detach") and hasattr(kind, "numpy"):
        return value.detach().cpu().double().numpy()
    if hasattr(kind, "state_dict") and not isinstance(value, Controller):
        return value.state_dict()
    if hasattr(kind, "get_vec_normalize_env"):
        return value.policy
    with suppress(Exception):  # An open file or a lock has no state that could be compared.
        reduced = value.__reduce_ex__(4)
        return reduced if isinstance(reduced, str) else (*reduced[1:3], *(list(each or ()) for each in reduced[3:5]))
    return None


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


@functools.cache
def _is_own(module: ModuleType) -> bool:
    """Whether a module is the user's, and not installed."""
    file = Path(getattr(module, "__file__", None) or "")
    ours = module.__name__.partition(".")[0] in ("marl_grid", "__main__")
    return not ours and file.suffix == ".py" and not is_installed(file)


def _source(module: ModuleType) -> str | None:
    """A module's code, without its comments and layout."""
    with suppress(OSError, SyntaxError):  # It may have been moved or edited since it was imported.
        return ast.unparse(ast.parse(Path(str(module.__file__)).read_bytes()))
    return None


def _settings(value: object, path: str = "") -> Iterator[tuple[str, object]]:
    if isinstance(value, dict) and value:
        for key, inner in value.items():
            yield from _settings(inner, f"{path}.{key}" if path else str(key))
    elif isinstance(value, list) and any(isinstance(inner, dict) for inner in value):
        yield from _settings(dict(enumerate(value)), path)
    elif isinstance(value, str) and path.endswith((".file", ".start_from")):
        yield path, _content(Path(value))
    else:
        yield path, value


def _content(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return f"the file whose content has the checksum {hashlib.file_digest(file, 'sha256').hexdigest()}"
    except OSError:
        return path.name
