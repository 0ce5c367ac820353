"""The files of a series: one, a list or a pattern, read as one table."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Annotated

from pydantic import Field

from marl_grid.core.errors import FileError
from marl_grid.meters import ReadOptions, Table, read_table

MAX_FILES = 5_000
Files = Path | Annotated[tuple[Path, ...], Field(min_length=1, max_length=MAX_FILES)]
"""A path or a list of paths. Each may be a pattern, such as `weather/*.csv`."""


def joined_table(files: Path | tuple[Path, ...], options: ReadOptions) -> tuple[str, Table]:
    """A name for some files, and their rows as one table. Gaps and overlaps are then treated as within one file."""
    given = [files] if isinstance(files, Path) else files
    first, *others = dict.fromkeys(path for pattern in given for path in _matches(pattern))
    if len(others) >= MAX_FILES:
        raise FileError(f"it has {len(others) + 1:,} files; the limit is {MAX_FILES:,}")
    if not others:
        return first.name, cached_table(first, options)
    options = options.model_copy(update={"join": [*map(str, others), *options.join]})
    return f"{first.name} and {len(others)} more", cached_table(first, options)


def _matches(path: Path) -> list[Path]:
    """A file, or else the files that fit it as a pattern, by name. Hidden files and Excel's locks are left out."""
    if path.is_file():
        return [path]
    if not set("*?[") & set(str(path)):
        raise FileError(f"there is no file {path}")
    folder = next(parent for parent in path.parents if parent.is_dir())  # its own name may hold brackets
    try:
        found = [each for each in folder.glob(str(path.relative_to(folder))) if not each.name.startswith((".", "~$"))]
    except ValueError as error:
        raise FileError(f"cannot use the pattern {path}: {error}") from None
    if not (files := sorted(filter(Path.is_file, found))):
        raise FileError(f"no file fits {path}")
    return files


def cached_table(path: Path, options: ReadOptions) -> Table:
    """Several series usually share a file, so it is read again only if it has changed."""
    files = [path, *(path.parent / name for name in options.join)]
    modified = tuple(file.stat().st_mtime_ns for file in files if file.is_file())
    return _read_table(path, modified, options.model_dump_json())


@functools.lru_cache(maxsize=8)
def _read_table(path: Path, modified: tuple[int, ...], options: str) -> Table:
    return read_table(path, ReadOptions.model_validate_json(options))
