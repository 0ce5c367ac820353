"""Zip archives, of which workbooks are one kind: what they hold, and whether it is safe to unpack."""

from __future__ import annotations

import re
import shutil
import zipfile
from pathlib import Path, PurePosixPath

from marl_grid.core.base import InputError, unknown
from marl_grid.meters import limits

_DATA = (".csv", ".tsv", ".xml", ".epw", ".xlsx", ".xls", ".ods", ".parquet", ".mat", ".npy")
_MOST_FILES = 400
_MOST_GROWTH = 200


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether an archive is a workbook. One that unpacks past the limit is refused."""
    parts = archive.infolist()
    size = sum(part.file_size for part in parts)
    limits.check(size, "bytes", "it unpacks to")
    if size > max(50e6, _MOST_GROWTH * sum(part.compress_size for part in parts)):
        raise InputError(f"it unpacks to {size:,} bytes; the limit is {_MOST_GROWTH} times its own size")
    return any(part.filename.startswith(("xl/", "content.xml")) for part in parts)


def check_grid(workbook: zipfile.ZipFile) -> None:
    """Refuse a workbook whose far-flung cells span too large a grid."""
    for part in workbook.infolist():
        rows = columns = 0
        with workbook.open(part) as file:  # reading to the end also proves the stated size
            while chunk := file.read(1 << 22):
                if wide := set(re.findall(rb' r="([A-Z]{2,})\d', chunk)):
                    letters = max(wide, key=lambda name: (len(name), name))[:4]
                    columns = max(columns, sum((c - 64) * 26**i for i, c in enumerate(letters[::-1])))
                rows = max([rows, *map(int, re.findall(rb'<row r="(\d{5,12})"', chunk))])
        limits.check(rows * columns, "cells", "a sheet spans")


def unpack(archive: zipfile.ZipFile, chosen: str | None, folder: Path) -> dict[str, Path]:
    """The data files of an archive, or the chosen one, each under a name of ours in a folder."""
    names = sorted(name for name in archive.namelist() if not re.search(r"(^|/)(__MACOSX|\.[^./])|/$", name))
    if chosen is not None and chosen not in names:
        raise unknown("file in the archive", chosen, names)
    names = [chosen] if chosen else [name for name in names if name.lower().endswith(_DATA)] or names
    if not 0 < len(names) <= _MOST_FILES:
        raise InputError(f"it is an archive of {len(names)} files; it must hold 1 to {_MOST_FILES}")
    files = {name: folder / f"{i}{PurePosixPath(name).suffix[:8]}" for i, name in enumerate(names)}
    for name, path in files.items():
        with archive.open(name) as source, path.open("wb") as target:
            shutil.copyfileobj(source, target)
    return files
