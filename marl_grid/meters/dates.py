"""Dates and times of day as people write them. Times are seconds since 1970 on the clock shown, NaN where unread.

Each cell is cut into its date, its clock and its ending. These repeat, so only the distinct ones are read.
"""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from marl_grid.core.base import Array, InputError
from marl_grid.meters.blocks import blocks
from marl_grid.meters.notes import Check, Notes, Question
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.sheet import quoted, spread, words

DAY = 86400
_CLOCK_START = r"[0-9]{1,2}:[0-9]"
_CLOCK = r"(?P<h>[0-9]{1,2}):(?P<m>[0-9]{1,2})(?::(?P<s>[0-9]{1,2}(?:[.,][0-9]+)?))?(?P<after>.*)$"
_STAMP = rf"^(?P<before>.*?){_CLOCK}"
_DATE = r"[0-9]{1,4}[-./][0-9]{1,2}[-./][0-9]{1,4}"
_DASH = "\u2013"
_HOURS = rf"^({_DATE}),? ([0-9]{{1,2}}) ?[-{_DASH}] ?([0-9]{{1,2}})h?$"
_RESPELLINGS = (
    (r"[\xa0" + "\u202f]", " "),
    (r"^(?:=\"|')(.*?)\"?$", r"\1"),
    (rf"^({_DATE}),? [Kk]lo?\.? ?([0-9]{{1,2}}) ?[-{_DASH}] ?([0-9]{{1,2}})$", r"\1 \2:00 - \3:00"),
    (r"^([0-9]{8})[T :_-]([0-9]{2})([0-9]{2})([0-9]{2})", r"\1 \2:\3:\4"),  # 20160101T001000
    (rf"^([0-9]{{8}}|{_DATE})[T :_-]([0-9]{{2}})([0-9]{{2}})(Z?)$", r"\1 \2:\3\4"),  # 20160101:0010
    (rf"^({_DATE})[T _-]+(?:klo )?([0-9]{{1,2}})[.-]([0-9]{{2}})[.-]([0-9]{{2}})$", r"\1 \2:\3:\4"),
    (rf"^({_DATE})[T _]+(?:klo )?([0-9]{{1,2}})[.-]([0-9]{{2}})$", r"\1 \2:\3"),  # 1.2.2024 0.15
    (rf"^({_DATE})[T ]([0-9]{{1,2}})h?$", r"\1 \2:00"),
    (r"([-./][0-9]{4}):([0-9]{2}:)", r"\1 \2"),
    (r"(^| )([0-9]{1,2}) ?[hH] ?([0-9]{2})\b", r"\1\2:\3"),  # 13h30
    (r"(^| )([0-9]{1,2}) ?([AaPp]\.?[Mm])\b", r"\1\2:00 \3"),
    (r"^([01][0-9]|2[0-3]|[0-9])h? ?- ?([01][0-9]|2[0-4]|[0-9])h?$", r"\1:00 - \2:00"),  # 00 - 01
)
_RANGE = (
    r"\s*(?:-\s|["
    + "\u2013\u2014"
    + r"~]|[-/]\s?[0-9]{2,4}[-./][0-9]|\b(?:to|bis|tot|au|a)\s|à\s).*[0-9]:[0-9][^,;|\t]*$"
)
_RANGE_OR_OFFSET = r"\s?-[0-9]{1,2}:[0-9]{2}(?::[0-9]{2})?(?: ?[AaPp][Mm])?$"
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2}
_ZONES |= {"eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_ENDING = re.compile(
    rf"\s*(?:(?P<half>[ap])\.? ?m\b\.?)?\s*(?:(?:uhr|uur|hrs|h|[ab]|dst|ist|jst)\b)?"
    rf"\s*\(?(?:(?P<zone>{'|'.join(_ZONES)})\b)?"
    r"\s*(?:(?P<sign>[+-])(?P<h>[01]?[0-9])(?::?(?P<m>[0-5][0-9]))?(?![0-9]))?\)?"
    rf"\s*(?:(?:{'|'.join(_ZONES)})$|[a-z]+/[a-z_]+|\[.*\]|\(.*\))?(?P<rest>.*)"
)
_MONTHS = (
    "jan|ene|gen|sty|tammi", "fe[bv]|lut|helmi", "mar|maa|mrt|mrz|maer", "a[pvb]r|kwi|huhti", "ma[yijg]|mei|touko",
    "jun|juin|giu|cze|kesa", "jul|juil|lug|lip|heina", "aug|aou|ago|sie|elo", "se[pt]|wrz|syys", "o[cktu]t|paz|loka",
    "nov|lis|marras", "de[czs]|dic|gru|joulu",
)  # fmt: skip
_FILLER = re.compile(
    r"t|st|nd|rd|th|er|de|del|of|at|um|om|a|kl|klo|r|le|den|[年月日]|mo|di|mi|do|fr|sa|so|ma|wo|vr|za|zo|tu|we|su|feira"
    r"|(mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son|maa|din|woe|vri|zat|zon|lun|mar|mer|jeu|ven|dim|mie|jue|vie"
    r"|sab|dom|gio)[a-z]{0,7}"
)


