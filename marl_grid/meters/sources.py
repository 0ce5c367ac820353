"""Opening a file of any supported kind, told by its first bytes, or a DataFrame."""

from __future__ import annotations

import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from marl_grid.core.base import InputError, unknown
from marl_grid.meters import limits
from marl_grid.meters.channels import own_unit
from marl_grid.meters.formats import archives, green_button, nem12, weather
from marl_grid.meters.formats.matlab import read_matlab
from marl_grid.meters.layout import find_table
from marl_grid.meters.notes import Check, Notes
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.sheet import Column, Sheet, as_text, quoted
from marl_grid.meters.text import as_stream, decode, head_of, read_text, split_again

_DECIMAL_COMMA = re.compile(r"^(-?[0-9]*),(?=[0-9]+$)")


def open_file(path: Path, options: ReadOptions, notes: Notes, packed: bool = False) -> Sheet:
    """The table in a file. `packed` says that it came from an archive."""
    try:
        if not path.is_file():
            raise InputError("it is not a file" if path.exists() else "there is no such file")
        limits.check(path.stat().st_size, "bytes")
        with path.open("rb") as file:
            head = file.read(128)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
    if head.startswith(b"PK\x03\x04"):
        with _library("zip or Excel"), zipfile.ZipFile(path) as archive:
            if not archives.is_workbook(archive):
                if packed:
                    raise InputError("it is an archive within an archive. Unpack it first")
                return _archive(archive, options, notes)
            archives.check_grid(archive)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(path, options, notes)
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
    return _text(as_stream(decode(path.read_bytes(), options.encoding, notes).lstrip("\ufeff")), options, notes)


def _text(file: TextIO, options: ReadOptions, notes: Notes) -> Sheet:
    head = head_of(file)
    if re.match(r"\s*<(?!!doctype html|html|table)[?!\w]", head, re.I):
        with _library("XML"):
            return green_button.read_green_button(file.read(), notes)
    if re.match(r'\s*\{\s*"inputs"', head):
        with _library("PVGIS"):
            return weather.read_weather("PVGIS", file.read(), options, notes)
    if re.match(r"\s*(<[?!]|<(html|table)|\[?\s*\{\s*\"|%PDF)", head, re.I):
        raise InputError("it holds HTML, JSON or PDF, not a table. Export it as CSV or Excel")
    return _grid(*read_text(file, options), options, notes)


def _grid(grid: list[pd.Series], separator: str | None, options: ReadOptions, notes: Notes) -> Sheet:
    """The table in a grid of cells: by its format's specification, however it was saved, or else by its shape."""
    head = list(_records([cells[:20] for cells in grid]))
    for top, row in enumerate(head):  # a spreadsheet may have put lines above
        pair = [row, *islice(filter(None, head[top + 1 :]), 1)]
        if row and nem12.is_nem(pair):
            with _library("NEM12"):
                return nem12.read_nem12(islice(_records(grid), top, None), notes)
        if not row or not (kind := weather.weather_format(pair)):
            continue
        try:
            with _library(kind):
                return weather.read_weather(kind, weather.as_csv(islice(_records(grid), top, None)), options, notes)
        except InputError:
            if kind == "EPW" or options.pv_kwp:  # the other two have a header, so an edited one is still a table
                raise
            notes.append(Check(f"It departs from the {kind} format, so it is read as an ordinary table."))
    return find_table(grid, separator, notes)


def _records(grid: list[pd.Series]) -> Iterator[list[str]]:
    """The rows of a grid as a specification has them: with decimal points, and no empty cells at the end."""
    for cells in zip(*(column.tolist() for column in grid), strict=True):
        row = [_DECIMAL_COMMA.sub(r"\1.", cell) if "," in cell else cell for cell in cells]
        while row and not row[-1]:
            row.pop()
        yield row


def _archive(archive: zipfile.ZipFile, options: ReadOptions, notes: Notes) -> Sheet:
    """The one table in an archive, which may be cut into several files."""
    sheets, inner = {}, options.model_copy(update={"sheet": None})
    with tempfile.TemporaryDirectory() as folder:
        files = archives.unpack(archive, options.sheet, Path(folder))
        choose = f"Choose one of {quoted(files, 12)} with {option('sheet')}"
        for name, path in files.items():
            try:
                sheets[name] = open_file(path, inner, notes, packed=True)
            except InputError as error:
                raise InputError(f"{name!r} in it: {error}" + f". {choose}" * (len(files) > 1)) from None
    if len({_names(sheet) for sheet in sheets.values()}) > 1:
        raise InputError(f"it holds files with different columns. {choose}")
    notes.append(f"From the archive, this reads {quoted(sheets)}.")
    return join_sheets(sheets, "file")


def _names(sheet: Sheet) -> tuple[str, ...]:
    return tuple(column.name for column in sheet.columns)


def join_sheets(sheets: dict[str, Sheet], title: str | None = None) -> Sheet:
    """Sheets with the same columns, one below another. With a title, a column says where each row is from."""
    (first, sheet), *others = sheets.items()
    for name, other in others:
        if _names(other) != _names(sheet):
            by_name = {column.name: column for column in other.columns}
            if sorted(by_name) != sorted(_names(sheet)) or len(by_name) < len(other.columns):
                raise InputError(f"{name} has other columns than {first}, so the two cannot be joined")
            other.columns[:] = [by_name[key] for key in _names(sheet)]
        for column, same in zip(sheet.columns, other.columns, strict=True):
            if len({(unit.quantity, unit.scale) for each in (column, same) if (unit := own_unit(each))}) > 1:
                raise InputError(
                    f"{name} has {column.name!r} in another unit than {first}, so the two cannot be joined"
                )
    if others:
        source = np.repeat(list(sheets), [len(each) for each in sheets.values()])
        limits.check_shape(len(source), len(sheet.columns))
        for i, column in enumerate(sheet.columns):
            parts = [each.columns[i].cells for each in sheets.values()]
            alike = len({part.dtype for part in parts}) == 1
            column.cells = pd.concat(parts if alike else map(as_text, parts), ignore_index=True)
        if title:
            sheet.columns.append(Column(title, pd.Series(source, dtype="str")))
    return sheet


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


def _workbook(path: Path, options: ReadOptions, notes: Notes) -> Sheet:
    """The sheet with the most data, joined with those that have the same columns."""
    from python_calamine import CalamineWorkbook

    grids = {}
    with _library("Excel"), path.open("rb") as file:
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
            said[name] = Notes()
            sheets[name] = _grid(grid, None, options, said[name])
        except InputError as error:
            errors.append(error)
    if not sheets:
        raise errors[0] if errors else InputError("it is empty")
    main = max(sheets, key=lambda name: len(sheets[name]) * len(sheets[name].columns))
    alike = {name: sheet for name, sheet in sheets.items() if _names(sheet) == _names(sheets[main])}
    if len(grids) > 1:
        notes.append(Check(f"Of {len(grids)} sheets, this reads {quoted(alike)}. {option('sheet')} chooses one."))
    notes += said[main]
    return join_sheets(alike, "sheet")
