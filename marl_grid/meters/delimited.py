"""Cutting delimited text into columns of cells, however ragged its rows are."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import chain, zip_longest
from typing import NamedTuple, TextIO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from marl_grid.core.base import InputError
from marl_grid.meters import limits
from marl_grid.meters.blocks import blocks

_BLOCK_CHARACTERS = 1 << 19
_LONGEST_LINE = 1 << 20
_LONGEST_REGULAR_LINE = 1 << 16
_MOST_LINES_OF_A_ROW = 8
_TEXT = pa.large_string()


class _Block(NamedTuple):
    """The cells of some consecutive rows."""

    rows: int
    columns: list[pa.Array]


def read_cells(file: TextIO, separator: str) -> list[pd.Series]:
    """The columns of a text. The file is closed before they are joined, which frees its memory."""
    try:
        with file:
            try:
                columns = _aligned(_read_blocks(file, separator, strict=True))
            except csv.Error:  # a stray quote must not swallow the lines after it
                file.seek(0)
                columns = _aligned(_read_blocks(file, separator, strict=False))
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise InputError(f"it cannot be read as text: {error}") from None
    return _joined(columns)


def split_cells(lines: pd.Series, separator: str) -> list[pd.Series]:
    """The columns of a table that has a whole line in each cell."""
    parts = (lines.iloc[rows].str[:100_000].str.replace("[\r\n]", " ", regex=True) for rows in blocks(len(lines)))
    return _joined(_aligned(_transposed(split_line(line, separator) for line in part.tolist()) for part in parts))


def _read_blocks(file: TextIO, separator: str, strict: bool) -> Iterator[_Block]:
    """The cells of a text, a block of lines at a time. Only if it is `strict` may a quoted cell hold a line break.

    Arrow's reader is ten times as fast as Python's, but it takes only regular blocks. Python's reads the others.
    """
    while text := file.read(_BLOCK_CHARACTERS) + file.readline():
        if block := _read_regular(text, separator):
            yield block
            continue
        lines = io.StringIO(text).readlines()
        if strict:  # the last row may go on after the block
            yield _transposed(_rows(_tidied(chain(lines, file), separator), separator, len(lines)))
        else:
            yield _transposed(split_line(line, separator) for line in _tidied(lines, separator))


def _read_regular(text: str, separator: str) -> _Block | None:
    """The cells of lines that are equally wide, need no tidying and have no stray quotes. Other lines give None."""
    size, data = _LONGEST_REGULAR_LINE, text.encode()
    if any(text.find("\n", first, first + size) < 0 for first in range(0, len(text) - size, size)):
        return None
    if separator in ' "' or not separator.isascii() or "\0" in text or "\ufeff" in text:
        return None
    if '"' in text:
        mark = f"\\x{ord(separator):02x}"
        cell = rf'"([^"\n]|"")*"| *([^ "{mark}\n][^{mark}\n]*)?'
        if not pc.match_substring_regex(data, rf"^(({cell})([{mark}\n]|$))*$").as_py():
            return None
    if not (names := [str(place) for place, _ in enumerate(split_line(text[:size].partition("\n")[0], separator))]):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, _TEXT), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return _Block(len(table), [column.combine_chunks() for column in table.columns])


def _tidied(lines: Iterable[str], separator: str) -> Iterator[str]:
    for raw in lines:
        line = raw.lstrip("\ufeff").replace("\0", "")
        if len(line) >= _LONGEST_LINE:
            raise InputError(f"it has a line of over {_LONGEST_LINE:,} characters, so it is no table")
        yield line.strip() if separator == " " else line


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    return next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True), [])


def _rows(lines: Iterable[str], separator: str, count: int) -> Iterator[list[str]]:
    """The rows that begin in the first `count` lines. A stray quote raises `csv.Error`."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    while (before := reader.line_num) < count:
        row = next(reader)
        if reader.line_num - before > _MOST_LINES_OF_A_ROW:
            raise csv.Error
        yield row


def _transposed(rows: Iterable[list[str]]) -> _Block:
    """Rows of any lengths as columns."""
    rows = list(rows)
    limits.check_shape(len(rows), max(map(len, rows), default=0))
    return _Block(len(rows), [pa.array(cells, _TEXT) for cells in zip_longest(*rows, fillvalue="")])


def _aligned(parts: Iterable[_Block]) -> list[list[pa.Array]]:
    """The pieces of each column, stripped of spaces. Where a block lacks a column, its cells are empty."""
    columns: list[list[pa.Array]] = []
    count, empty = 0, pa.scalar("", _TEXT)
    for block in parts:
        width = max(len(columns), len(block.columns))
        limits.check_shape(count + block.rows, width)
        columns += [[pa.repeat(empty, count)] for _ in range(width - len(columns))]
        for pieces, cells in zip_longest(columns, block.columns):
            pieces.append(pa.repeat(empty, block.rows) if cells is None else pc.utf8_trim_whitespace(cells))
        count += block.rows
    return columns


def _joined(columns: list[list[pa.Array]]) -> list[pd.Series]:
    """Each column in one piece, since Arrow would otherwise join the pieces whenever some cells are picked."""
    grid = []
    for pieces in columns:
        grid.append(pd.Series(pa.concat_arrays(pieces), dtype="str"))
        pieces.clear()
        pa.default_memory_pool().release_unused()
    return grid