@dataclass(eq=False)
class Stamps:
    day: Array
    """Midnight of each date."""
    clock: Array
    """Seconds after midnight."""
    offset: Array | None = None
    """Seconds ahead of UTC, where the stamps say."""
    ranges: bool = False
    """Whether the cells give both ends of an interval. The start is kept."""


def month_number(word: str) -> int | None:
    """The month that a lower-case word names."""
    return next((12 - i for i, names in enumerate(_MONTHS[::-1]) if re.fullmatch(f"({names})[a-z]{{0,7}}", word)), None)


@lru_cache(maxsize=16384)
def _readings(text: str) -> dict[str, tuple[int, int, int]]:
    """(year or 0, month, day) for each order in which a date can be read. The order `sure` leaves no doubt."""
    first = re.sub(rf"^({_DATE}) - {_DATE}$", r"\1", text)
    tokens = re.findall(r"[0-9]+|[^0-9 ]+", words(first)) if len(text) < 80 else []
    digits = [token for token in tokens if token.isascii() and token.isdigit()]
    names = [token for token in tokens if token not in digits]
    months = [month for name in names if (month := month_number(name))]
    if not all(_FILLER.fullmatch(name) or month_number(name) for name in names):
        return {}
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    sizes, n = "".join(str(min(len(d), 9)) for d in digits), [int(d) for d in digits]
    if months and re.fullmatch("[12][24]?|4[12]", sizes):
        year, day = n if sizes[0] == "4" else (_year(digits[1]) if n[1:] else 0, n[0])
        found = {"sure": (year, months[-1], day)}
    elif re.fullmatch("4[12][12]", sizes):
        found = {"sure": (n[0], n[1], n[2])}
    elif re.fullmatch("[12][12][24]?", sizes):
        year = _year(digits[2]) if n[2:] else 0
        found = {"day": (year, n[1], n[0]), "month": (year, n[0], n[1])}
        if sizes == "222":
            found["year"] = (_year(digits[0]), n[1], n[2])
    else:
        return {}
    return {order: date for order, date in found.items() if midnight(date[0] or 2000, *date[1:]) is not None}


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 70 else 1900)


def midnight(year: int, month: int, day: int) -> float | None:
    """The start of a date; None if there is no such date in the years 1900 to 2199."""
    try:
        return float((dt.date(year, month, day) - dt.date(1970, 1, 1)).days * DAY) if 1900 <= year < 2200 else None
    except (ValueError, OverflowError):
        return None


@lru_cache(maxsize=16384)
def stamp_type(text: str) -> str | None:
    """`date` for a cell with a date, `clock` for one with only a time of day, else None."""
    if len(text) > 100:
        return None
    for pattern, spelling in _RESPELLINGS:
        text = re.sub(pattern, spelling, text)
    if not (match := re.match(_STAMP, text)):
        return "date" if _readings(text) else None
    rest = _ending(re.sub(_RANGE_OR_OFFSET, "", re.sub(_RANGE, "", match["after"])))[3]
    date = f"{match['before']} {rest}".strip()
    return "clock" if not date else "date" if _readings(date) else None


def offset_seconds(sign: str | None, hours: str | None, minutes: str | None) -> float:
    """An offset from UTC, from the parts of its text. Any may be missing."""
    return (-1.0 if sign == "-" else 1.0) * (int(hours or 0) * 3600 + int(minutes or 0) * 60)


def _ending(text: str) -> tuple[str | None, float, bool, str]:
    """What follows the clock: a or p, the offset, whether only a zone's letters give it, and the rest."""
    match = _ENDING.match(text[:100].lower())
    assert match  # every part is optional
    offset = _ZONES.get(match["zone"], np.nan) * 3600.0
    if match["sign"]:
        offset = offset_seconds(match["sign"], match["h"], match["m"])
    return match["half"], offset, not match["sign"] and offset != 0, match["rest"].strip()


