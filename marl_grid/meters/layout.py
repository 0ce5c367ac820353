"""Finding the table in a grid of cells: where its data begin and end, and what its columns are called."""

from __future__ import annotations

import re
from collections import Counter
from functools import lru_cache

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError
from marl_grid.core.text import counted
from marl_grid.meters.dates import stamp_type
from marl_grid.meters.notes import Notes
from marl_grid.meters.numerals import is_blank, plain_number
from marl_grid.meters.sheet import Column, Sheet, spread
from marl_grid.meters.units import parse_unit
from marl_grid.meters.vocabulary import is_time_name

_SEARCHED = 500  # rows at either end, in which the data must begin and end
_QUALIFIER = re.compile(r"[\[(].*[\])]|-*|analog|status|counter|avg|mean|average|sum|smp|float|double", re.I)


def find_table(grid: list[pd.Series], separator: str | None, notes: Notes) -> Sheet:
    """The table in a grid, without what stands above and below it."""
    filled = np.flatnonzero(np.logical_or.reduce([(cells != "").to_numpy(bool) for cells in grid]))
    if not len(filled):
        raise InputError("it is empty")
    shape = _usual_shape(_rows(grid, filled[spread(len(filled), max(20, min(200, 6000 // len(grid))))]))
    head, tail = _rows(grid, filled[:_SEARCHED]), _rows(grid, filled[::-1][:_SEARCHED])
    skipped, dropped = _before_data(head, shape), _before_data(tail, shape)
    first, last = filled[skipped], filled[max(skipped, len(filled) - 1 - dropped)]
    body = [cells.iloc[first : last + 1].reset_index(drop=True) for cells in grid]
    used = [i for i, cells in enumerate(body) if (cells != "").any()]

    top = skipped
    while top and skipped - top < 12:
        nearest, row = top == skipped, head[top - 1]
        wide = sum(map(bool, row)) > max(len(used) + 2, sum(map(bool, head[top])))  # a table of its own
        if not nearest and (wide or filled[top] - filled[top - 1] > 1):
            break
        top -= 1
    names, labels, height = _header(head[top:skipped][::-1], shape, len(grid))
    spanning = _spanning(head[top:skipped][::-1][1:], shape)
    if skipped - height or dropped:
        parts = [(skipped - height, "above the table"), (dropped, "below the table")]
        notes.append("Not read as data: " + " and ".join(f"{counted(n, 'row')} {at}" for n, at in parts if n) + ".")
    if height > 1:
        notes.append(f"The header takes {height} rows.")
    columns = [
        Column(names[i] or f"column {i + 1}", body[i], labels[i], spanning=spanning[i])
        for i in range(len(grid))
        if i in used or names[i]
    ]
    around = [[cell for cell in row if cell] for row in head[: skipped - height] + tail[:dropped][::-1]]
    return Sheet(columns, around, separator)


def _rows(grid: list[pd.Series], positions: Array) -> list[tuple[str, ...]]:
    return list(zip(*(cells.array.take(positions).tolist() for cells in grid), strict=True))


def _width(row: tuple[str, ...]) -> int:
    return max(i + 1 for i, cell in enumerate(row) if cell)


@lru_cache(maxsize=4096)
def _type(cell: str) -> str:
    """A space for no value, n for a number, d for a date or clock, t for other text."""
    return " " if is_blank(cell) else "n" if plain_number(cell) else "d" if stamp_type(cell) else "t"


def _usual_shape(rows: list[tuple[str, ...]]) -> str:
    """The type of each cell in a row of data."""
    shapes = ["".join(map(_type, row)) for row in rows]
    dated = [shape for shape in shapes if "d" in shape]
    if len(dated) > 0.2 * len(shapes) and any("n" in shape for shape in dated):
        anchor = Counter(shape.index("d") for shape in dated).most_common(1)[0][0]
        shapes = [shape for shape in dated if shape[anchor] == "d"]
    elif numeric := [shape for shape in shapes if "n" in shape]:
        common = Counter(shape.index("n") for shape in numeric).most_common(1)[0][0]
        shapes = [shape for shape in numeric if shape[common] == "n"]
    elif dated:
        shapes = dated  # the values may be too rare for the sample
    else:
        raise InputError("it has no rows of numbers")
    counts = [Counter(types) for types in zip(*shapes, strict=True)]
    usual = "".join(max("ndt", key=count.__getitem__) if count[" "] < len(shapes) else " " for count in counts)
    # D marks the stamps that every row has.
    return "".join("D" if count["d"] > 0.8 * len(shapes) else kind for kind, count in zip(usual, counts, strict=True))


def _value_types(row: tuple[str, ...], shape: str) -> list[str]:
    """The types of a row's cells where the data have numbers."""
    return [_type(cell) for cell, usual in zip(row, shape, strict=True) if usual == "n"]


def _before_data(rows: list[tuple[str, ...]], shape: str) -> int:
    """How many rows come before the first run of data."""
    anchor = shape.find("D")

    def fits(row: tuple[str, ...]) -> bool:
        types = _value_types(row, shape)
        if anchor >= 0:
            return _type(row[anchor]) == "d" and types.count("t") + types.count("d") <= types.count("n") + 0.5
        return "t" not in types and "d" not in types and ("n" in types or all(map(is_blank, row)))

    run, best, start = 0, 0, None
    for i, row in enumerate(rows):
        run = run + 1 if fits(row) else 0
        if run > best:
            best, start = run, i + 1 - run
        if run == 8:
            break
    if start is None:
        raise InputError(f"it has no table of numbers within {_SEARCHED} rows of its start and end")

    def dirty(row: tuple[str, ...]) -> bool:
        """A row of data with a bad cell."""
        if anchor >= 0:
            return _type(row[anchor]) == "d"
        types = _value_types(row, shape)
        return types.count("n") > types.count("t") and types[0] == "n" and row is not rows[0]

    # One spoilt row does not end the data, if good rows lie beyond it.
    while start and (
        dirty(rows[start - 1]) or (start > 1 and fits(rows[start - 2]) and _spoilt(rows[start - 1], shape))
    ):
        start -= 1
    return start


def _spoilt(row: tuple[str, ...], shape: str) -> bool:
    """Whether a row that does not fit still has numbers where the data do, unlike a header."""
    return _value_types(row, shape).count("n") > shape.count("n") / 2


def _header(rows: list[tuple[str, ...]], shape: str, width: int) -> tuple[list[str], list[list[str]], int]:
    """From the rows over the data, nearest first: the names, the other labels of each column, and the rows used."""
    rows = [tuple(" ".join(cell.split()) for cell in row) for row in rows]
    values = [i for i, usual in enumerate(shape) if usual == "n"] or list(range(width))

    def names_them(row: tuple[str, ...]) -> bool:
        cells = [row[i] for i in values if row[i]]
        proper = [c for c in cells if not (parse_unit(c) or _QUALIFIER.fullmatch(c) or plain_number(c))]
        return len(proper) > len(cells) / 2 and len(cells) >= len(values) / 3

    if not rows or (not any(rows[0][i] for i in values) and not any(map(names_them, rows))):
        return [""] * width, [[] for _ in range(width)], 0
    base = next((i for i, row in enumerate(rows) if names_them(row)), 0)
    if base and _is_fact(rows[base], rows[0], values):
        base = 0
    names, height = list(rows[base]), base + 1
    for level, row in [*enumerate(rows)][base + 1 :] + [*enumerate(rows)][:base]:
        if level > base and not any(row[i] for i in values):
            continue
        merged = pd.Series(row).replace("", None).ffill().fillna("").tolist() if level > base else row
        repeats = Counter(names)
        for name in repeats:
            same = [i for i in range(width) if names[i] == name]
            if not name or len({merged[i] for i in same}) > 1:
                for i in same:
                    part = merged[i] if name else row[i]
                    names[i] = " ".join((part, name) if level > base else (name, part)).strip()
                    height = max(height, level + 1) if part else height
    # Rows above the names label the columns only if they are wider than a `key, value` pair.
    above = [row for row in rows[base + 1 :] if _width(row) > 2 or not row[0]]
    return names, [[row[i] for row in rows[:base] + above if row[i]] for i in range(width)], height


def _spanning(rows: list[tuple[str, ...]], shape: str) -> list[list[str]]:
    """For each column, the cells of upper header rows that reach over it from the left, as merged cells do."""
    found: list[list[str]] = [[] for _ in shape]
    for row in rows:
        last = ""
        for i, cell in enumerate(row if not row[0] or _width(row) > 2 else ()):
            if not cell and last:
                found[i].append(last)
            elif cell:
                last = cell if shape[i] == "n" else ""
    return found


def _is_fact(row: tuple[str, ...], lowest: tuple[str, ...], values: list[int]) -> bool:
    """Whether `Customer, Smith` stands over the header `Date, kWh`, rather than `Date, PV` over the units `, kWh`."""
    others = [i for i in range(len(row)) if i not in values]
    return any(is_time_name(lowest[i]) for i in others) and not any(not row[i] or is_time_name(row[i]) for i in others)
