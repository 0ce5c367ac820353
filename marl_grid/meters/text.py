"""Text files: their encoding, and the separator between their cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from typing import TextIO

import pandas as pd

from marl_grid.core.base import InputError
from marl_grid.meters.dates import stamp_type
from marl_grid.meters.delimited import read_cells, split_cells, split_line
from marl_grid.meters.notes import Notes
from marl_grid.meters.numerals import plain_number
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.sheet import spread

_HEAD = 1 << 18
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


def as_stream(text: str) -> TextIO:
    """A text as a file whose lines all end in a line feed. It takes a quarter of the memory of a `StringIO`."""
    return io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8")


def head_of(file: TextIO) -> str:
    """As much of the start of a text as is needed to tell its format."""
    head = file.read(_HEAD)
    file.seek(0)
    return head


def read_text(file: TextIO, options: ReadOptions) -> tuple[list[pd.Series], str]:
    """Every cell of a text, column by column, and its separator. The file is closed, which frees its memory."""
    head = head_of(file)
    if not head.strip():
        raise InputError("it is empty")
    lines = [line for line in head.splitlines()[: -1 if len(head) == _HEAD else None] if line.strip()]
    separator = options.separator or _separator(lines, options.decimal)
    return split_again(read_cells(file, separator)), separator


def split_again(grid: list[pd.Series]) -> list[pd.Series]:
    """A spreadsheet that opened a CSV file with the wrong separator has each line in one cell."""
    if len(grid) == 1:
        lines = [line for line in grid[0].iloc[spread(len(grid[0]), 200)] if line]
        if sum(bool(plain_number(line)) for line in lines) < len(lines) / 2:
            return split_cells(grid[0], _separator(lines, None))
    return grid


def _separator(lines: list[str], decimal: str | None) -> str:
    """The separator that cuts the lines into numbers and dates, with the least left over."""
    if lines and (declared := re.match(r'"?sep=([^"\w])', lines[0], re.I)):
        return declared[1]
    sample = [lines[i][:2000] for i in spread(len(lines), 40)]

    def score(separator: str) -> float:
        try:
            rows = [[cell.strip() for cell in split_line(line, separator)] for line in sample]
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
