"""Telling whether the code of a user's own algorithm or model has changed since a run was stored."""

from __future__ import annotations

import ast
import hashlib
import inspect
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from marl_grid.core.plugins import resolve

_LIBRARIES = ("marl_grid", "torch", "ray", "builtins", "abc", "typing")


@cache
def fingerprint(kind: type) -> str:
    """The SHA-256 of a class's code, with its own bases, learner and module. Comments and layout do not count."""
    digest = hashlib.sha256()
    for own in _own_classes(kind):
        with suppress(OSError, TypeError):  # A class that was typed at a prompt has no source.
            digest.update(ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(own)))).encode())
    return digest.hexdigest()


def fingerprints(paths: list[str]) -> dict[str, str]:
    """The fingerprint of the class at each import path."""
    return {path: fingerprint(resolve(path)) for path in paths}


def _own_classes(kind: type) -> Iterator[type]:
    for part in (kind, getattr(kind, "learner_class", object), getattr(kind, "module_class", object)):
        yield from (base for base in part.__mro__ if base.__module__.partition(".")[0] not in _LIBRARIES)
