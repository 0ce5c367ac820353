"""Tables as lines of text that fit the terminal. No cell is ever cut short."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from marl_grid.core.text import columns_of, line_width, printable, wrapped

_GAP = 2
_MOST_HEADING_LINES = 4
_WIDEST, _TIGHT = 44, 10
"""The most and the least room that a column of words gives its cells, once a table does not fit as it is."""
_KEYS_SHARE = 0.55
"""Of a table in parts: the share of the width that the repeated columns may take."""


class TextColumn(NamedTuple):
    """A heading and its cells. Words stand on the left of a column, and figures on the right."""

    heading: str
    cells: Sequence[str]
    is_text: bool = False


def aligned(columns: Sequence[TextColumn], keys: int = 1, *, compact: bool = False) -> str:
    """The table, in as few parts as fit. Each part repeats the first `keys` columns.

    Headings are wrapped before the table is split. A cell that is too long for its column gets a line of its own. A
    `compact` table does that for shorter cells too, if it then fits in one part.
    """
    columns = [TextColumn(printable(head), list(map(printable, cells)), is_text) for head, cells, is_text in columns]
    width = line_width()
    rooms = range(_WIDEST, _TIGHT - 1, -2)
    tries = [(lines, width) for lines in range(1, _MOST_HEADING_LINES + 1)]
    for lines, room in tries + [(_MOST_HEADING_LINES, room) for room in (rooms if compact else rooms[:1])]:
        widths = [_width(column, lines, room) for column in columns]
        if _total(widths) <= width:
            return "\n".join(_lines(columns, widths, width))
    for room in rooms:
        widths = [_width(column, 2, room) for column in columns]
        if _total(widths[:keys]) <= _KEYS_SHARE * width:
            break
    parts = [list(range(keys))]
    for at in range(keys, len(columns)):
        if len(parts[-1]) > keys and _total([widths[each] for each in (*parts[-1], at)]) > width:
            parts.append(list(range(keys)))
        parts[-1].append(at)
    texts = ("\n".join(_lines([columns[at] for at in part], [widths[at] for at in part], width)) for part in parts)
    return "\n\n".join(texts)


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _heading_lines(heading: str, width: int) -> list[str]:
    return textwrap.wrap(heading, max(width, 1), break_long_words=False, break_on_hyphens=False)


def _width(column: TextColumn, heading_lines: int, room: int) -> int:
    """The least width for the cells that are within `room`, and for the heading on so many lines."""
    most = room if column.is_text else max(room, _WIDEST)
    sizes = [*map(columns_of, column.cells), *map(columns_of, column.heading.split())]
    width = max((size for size in sizes if size <= most), default=0)
    while len(_heading_lines(column.heading, width)) > heading_lines and width < most:
        width += 1
    return width


def _lines(columns: Sequence[TextColumn], widths: Sequence[int], limit: int) -> Iterator[str]:
    headings = [_heading_lines(column.heading, width)[::-1] for column, width in zip(columns, widths, strict=True)]
    rows = [*list(zip_longest(*headings, fillvalue=""))[::-1], *zip(*(column.cells for column in columns), strict=True)]
    for row in rows:
        lines, start = [""], 0
        for cell, column, width in zip(row, columns, widths, strict=True):
            size = columns_of(cell)
            if cell and start + size > limit:
                lines += [wrapped("  " * (start > 0 and size + 2 <= limit) + cell, "  "), ""]
            elif cell:
                place = start if column.is_text else start + max(width - size, 0)
                if lines[-1] and columns_of(lines[-1]) + _GAP > place:
                    lines.append("")
                lines[-1] += " " * (place - columns_of(lines[-1])) + cell
            start += width + _GAP
        yield from filter(None, lines)
