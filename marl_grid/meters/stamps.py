"""Finding the time of each row, in one column or several."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError, unknown
from marl_grid.meters import vocabulary as say
from marl_grid.meters.blocks import by_blocks
from marl_grid.meters.dates import (
    DAY,
    Stamps,
    from_parts,
    month_number,
    offset_seconds,
    read_stamps,
    stamp_type,
    start_of,
)
from marl_grid.meters.notes import Notes
from marl_grid.meters.numerals import plain_number, quick_numbers
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.sheet import Column, Sheet, as_text, quoted, spread, words
from marl_grid.meters.units import bracketed_unit, named_unit
from marl_grid.meters.zones import zone_in

# Name: lowest and highest value, seconds in a unit, and the value at the start of 1970.
_SERIALS = {
    "spreadsheet day numbers": (25569, 73050, DAY, 25569),
    "MATLAB day numbers": (693962, 767010, DAY, 719529),
    "Unix seconds": (3e8, 4.1e9, 1, 0),
    "Unix milliseconds": (3e11, 4.1e12, 1e-3, 0),
    "Unix microseconds": (3e14, 4.1e15, 1e-6, 0),
    "Unix nanoseconds": (3e17, 4.1e18, 1e-9, 0),
}
_ZONE = re.compile(r"time[ _]?zone|zeitzone|tijdzone|fuseau|^tz\b", re.I)
_COMPACT = r"((?:19|20)[0-9]{2}[01][0-9][0-3][0-9])((?:[0-2][0-9](?:[0-5][0-9]){0,2})?)"


@dataclass(eq=False)
class Times:
    """The time of each row as the file gives it."""

    wall: Array
    """Seconds since 1970 on the file's clock; NaN for a row without a stamp."""
    used: list[Column] = field(default_factory=list)
    offset: Array | None = None
    zone: dt.tzinfo | None = None
    marks: tuple[str, str] | None = None
    """`start` or `end`, and what shows it."""
    counted_from: Array | None = None
    """For numbered periods that run on through a clock change: each row's midnight."""
    local_zone: dt.tzinfo | None = None
    """The zone of stamps without offsets, where the header names it."""
    until: Array | None = None
    """The end of each row's interval, where a second column gives it."""


def column_type(column: Column, chosen: bool = False) -> str | None:
    """`date`, `clock`, `serial` (a number that stands for a date) or None."""
    if column.cells.dtype.kind == "M":
        return "date"
    numbers = quick_numbers(column.cells.iloc[spread(len(column.cells), 60)])
    numbers = numbers[np.isfinite(numbers)]
    sample = column.sample(60) if column.is_text else []
    if len(numbers) > len(sample) / 2:
        named = say.is_time_name(column.name) and not _has_unit(column)
        return "serial" if (chosen or named) and _serial_kind(numbers) else None
    types = [None if plain_number(cell) else stamp_type(cell) for cell in sample]
    return next((kind for kind in ("date", "clock") if types.count(kind) > len(types) / 2), None)


def _has_unit(column: Column) -> bool:
    return bool((bracketed_unit(column.name) or named_unit(column.name)) or any(map(bracketed_unit, column.labels)))


def _steady(numbers: Array) -> bool:
    """Whether numbers advance like a clock."""
    steps = np.abs(np.diff(numbers[np.isfinite(numbers)]))
    steps = steps[steps > 0]
    return len(steps) > 0 and bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.1) > 0.7)


def holds_serial_dates(column: Column) -> bool:
    """Whether a column of any name holds numbers that stand for dates."""
    numbers = quick_numbers(column.cells.iloc[:200])
    numbers = numbers[np.isfinite(numbers)]
    if len(np.unique(numbers)) < 2 or _has_unit(column) or not (kind := _serial_kind(numbers)):
        return False
    if kind == "compact" or kind.startswith("Unix"):  # loggers need not tick evenly
        return kind == "compact" or _steady(numbers) or bool((np.diff(numbers) > 0).all())
    return _steady(numbers) and bool(np.abs(np.diff(numbers)).min() <= 1)


def _serial_kind(numbers: Array) -> str | None:
    if np.mean([bool(re.fullmatch(_COMPACT, f"{number:.15g}")) for number in numbers]) > 0.9:
        return "compact"
    for name, (low, high, *_) in _SERIALS.items():
        if np.mean((numbers >= low) & (numbers <= high)) >= 2 / 3:  # elapsed seconds only pass through such a range
            return name
    return None


