"""Tables with a day in each row, or in each column, unfolded to one value a row."""

from __future__ import annotations

import re
from itertools import takewhile

import numpy as np
import pandas as pd

from marl_grid.meters import vocabulary
from marl_grid.meters.dates import stamp_type
from marl_grid.meters.notes import Notes
from marl_grid.meters.numerals import holds_numbers, plain_number, quick_numbers
from marl_grid.meters.options import ReadOptions
from marl_grid.meters.sheet import Column, Sheet, as_text, words
from marl_grid.meters.stamps import column_type, holds_serial_dates
from marl_grid.meters.units import parse_unit

_CLOCK = re.compile(r"[0-9]{1,2}(:[0-9]{2}( ?[ap]m)?| ?[ap]m)( ?- ?[0-9]{1,2}:[0-9]{2}( ?[ap]m)?)?", re.I)
_PER_DAY = (23, 24, 25, 48, 50, 96, 100, 144, 288)


def unfold(sheet: Sheet, options: ReadOptions, notes: Notes) -> Sheet:
    """The sheet with one value a row; as it is, if it is not folded by day."""
    columns = sheet.columns
    bare = {c: c.name if stamp_type(c.name) or not (m := _CLOCK.search(c.name)) else m[0] for c in columns}
    types = {c: None if plain_number(bare[c]) else stamp_type(bare[c]) for c in columns}
    clocks, dates = ([c for c in columns if types[c] == kind] for kind in ("clock", "date"))
    slots = clocks if len(clocks) >= 12 else dates if len(dates) >= 2 else _numbered(columns) or _unnamed(columns)
    if not slots:
        return sheet
    others = [c for c in columns if c not in slots]
    kinds = {c: column_type(c) or ("serial" if holds_serial_dates(c) else None) for c in others}
    dated = any(kind in ("date", "serial") or vocabulary.DAY.fullmatch(words(c.name)) for c, kind in kinds.items())
    if slots is dates:
        if dated or ("clock" not in kinds.values() and not any(vocabulary.is_time_name(c.name) for c in others)):
            return sheet
        title, heads = "date", as_text(bare[c] for c in slots)
    elif slots is clocks:
        title, heads = "time", as_text(bare[c] for c in slots)
    elif dated and _daily(others, kinds):
        title, heads = "period", as_text(range(1, len(slots) + 1))
    elif not others and options.step_minutes and len(slots) * options.step_minutes == 1440:
        title, heads = "", as_text([""] * len(slots))
    else:
        return sheet

    rows, across = np.arange(len(sheet)), np.arange(len(slots))
    if slots is not dates and (day := next((c for c in others if kinds[c] in ("date", "serial")), None)):
        rows = rows[day.cells.notna() & (day.cells != "")]  # rows without a date are sums or remarks
    if slots is dates:
        row, slot = np.tile(rows, len(slots)), np.repeat(across, len(rows))
    else:
        row, slot = np.repeat(rows, len(slots)), np.tile(across, len(rows))
    alike = len({c.is_text for c in slots}) == 1
    values = pd.concat([c.cells if alike else as_text(c.cells) for c in slots], ignore_index=True)
    # Numbers beside the slots, such as the day's sum, describe the whole row.
    kept = [c for c in others if kinds[c] or not holds_numbers(c) or _names_row(c)]
    unfolded = [Column(c.name, c.cells.iloc[row].reset_index(drop=True), c.labels) for c in kept]
    if title:
        unfolded.append(Column(title, heads.iloc[slot].reset_index(drop=True)))
    labels = [slots[0].name, *slots[0].labels, *(c.name for c in columns if c in others or parse_unit(c.name))]
    unfolded.append(Column("value", values.iloc[slot * len(sheet) + row].reset_index(drop=True), labels))
    notes.append(f"Each {'column' if slots is dates else 'row'} holds a day; the values are joined into one series.")
    return Sheet(unfolded, sheet.around, sheet.separator)


def _numbered(columns: list[Column]) -> list[Column]:
    """Columns such as H1 to H24, if they number the steps of a day."""
    groups: dict[str, list[tuple[int, Column]]] = {}
    for column in columns:
        if match := re.fullmatch(r"(\D*)([0-9]{1,3})(\D*)", column.name):
            groups.setdefault(f"{match[1]}#{match[3]}", []).append((int(match[2]), column))
    for group in groups.values():
        numbers = [number for number, _ in group]
        if len(group) in _PER_DAY and numbers[0] <= 2 and set(np.diff(numbers)) == {1}:
            return [column for _, column in group]
    return []


def _unnamed(columns: list[Column]) -> list[Column]:
    """A day's worth of numbers after a date, in columns that mostly have no name."""
    if sum(bool(re.fullmatch(r"column [0-9]+", column.name)) for column in columns) < max(12, len(columns) / 2):
        return []
    date = next(
        (i for i, column in enumerate(columns[:8]) if column_type(column) or holds_serial_dates(column)), len(columns)
    )
    run = list(takewhile(holds_numbers, columns[date + 1 :]))
    return run if len(run) in _PER_DAY else []


def _daily(columns: list[Column], kinds: dict[Column, str | None]) -> bool:
    """Whether the rows are days, rather than steps with 24 meters side by side."""
    for column in columns:
        if kinds[column] == "clock" or vocabulary.HOUR.fullmatch(words(column.name)):
            return False
        if kinds[column] == "date" and column.is_text:
            if len({m[0] for cell in column.sample() if (m := re.search(r"[0-9]+:[0-9]+", cell))}) > 1:
                return False
        elif kinds[column] == "serial":
            steps = np.abs(np.diff(quick_numbers(column.cells.iloc[:50])))
            if np.isin(steps, (0, 1, 86400, 86400000)).sum() < len(steps) / 2:
                return False
        elif kinds[column] == "date" and column.cells.dt.time.nunique() > 1:
            return False
    return True


def _names_row(column: Column) -> bool:
    name = words(column.name)
    parts = (vocabulary.YEAR, vocabulary.MONTH, vocabulary.DAY, vocabulary.HOUR, vocabulary.PERIOD)
    return bool(vocabulary.IDENTIFIER.search(name)) or any(part.fullmatch(name) for part in parts)