def read_stamps(cells: pd.Series, options: ReadOptions, notes: Notes) -> Stamps:
    """The dates and clocks in a column of text."""
    respellings, before, after = _respellings_for(cells), [], []
    hour, clock = np.empty(len(cells), np.int8), np.empty(len(cells))
    for rows in blocks(len(cells)):
        block = cells.iloc[rows]
        for pattern, spelling in respellings:
            block = block.str.replace(pattern, spelling, regex=True)
        own_dates, rests = _cut_at_clock(block)
        hour[rows], clock[rows], own_endings = _read_clocks(rests)
        before.append(own_dates)
        after.append(own_endings)
    (date_of_row, dates), (ending_of_row, endings) = _merged(before), _merged(after)

    ranges = bool(endings.iloc[ending_of_row[spread(len(cells), 300)]].str.contains(_RANGE).mean() > 0.5)
    if ranges:
        endings = endings.str.replace(_RANGE, "", regex=True)
    tight = [text for text in endings.unique()[:200] if re.search(_RANGE_OR_OFFSET, text[:100])]
    if len(tight) > 3 or (tight and (dates == "").all()):  # an offset takes two values in a year
        endings, ranges = endings.str.replace(_RANGE_OR_OFFSET, "", regex=True), True
    codes, uniques = pd.factorize(endings)
    ending_of_row = codes.astype(np.int32)[ending_of_row]
    half, offsets, lettered, rest = (np.array(part) for part in zip(*map(_ending, uniques), strict=True))
    if half.astype(bool).any():
        shift = np.int8(12) * (half == "p")[ending_of_row] - np.int8(12) * (hour == 12)
        clock += 3600.0 * (shift * (half.astype(bool)[ending_of_row] & (hour <= 12)))
    if any(rest):  # the date, or a part of it, follows the clock
        date_of_row, pairs = pd.factorize(date_of_row.astype(np.int64) * len(rest) + ending_of_row)
        dates = dates.iloc[pairs // len(rest)] + " " + rest[pairs % len(rest)]
    day, invalid = _days(dates, options, notes)[date_of_row], clock > DAY
    day[invalid], clock[invalid] = np.nan, np.nan
    known = ~np.isnan(offsets)
    # Letters that never change, such as CET in July, name a region rather than an offset.
    useful = known.any() and not (lettered[known].all() and len(set(offsets[known])) == 1)
    return Stamps(day, clock, offsets[ending_of_row] if useful else None, ranges)


def _respellings_for(cells: pd.Series) -> list[tuple[str, str]]:
    """The patterns and replacements that give a column's clocks the form 13:30, judged from a sample."""
    sample, needed = cells.iloc[spread(len(cells), 300)].tolist(), []
    hours = [match for cell in sample if (match := re.match(_HOURS, cell[:100]))]
    spans = bool(hours) and np.mean([(int(match[3]) - int(match[2])) % 24 == 1 for match in hours]) > 0.9
    for pattern, spelling in [*[(_HOURS, r"\1 \2:00 - \3:00")] * int(spans), *_RESPELLINGS]:  # 13-14 is then no 13:14
        if any(re.search(pattern, cell[:100]) for cell in sample):
            needed.append((pattern, spelling))
            sample = [re.sub(pattern, spelling, cell[:100]) for cell in sample]
    return needed


def _cut_at_clock(cells: pd.Series) -> tuple[pa.DictionaryArray, pa.DictionaryArray]:
    """What stands before each cell's clock, and the rest of the cell, which is empty if there is no clock.

    Arrow cannot cut each text at a place of its own. But it stores texts end to end, so more offsets do the same.
    """
    texts = pa.chunked_array(pa.array(cells, pa.large_string())).combine_chunks()
    _, offsets, characters = texts.buffers()
    starts = np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts) + 1]
    place = pc.find_substring_regex(texts, _CLOCK_START).to_numpy()
    uncut = (place < 0) | np.asarray(pc.match_substring(texts, "\n"))  # a stamp has one line
    cuts = np.repeat(starts, 2)[1:]
    cuts[1::2] = np.where(uncut, starts[1:], starts[:-1] + place)
    halves = pa.LargeStringArray.from_buffers(2 * len(texts), pa.py_buffer(cuts), characters)
    first, second = (halves.take(np.arange(side, len(halves), 2)).dictionary_encode() for side in (0, 1))
    return first, second