def find_times(sheet: Sheet, options: ReadOptions, notes: Notes) -> Times:
    """Read the stamps: a date with or without a separate clock, parts of a date, elapsed time, or none at all."""
    columns, chosen = sheet.columns, None
    if options.time_column is not None:
        chosen = next((c for c in columns if c.name == options.time_column), None)
        if chosen is None:
            raise unknown("time column", options.time_column, (c.name for c in columns))
    types = {c: column_type(c, c is chosen) for c in columns}
    if not {"date", "serial"} & {*types.values()} and (found := next(filter(holds_serial_dates, columns[:3]), None)):
        types[found] = "serial"
    dates = sorted((c for c in columns if types[c] in ("date", "serial")), key=lambda c: (c is not chosen, *_rank(c)))
    clocks = sorted((c for c in columns if types[c] == "clock"), key=lambda c: (c is not chosen, *_rank(c)))
    times = Times(np.zeros(len(sheet)), dates + clocks)
    rest = [c for c in columns if not types[c]]
    parts = {
        part: found
        for part in (say.YEAR, say.MONTH, say.DAY, say.HOUR, say.MINUTE)
        if (found := next((c for c in rest if part.fullmatch(re.sub(r" (utc|local|lst)$", "", words(c.name)))), None))
    }
    if chosen and not types[chosen] and chosen not in parts.values():
        return _without_dates(sheet, [], [chosen], options, notes)
    if dates:
        source = [dates[0]]
        stamps = _read_dates(dates[0], types[dates[0]] == "serial", times, options, notes)
        if not np.nanmax(stamps.clock, initial=0) and not clocks and not chosen:
            # A bare date gives way to a full stamp in another column.
            for other in dates[1:]:
                said: Notes = []
                full = _read_dates(other, types[other] == "serial", times, options, said)
                if len(np.unique(np.nan_to_num(full.clock))) > 2:
                    source, stamps = [other], full
                    notes += said
                    break
    elif say.MONTH in parts and say.DAY in parts:
        source = [parts[part] for part in (say.YEAR, say.MONTH, say.DAY) if part in parts]
        stamps = Stamps(_days_from_parts(source, options, notes), np.zeros(len(sheet)))
    else:
        return _without_dates(sheet, clocks, [c for c in rest if say.is_time_name(c.name)], options, notes)

    if not np.nanmax(stamps.clock, initial=0) or (clocks and len(np.unique(np.nan_to_num(stamps.clock))) <= 2):
        empty = source[-1].cells.isna() | (source[-1].cells == "")  # a date may stand only in its day's first row
        stamps.day = np.where(empty, pd.Series(stamps.day).ffill(), stamps.day)
        source += _add_clock(stamps, clocks, rest, parts.get(say.MINUTE), times, options, notes)
    times.used += [*source, *parts.values()]
    clock = stamps.clock
    clock[np.isnan(clock)] = 0
    # A day that runs from 00:15 to 00:00 ends at the next midnight.
    closing = np.append(False, (stamps.day[1:] == stamps.day[:-1]) & (clock[1:] == 0) & (clock[:-1] >= DAY * 0.9))
    if closing.sum() > 0.5 * (clock == 0).sum() and (clock[1:] > clock[:-1]).mean() > 0.5:
        clock[closing] = DAY
    times.wall, times.offset = by_blocks(lambda day, clock: np.round(day + clock, 3), stamps.day, clock), stamps.offset
    if np.isnan(times.wall).all():
        raise InputError(f"{quoted(c.name for c in source)} holds no dates that can be read")
    name = words(source[-1].name)
    if stamps.ranges:
        times.marks = "start", "they give both ends"
    elif times.marks is None and bool(say.START.search(name)) != bool(say.END.search(name)):
        times.marks = "start" if say.START.search(name) else "end", f"the name {quoted([source[-1].name])} says so"
    elif times.marks is None and (clock == DAY).any() and not (clock[np.isfinite(stamps.day)] == 0).any():
        times.marks = "end", "each day runs to 24:00"
    if times.offset is None:
        _header_zone(times, source, sheet)
    if len(source) == 1 and len(dates) > 1 and (types[dates[1]], dates[0]) == ("date", source[0]):
        times.until = _ends(dates[1], options)
    notes.append(f"Time is read from {quoted(c.name for c in source)}.")
    return times


