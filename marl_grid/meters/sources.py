"""Opening a file of any supported kind, told by its first bytes, or a DataFrame."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from marl_grid.core.base import InputError, unknown
from marl_grid.meters import limits
from marl_grid.meters.layout import find_table
from marl_grid.meters.matlab import read_matlab
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.sheet import Column, Sheet, as_text, quoted
from marl_grid.meters.text import read_text, split_again


def open_file(path: Path, options: ReadOptions, notes: list[str]) -> Sheet:
    """The table in a file."""
    try:
        if not path.is_file():
            raise InputError("it is not a file" if path.exists() else "there is no such file")
        limits.check(path.stat().st_size, "bytes")
        with path.open("rb") as file:
            head = file.read(128)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(path, head.startswith(b"PK"), options, notes)
    if head.startswith(b"PAR1"):
        with _library("Parquet"):
            frame = _parquet(path)
        return from_frame(frame)
    if head.startswith(b"\x93NUMPY"):
        with _library("NumPy"):
            frame = pd.DataFrame(np.array(np.load(path, mmap_mode="r", allow_pickle=False).squeeze(), ndmin=1))
        return from_frame(frame.rename(columns=lambda i: f"column {i + 1}" if isinstance(i, int) else i))
    if re.match(rb"MATLAB \d\.\d MAT|\x89HDF", head) or (path.suffix.lower() == ".mat" and b"\0" in head):
        with _library("MATLAB"):
            frame, texts = read_matlab(path, options, notes)
        return Sheet(from_frame(frame).columns, texts)
    if head.startswith((b"\x1f\x8b", b"7z\xbc\xaf", b"BZh9", b"\xfd7zXZ")):
        raise InputError("it is a compressed archive. Unpack it first")
    return find_table(*read_text(path, options, notes), notes)


@contextmanager
def _library(kind: str) -> Iterator[None]:
    """Libraries fail on a damaged file in many ways, a Rust panic among them."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise InputError(f"it is a damaged or unsupported {kind} file ({str(error)[:200]})") from None


def from_frame(frame: pd.DataFrame) -> Sheet:
    """The columns of a DataFrame, and its index unless that only counts rows."""
    if frame.empty:
        raise InputError("it is empty")
    limits.check_shape(*frame.shape)
    found = []
    for level in range(frame.index.nlevels):
        index = frame.index.get_level_values(level)
        if index.name is not None or index.dtype.kind not in "iu":
            found.append((index.name or "time", index.to_series()))
    columns = []
    for name, cells in [*found, *frame.items()]:
        cells = cells.reset_index(drop=True)
        if isinstance(cells.dtype, pd.PeriodDtype):
            cells = cells.dt.start_time
        if isinstance(cells.dtype, pd.StringDtype):
            cells = cells.astype("str").fillna("").str.strip()
        elif cells.dtype.kind in "iuf":
            cells = pd.Series(cells.to_numpy(float, na_value=np.nan))
        elif cells.dtype.kind == "m":
            name, cells = f"{name} (s)", cells.dt.total_seconds()
        elif cells.dtype.kind != "M" or isinstance(cells.dtype, pd.ArrowDtype):
            cells = as_text(cells)
        columns.append(Column(" ".join(map(str, name if isinstance(name, tuple) else [name])).strip(), cells))
    return Sheet(columns)


def _parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        meta = file.metadata
        limits.check_shape(meta.num_rows, meta.num_columns)
        limits.check(
            sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups)), "bytes", "it unpacks to"
        )
        return file.read().to_pandas()


def _workbook(path: Path, zipped: bool, options: ReadOptions, notes: list[str]) -> Sheet:
    """The sheet with the most data, joined with those that have the same columns."""
    from python_calamine import CalamineWorkbook

    grids = {}
    with _library("Excel"), path.open("rb") as file:
        if zipped:
            _check_archive(path)
        book = CalamineWorkbook.from_filelike(file)
        if options.sheet is not None and options.sheet not in book.sheet_names:
            raise unknown("sheet", options.sheet, book.sheet_names)
        for name in book.sheet_names if options.sheet is None else [options.sheet]:
            cells = book.get_sheet_by_name(name)
            limits.check_shape(cells.height, cells.width)
            grids[name] = split_again([as_text(column) for column in zip(*cells.to_python(), strict=True)])
    sheets, said, errors = {}, {}, []
    for name, grid in grids.items():
        try:
            said[name] = list[str]()
            sheets[name] = find_table(grid, None, said[name])
        except InputError as error:
            errors.append(error)
    if not sheets:
        raise errors[0] if errors else InputError("it is empty")
    main = max(sheets, key=lambda name: len(sheets[name]) * len(sheets[name].columns))
    sheet = sheets[main]
    alike = [n for n, other in sheets.items() if [c.name for c in other.columns] == [c.name for c in sheet.columns]]
    if len(grids) > 1:
        notes.append(f"Of {len(grids)} sheets, this reads {quoted(alike)}. {option('sheet')} chooses one.")
    notes += said[main]
    if len(alike) > 1:
        source = np.repeat(alike, [len(sheets[name]) for name in alike])
        for i, column in enumerate(sheet.columns):
            column.cells = pd.concat([sheets[name].columns[i].cells for name in alike], ignore_index=True)
        sheet.columns.append(Column("sheet", pd.Series(source, dtype="str")))
    return sheet


def _check_archive(path: Path) -> None:
    """Refuse a workbook that unpacks past the limit, or whose far-flung cells span too large a grid."""
    with zipfile.ZipFile(path) as archive:
        parts = archive.infolist()
        limits.check(sum(part.file_size for part in parts), "bytes", "it unpacks to")
        if not any(part.filename.startswith(("xl/", "content.xml")) for part in parts):
            raise InputError("it is a zip archive, not a workbook. Unpack it first")
        for part in parts:
            rows = columns = 0
            with archive.open(part) as file:  # reading to the end also proves the stated size
                while chunk := file.read(1 << 22):
                    if wide := set(re.findall(rb' r="([A-Z]{2,})\d', chunk)):
                        letters = max(wide, key=lambda name: (len(name), name))[:4]
                        columns = max(columns, sum((c - 64) * 26**i for i, c in enumerate(letters[::-1])))
                    rows = max([rows, *map(int, re.findall(rb'<row r="(\d{5,12})"', chunk))])
            limits.check(rows * columns, "cells", "a sheet spans")