def _read_clocks(texts: pa.DictionaryArray) -> tuple[Array, Array, pa.DictionaryArray]:
    """The hour of each text, its seconds after midnight (infinite if impossible), and what follows its clock."""
    parts, codes = pc.extract_regex(texts.dictionary, f"^{_CLOCK}"), texts.indices.to_numpy()
    hour, minute, second = (_number(pc.struct_field(parts, name)) for name in "hms")
    clock = np.where((minute > 59) | (second > 60), np.inf, hour * 3600 + minute * 60 + second)
    endings = pc.struct_field(parts, "after").fill_null("").dictionary_encode()
    return np.nan_to_num(hour).astype(np.int8)[codes], clock[codes], endings.take(codes)


def _merged(parts: list[pa.DictionaryArray]) -> tuple[Array, pd.Series]:
    """Each row's place among the distinct texts of all blocks, and those texts in the order of the file."""
    whole = pa.concat_arrays(parts)
    return whole.indices.to_numpy(), pd.Series(whole.dictionary, dtype="str")


def _number(texts: pa.Array) -> Array:
    texts = pc.replace_substring(pc.if_else(pc.equal(texts, ""), "0", texts), ",", ".")
    return np.array(pc.cast(texts, pa.float64()), float)


def _days(texts: pd.Series, options: ReadOptions, notes: Notes) -> Array:
    codes, uniques = pd.factorize(texts)
    readings = [_readings(text.strip()) for text in uniques]
    open_ = [(text.strip(), r) for text, r in zip(uniques, readings, strict=True) if r and "sure" not in r]
    order = _order(open_, options, notes) if open_ else "sure"
    dates = np.array([r.get("sure") or r.get(order) or (0, 0, 0) for r in readings])
    return from_parts(dates, options, notes)[codes]


def from_parts(dates: Array, options: ReadOptions, notes: Notes) -> Array:
    """Midnights of rows of (year, month, day), in file order. If no row has a year (0), one is chosen."""
    years, months, days = dates.T
    if not years.any() and months.any():
        valid = months > 0
        years = np.zeros(len(dates), int)
        years[valid] = np.cumsum(np.diff(months[valid], prepend=0) < -6)
        leap = (months == 2) & (days == 29)
        first = start_of(options).year if options.start or not leap.any() else 2024 - years[leap][0]
        years += first
        if not options.start:
            notes.append(f"The stamps have no year: {first} is used. {option('start')} sets another.")
    return np.array(
        [midnight(*date) for date in zip(years.tolist(), months.tolist(), days.tolist(), strict=True)], float
    )


def start_of(options: ReadOptions) -> pd.Timestamp:
    """When a file without dates begins."""
    try:
        start = pd.Timestamp(dt.datetime.fromisoformat(options.start or "2023-01-01"))
    except ValueError:
        start = None
    if start is None or not 1900 <= start.year < 2200:
        raise InputError(f"{option('start')} must look like 2024-01-31 or 2024-01-31 06:00, not {options.start!r}")
    return start


def _order(dates: list[tuple[str, dict[str, tuple[int, int, int]]]], options: ReadOptions, notes: Notes) -> str:
    """Whether the day, the month or the year comes first."""
    fits = {order: [r[order] for _, r in dates if order in r] for order in ("day", "month", "year")}
    most = max(map(len, fits.values()))
    example = quoted([dates[0][0]])
    if options.day_first is not None:
        order = "day" if options.day_first else "month"
        if len(fits[order]) < most:
            misfit = next(text for text, r in dates if order not in r)
            raise InputError(f"the date {quoted([misfit])} cannot have its {order} first: check {option('day_first')}")
        return order
    only = [next((text for text, r in dates if list(r) == [order]), None) for order in ("day", "month")]
    if all(only):
        raise InputError(f"the dates mix day first and month first, as in {quoted(map(str, only))}")

    def span(order: str) -> float:
        return float(np.ptp([midnight(year or 2000, month, day) or 0 for year, month, day in fits[order]]))

    possible = [order for order in fits if len(fits[order]) == most]
    order = min(possible, key=span)
    settle = option("day_first", "--day-first or --month-first")
    if len(possible) == 1:
        notes.append(f"Dates such as {example} have the {order} first: no other order fits them all.")
    elif sum(span(other) == span(order) for other in possible) == 1:
        text = f"Dates such as {example} are read with the {order} first, which keeps the days together."
        notes.append(Check(f"{text} {settle} settles it."))
    else:
        text = f"Dates such as {example} are ambiguous: day or month first? For now, the {order} is first."
        question = Question("dates", text, ("day", "month"), ("--day-first", "--month-first"))
        notes += [f"{text} {settle} settles it.", question]
    return order