def _rank(column: Column) -> tuple[bool, int, int]:
    """Stamps that change come first, then starts, then local time."""
    name = words(column.name)
    constant = column.cells.iloc[spread(len(column.cells), 200)].nunique() == 1
    return constant, 1 + bool(say.END.search(name)) - bool(say.START.search(name)), ("utc" in name) - ("local" in name)


def _header_zone(times: Times, columns: list[Column], sheet: Sheet) -> None:
    """Take the zone or the offset in a name such as `Time (UTC+1)`, or else in a line or a column on the time zone."""
    header = " ".join(text for column in columns for text in (column.name, *column.labels) if len(text) < 60)
    lines = [" ".join(row)[:200] for row in sheet.around]
    lines += [
        f"{c.name} {' '.join(sorted(set(c.sample(60))))}" for c in sheet.columns if c.is_text and _ZONE.search(c.name)
    ]
    for text in (header, *filter(_ZONE.search, lines)):
        match = re.search(r"(?<![a-z/])(?:utc|gmt)(?![a-z/])(?: ?([+-])([01]?[0-9])(?::?([0-5][0-9]))?)?", text.lower())
        zone = zone_in(text)
        if match and not (zone and str(zone) in text) and (text is header or not (zone or match[1])):
            times.offset = np.full(len(sheet), offset_seconds(*match.groups()))
        else:
            times.local_zone = zone
        if match or zone:
            return


def _ends(column: Column, options: ReadOptions) -> Array | None:
    """The stamps of a column whose name says that it ends the intervals."""
    if not say.END.search(words(column.name)):
        return None
    try:
        ends = _read_dates(column, False, Times(np.zeros(0)), options, [])
    except InputError:
        return None
    return ends.day + np.nan_to_num(ends.clock)


def _read_dates(column: Column, serial: bool, times: Times, options: ReadOptions, notes: Notes) -> Stamps:
    cells, offset = column.cells, None
    if serial:
        numbers = quick_numbers(cells)
        finite = numbers[np.isfinite(numbers)]
        kind = _serial_kind(finite[spread(len(finite), 60)]) or "compact"
        if kind == "compact":
            digits = (cells if column.is_text else as_text(cells)).str.pad(14, "right", "0")
            return read_stamps(digits.str.replace(r"^([0-9]{8})", r"\1T", regex=True), options, notes)
        low, high, seconds, epoch = _SERIALS[kind]
        wall = np.where((numbers >= low) & (numbers <= high), numbers - epoch, np.nan) * seconds
        wall = np.round(wall, 0 if seconds == DAY else 3)
        offset = np.zeros(len(wall)) if kind.startswith("Unix") else None
        notes.append(f"The numbers in {quoted([column.name])} are read as {kind}.")
    elif cells.dtype.kind == "M":
        wall = _seconds(cells.dt.tz_localize(None))
        if cells.dt.tz is not None:
            offset, times.zone = np.round(wall - _seconds(cells.dt.tz_convert(None))), cells.dt.tz
    else:
        return read_stamps(cells, options, notes)
    clock = wall % DAY
    return Stamps(wall - clock, clock, offset)


def _seconds(cells: pd.Series) -> Array:
    seconds = (cells.to_numpy("M8[ms]") - np.datetime64(0, "ms")) / np.timedelta64(1, "s")
    return np.where((seconds > -2.2e9) & (seconds < 7.2e9), seconds, np.nan)  # the years 1900 to 2198


