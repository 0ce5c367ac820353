"""From a text file to columns of cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest

import pandas as pd
import pyarrow as pa

from marl_grid.core.base import InputError
from marl_grid.meters import limits
from marl_grid.meters.dates import stamp_type
from marl_grid.meters.notes import Notes
from marl_grid.meters.numerals import plain_number
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.sheet import spread

_HEAD = 1 << 18
_LONGEST_LINE = 1 << 20
_ENCODINGS = ["utf_8", "utf_16", "cp1252", "utf_16_le", "utf_16_be", "utf_32"]
_NONE = "\x1f"  # the separator of a file with one column


def decode(data: bytes, encoding: str | None, notes: Notes) -> str:
    """The text of a file."""
    from charset_normalizer import from_bytes

    try:
        text = data.decode(encoding, "replace") if encoding else from_bytes(data, cp_isolation=_ENCODINGS).best()
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {encoding!r}; examples are utf-8, utf-16 and cp1252") from None
    if text is None:
        raise InputError(f"it is a binary file of no known format, or text that needs {option('encoding')}")
    if not isinstance(text, str):
        notes.append(f"The text is read as {text.encoding}. {option('encoding')} sets another encoding.")
    return str(text)


def read_text(text: str, options: ReadOptions) -> tuple[list[pd.Series], str]:
    """Every cell of a text, column by column, and its separator."""
    head = text[:_HEAD]
    if not head.strip():
        raise InputError("it is empty")
    lines = [line for line in head.splitlines()[: -1 if len(head) == _HEAD else None] if line.strip()]
    separator = options.separator or _separator(lines, options.decimal)
    try:
        try:
            columns = _columns(_rows(_lines(text, separator), separator))
        except csv.Error:  # a stray quote must not swallow the lines after it
            columns = _columns(_split(line, separator) for line in _lines(text, separator))
    except (csv.Error, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"it cannot be read as text: {error}") from None
    return split_again(columns), separator


def split_again(grid: list[pd.Series]) -> list[pd.Series]:
    """A spreadsheet that opened a CSV file with the wrong separator has each line in one cell."""
    if len(grid) == 1:
        lines = [line for line in grid[0].iloc[spread(len(grid[0]), 200)] if line]
        if sum(bool(plain_number(line)) for line in lines) < len(lines) / 2:
            separator = _separator(lines, None)
            return _columns(_split(re.sub("[\r\n]", " ", line[:100_000]), separator) for line in grid[0])
    return grid


def _separator(lines: list[str], decimal: str | None) -> str:
    """The separator that cuts the lines into numbers and dates, with the least left over."""
    if lines and (declared := re.match(r'"?sep=([^"\w])', lines[0], re.I)):
        return declared[1]
    sample = [lines[i][:2000] for i in spread(len(lines), 40)]

    def score(separator: str) -> float:
        try:
            rows = [[cell.strip() for cell in _split(line, separator)] for line in sample]
        except csv.Error:
            return -1
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        if width < 2 and separator != _NONE:
            return -1
        read = sum(len(c) + 1 for row in rows for c in row if not c or plain_number(c) or stamp_type(c))
        return round(read / (1 + sum(len(c) + 1 for row in rows for c in row)), 2)

    scores = {separator: score(separator) for separator in ("\t", ";", "|", ",", _NONE, " ")}
    # Commas and spaces also stand inside cells, so a rarer separator that cuts most lines wins.
    best = max(("\t", ";", "|"), key=scores.__getitem__)
    if scores[best] > 0.4 * max(scores.values()) > 0:
        return best
    if lines and scores[_NONE] >= max(scores.values()) - 0.03:  # one column, unless its commas are not decimal
        if "," not in lines[0]:
            return _NONE
        if decimal != "." and all(re.fullmatch(r"-?[0-9]+(,[0-9]+)?", line.strip()) for line in sample):
            first = [int(line.split(",")[0]) for line in sample]
            return "," if first == sorted(set(first)) and not decimal else _NONE
    return "," if scores[","] > 0 or scores[" "] <= 0 else " "


def _lines(text: str, separator: str) -> Iterator[str]:
    for raw in io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8"):  # a quarter of StringIO's memory
        line = raw.lstrip("\ufeff").replace("\0", "")
        if len(line) >= _LONGEST_LINE:
            raise InputError(f"it has a line of over {_LONGEST_LINE:,} characters, so it is no table")
        yield line.strip() if separator == " " else line


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True), [])


def _rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    last = 0
    for row in reader:
        if reader.line_num - last > 8:
            raise csv.Error
        last = reader.line_num
        yield row


def _columns(rows: Iterator[list[str]]) -> list[pd.Series]:
    """Rows of any lengths as columns, a batch at a time, so that few cells are Python objects at once."""
    columns: list[list[pa.Array]] = []
    count = 0
    while batch := list(islice(rows, 4096)):
        width = max(len(columns), *map(len, batch))
        limits.check_shape(count + len(batch), width)
        columns += [[pa.repeat("", count)] for _ in range(width - len(columns))]
        for chunks, cells in zip_longest(columns, zip_longest(*batch, fillvalue="")):
            chunks.append(pa.array(cells, pa.string()) if cells else pa.repeat("", len(batch)))
        count += len(batch)
    return [pd.Series(pa.chunked_array(chunks), dtype="str").str.strip() for chunks in columns]