def _days_from_parts(columns: list[Column], options: ReadOptions, notes: Notes) -> Array:
    parts = np.array([quick_numbers(column.cells) for column in columns])
    if columns[-2].is_text and np.isnan(parts[-2]).all():
        codes, names = pd.factorize(columns[-2].cells)
        parts[-2] = np.array([month_number(words(name)) for name in names], float)[codes]
    parts = np.where((parts >= 0) & (parts < 1e4), parts, 0).astype(int)
    codes, keys = pd.factorize(np.array([10**8, 10**4, 1][-len(parts) :]) @ parts)
    return from_parts(np.column_stack([keys // 10**8, keys // 10**4 % 10**4, keys % 10**4]), options, notes)[codes]


def _add_clock(
    stamps: Stamps,
    clocks: list[Column],
    rest: list[Column],
    minutes: Column | None,
    times: Times,
    options: ReadOptions,
    notes: Notes,
) -> list[Column]:
    """Give bare dates their time of day, from clocks, hours or numbered periods. Returns the columns used."""
    days = stamps.day
    if clocks:
        read = read_stamps(clocks[0].cells, options, [])
        stamps.day, stamps.clock = np.where(np.isnan(read.clock), np.nan, days), read.clock
        stamps.offset, stamps.ranges = read.offset if stamps.offset is None else stamps.offset, read.ranges
        return clocks[:1]
    for column in sorted((c for c in rest if say.is_time_name(c.name) and not _has_unit(c)), key=_rank):
        numbers = quick_numbers(column.cells)
        valid = np.isfinite(numbers) & np.isfinite(days)
        values = np.unique(numbers[valid])
        if len(values) < 2 or values[0] < 0 or values[-1] > 2400:
            continue
        if pd.Series(numbers[valid]).groupby(days[valid]).nunique().max() < 2:
            continue
        used, whole = [column], bool((values % 1 == 0).all())
        if minutes:
            used, clock = [column, minutes], numbers * 3600 + quick_numbers(minutes.cells) * 60
            if values[0] == 1 and values[-1] == 24 and np.nanmax(clock) > DAY:
                clock -= 3600
        elif not whole:  # fractions of a day or hours
            clock = np.round(numbers * (DAY if values[-1] <= 1 else 3600))
        elif values[-1] >= 100 and (values % 100 < 60).all():  # 1345 for 13:45
            clock = numbers // 100 * 3600 + numbers % 100 * 60
        elif np.diff(values).min() >= 5:
            clock = numbers * 60
        else:
            per_day = next((n for n in (24, 48, 96, 144, 288, 1440) if values[-1] <= n * 25 / 24), 1440)
            clock = (numbers - min(values[0], 1)) * DAY / per_day
            times.marks = "start", f"{quoted([column.name])} numbers each day's periods from {min(values[0], 1):g}"
            times.counted_from = days
        stamps.day, stamps.clock = np.where(valid & (clock <= DAY + 3600), days, np.nan), clock
        return used
    return []


def _without_dates(
    sheet: Sheet, clocks: list[Column], named: list[Column], options: ReadOptions, notes: Notes
) -> Times:
    """Times from clocks alone, from elapsed time, or from the step and the row's place."""
    start = start_of(options)
    zero = start.tz_localize(None).timestamp()
    used, wall = clocks, None
    if clocks:
        clock = read_stamps(clocks[0].cells, options, []).clock
        wall = zero - zero % DAY + clock + DAY * np.cumsum(pd.Series(clock).ffill().diff().to_numpy() < -DAY / 2)
    for column in named if wall is None else []:
        numbers = quick_numbers(column.cells)
        if _has_unit(column) or not _steady(numbers) or not (np.diff(numbers[np.isfinite(numbers)]) >= 0).all():
            continue
        used, name, gap = [column], words(" ".join([column.name, *column.labels])), np.nanmedian(np.diff(numbers))
        said = [(say.SECOND, 1), (say.MINUTE, 60), (say.HOUR, 3600), (say.DAY, DAY)]
        seconds = next((seconds for pattern, seconds in said if pattern.search(name)), None)
        if not options.step_minutes and np.nanmax(np.abs(numbers)) < 1e9 and (seconds or gap % 300 == 0 or gap == 60):
            wall = zero + np.round((numbers - np.nanmin(numbers)) * (seconds or 1), 3)
            unit = {1: "seconds", 60: "minutes", 3600: "hours", DAY: "days"}[seconds or 1]
            notes.append(f"{quoted([column.name])} is read as elapsed {unit}. {option('step_minutes')} overrides it.")
        break
    if wall is None:
        if not options.step_minutes:
            raise InputError(
                f"no time stamps were found in {quoted(c.name for c in sheet.columns)}. Name their column with "
                f"{option('time_column')}, or give the time between rows with {option('step_minutes')}"
            )
        # In a single column an empty line is a missing value. Among several it is only an empty line.
        rows = np.logical_or.reduce([(c.cells != "").to_numpy(bool) for c in sheet.columns]) | (len(sheet.columns) == 1)
        wall = np.where(rows, zero + (np.cumsum(rows) - 1) * round(options.step_minutes * 60), np.nan)
        notes.append(f"There are no stamps: the rows are taken to be {options.step_minutes:g} minutes apart.")
    if not options.start:
        notes.append(f"There are no dates: the first day is called {start:%Y-%m-%d}. {option('start')} sets another.")
    if clocks:
        return Times(wall, used)
    steady = np.zeros(len(wall)) + (start.utcoffset() or dt.timedelta()).total_seconds()
    return Times(wall, used, steady if start.tzinfo else None, marks=("start", "the first row begins the series"))
