"""The series in a sheet, whether they stand side by side or one below another, each with its unit."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError, unknown
from marl_grid.core.text import counted
from marl_grid.meters import limits, units, vocabulary
from marl_grid.meters.notes import Check, Notes, Question
from marl_grid.meters.numerals import Numbers, holds_numbers, quick_numbers, read_numbers
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.sheet import Column, Sheet, as_text, distinct, quoted, words
from marl_grid.meters.stacked import MOST_LABELS, are_units, block_titles, find_keys, unlabelled
from marl_grid.meters.stamps import Times
from marl_grid.meters.summaries import sum_rows
from marl_grid.meters.units import Quantity, Unit


@dataclass(eq=False)
class Channel:
    """One series: its rows in the sheet, and their values in its unit."""

    name: str
    rows: Array
    values: Array
    unit: Unit | None
    labels: list[str]
    spanning: list[str]
    """Header cells that may be merged over its column."""
    stacked: bool = False
    """Whether only the order of the rows tells it from other series."""
    alias: str | None = None
    """Another name by which scenarios may know it. A series that fills nearly all of a column has the column's."""

    @property
    def quantity(self) -> Quantity:
        return self.unit.quantity if self.unit else "other"


def find_channels(sheet: Sheet, times: Times, options: ReadOptions, notes: Notes) -> tuple[list[Channel], Array]:
    """The series, and for each row the number of the group of series that it belongs to."""
    stamped = np.isfinite(times.wall)
    columns = [c for c in sheet.columns if c not in times.used]
    _report_unstamped(sheet, stamped, notes)
    titles = None if stamped.all() else block_titles([c for c in columns if holds_numbers(c)], stamped)
    for column in columns:
        if not stamped.all():
            column.cells = column.cells.where(stamped, "" if column.is_text else None)
    numeric = [
        c
        for c in columns
        if holds_numbers(c) and (len(columns) == 1 or c.name in options.units or not is_identifier(c))
    ]
    numbers = dict(zip(numeric, read_numbers(numeric, options.decimal, sheet.separator, notes), strict=True))
    sums = sum_rows(times.wall, times.until, [found.values for found in numbers.values()], notes)
    times.wall[sums], stamped = np.nan, stamped & ~sums
    labels = {c: coded for c in [*filter(None, [titles]), *columns] if (coded := _coded(c, c in numeric))}
    keys, group = find_keys(labels, numeric, times, stamped)
    numeric = [c for c in numeric if c not in keys]
    if not numeric:
        raise InputError("it has no column of numbers beside its time stamps")
    if unread := [c.name for c in columns if c not in numeric and c not in keys]:
        notes.append(f"Not read as series, since they are text, identifiers or empty: {quoted(unread)}.")
    if keys:
        notes.append(f"Several series stand one below another; {quoted(c.name for c in keys)} tells them apart.")
    turns = None if options.repeats else unlabelled(group, numeric, times, stamped)
    if turns is not None:
        group = group * (turns.max() + 1) + turns
        notes.append(
            Check(
                "Stamps come several times with different values, so each time is read as a series of its own. If "
                f"the rows are one series, {option('repeats')} says what counts."
            )
        )

    texts = {c: coded for c, coded in labels.items() if c not in numeric}
    numbers = {column: numbers[column] for column in numeric}
    _add_unit_columns(numbers, texts, sheet.columns)
    _zero_where_unused(numbers, texts, notes)
    groups = _rows_of_groups(group, stamped)
    limits.check(len(groups) * len(numeric), "columns")
    channels, unsure = [], []
    for rows in groups:
        label = " ".join(texts[c][1][texts[c][0][rows[0]]] for c in keys).strip()
        constant = [names[codes[rows[0]]] for codes, names in texts.values() if np.ptp(codes[rows]) == 0]
        for column, found in numbers.items():
            values, in_cells = _one_unit(found, rows)
            if np.isnan(values).all():
                continue
            unit = own_unit(column) or in_cells or units.legend_unit(column.name, sheet.around)
            if unit is None and (len(numeric) == 1 or column is numeric[0]):
                unit = _first_unit([text for text in constant if len(text) > 1])
            name = label if label and len(numeric) == 1 else f"{label} {column.name}".strip()
            name += "" if turns is None else f" #{turns[rows[0]] + 1}"
            said = [*column.labels, *constant, *column.spanning, *[column.name] * bool(label)]
            alias = column.name if label and len(rows) > 0.9 * np.count_nonzero(stamped) else column.alias
            channels.append(Channel(name, rows, values, unit, said, column.spanning, turns is not None, alias))
            unsure.append(found.unsure)
    if not channels:
        raise InputError("it has no values")
    names = distinct(channel.name for channel in channels)
    if renamed := [name for name, channel in zip(names, channels, strict=True) if name != channel.name]:
        notes.append(f"Names that repeat are numbered: {quoted(renamed)}.")
    for name, channel in zip(names, channels, strict=True):
        channel.name = name
    _settle_units(channels, sheet, options, notes)
    for channel, cell in zip(channels, unsure, strict=True):  # meters seldom give watts to three decimals
        if cell and channel.unit and channel.unit.text.lower() in ("w", "wh"):
            text = f"In {cell} {channel.unit.text}, the mark may separate thousands. Which is the decimal mark?"
            notes.append(Question("decimal", text, (".", ","), ("--decimal .", "--decimal ,")))
            break
    return channels, group.astype(np.min_scalar_type(group.max()))


def _rows_of_groups(group: Array, stamped: Array) -> list[Array]:
    """The stamped rows of each group, in the order of the file."""
    rows = np.flatnonzero(stamped)
    if not group.any():
        return [rows]
    rows = rows[np.argsort(group[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(group[rows])) + 1)


def _report_unstamped(sheet: Sheet, stamped: Array, notes: Notes) -> None:
    rows = np.flatnonzero(~stamped)
    filled = np.array([(c.cells.iloc[rows] != "") if c.is_text else c.cells.iloc[rows].notna() for c in sheet.columns])
    rows = rows[filled.any(axis=0)]
    if len(rows):
        example = quoted([" ".join(str(c.cells.iloc[rows[0]]) for c in sheet.columns[:6]).strip()])
        if len(rows) > max(3, stamped.sum() / 2):
            raise InputError(f"{counted(len(rows), 'row')} have no time stamp that can be read, such as {example}")
        notes.append(Check(f"Left out: {counted(len(rows), 'row')} with no readable time stamp, such as {example}."))


def is_identifier(column: Column) -> bool:
    """Whether a column of numbers names a meter, describes the reading, or counts the rows."""
    if own_unit(column):
        return False
    name = words(column.name)
    if vocabulary.IDENTIFIER.search(name):
        return True
    if vocabulary.TIME.search(name) or name in ("column 1", "index", "nr", "no"):
        steps = np.diff(quick_numbers(column.cells.iloc[:200]))
        if len(steps) > 3 and (steps[0] == 1 or steps[0] % 60 == 0 < steps[0]) and (steps == steps[0]).all():
            return True
    sample = set(column.sample()) if column.is_text else set()
    return 0 < len(sample) < 10 and all(len(digits := cell.strip("=\"'")) > 8 and digits.isdigit() for cell in sample)


def _coded(column: Column, numeric: bool) -> tuple[Array, list[str]] | None:
    """A column of a few labels, as each row's place in the list of them."""
    if (numeric and own_unit(column)) or column.cells.iloc[:5000].nunique() > MOST_LABELS:
        return None
    codes, uniques = pd.factorize(column.cells, use_na_sentinel=False)
    if len(uniques) > MOST_LABELS:
        return None
    spelt = [" ".join(unicodedata.normalize("NFKC", name).split()) for name in as_text(uniques)]
    first = {name.casefold(): name for name in reversed(spelt)}  # `Import` and `import` are one label
    names = list(first.values())
    places = np.array([names.index(first[name.casefold()]) for name in spelt], np.int16)[codes]
    return None if numeric and not all(name.isdigit() or not name for name in names) else (places, names)


def _add_unit_columns(
    numbers: dict[Column, Numbers], texts: dict[Column, tuple[Array, list[str]]], columns: list[Column]
) -> None:
    """A column of units goes with the nearest column of numbers that has none, the left one first."""
    for column, (codes, names) in texts.items():
        bare = [c for c, found in numbers.items() if not found.units and not own_unit(c)]
        money = all((unit := units.parse_unit(name)) is None or unit.quantity == "other" for name in names)
        if bare and are_units(names) and (not money or units.UNIT_WORDS.search(words(column.name))):
            nearest = min(bare, key=lambda c: abs(columns.index(c) - columns.index(column) + 0.1))
            numbers[nearest].units = codes, [units.parse_unit(name) for name in names]


def _zero_where_unused(
    numbers: dict[Column, Numbers], texts: dict[Column, tuple[Array, list[str]]], notes: Notes
) -> None:
    for codes, names in texts.values():
        for code, name in enumerate(names):
            if vocabulary.NOTHING_USED.fullmatch(words(name)):
                for found in numbers.values():
                    found.values[(codes == code) & np.isnan(found.values)] = 0
                notes.append(f"Empty values marked {quoted([name])} are read as zero.")


def _one_unit(numbers: Numbers, rows: Array) -> tuple[Array, Unit | None]:
    """The values of some rows in the most common of their units. Those of another quantity are dropped."""
    values = numbers.values if len(rows) == len(numbers.values) else numbers.values[rows]
    if numbers.units is None:
        return values, None
    codes, found = numbers.units[0][rows], numbers.units[1]
    counts = np.bincount(codes, minlength=len(found)) * [unit is not None for unit in found]
    if not counts.any() or (main := found[int(counts.argmax())]) is None:
        return values, None
    alike = [unit or main for unit in found]
    factors = [u.scale / main.scale if (u.quantity, u.shift) == (main.quantity, main.shift) else np.nan for u in alike]
    return values * np.array(factors)[codes], main


def own_unit(column: Column) -> Unit | None:
    """The unit in a column's header."""
    if column.unit:
        return column.unit
    found = [units.bracketed_unit(column.name), *map(units.parse_unit, column.labels), units.named_unit(column.name)]
    # The (A) of `Energy Wh (A)` is a phase.
    ranked = sorted(filter(None, found), key=lambda unit: unit.quantity == "other" and len(unit.text) == 1)
    return ranked[0] if ranked else _first_unit(column.labels)


def _first_unit(texts: list[str]) -> Unit | None:
    return next((u for find in (units.bracketed_unit, units.named_unit) for text in texts if (u := find(text))), None)


def _settle_units(channels: list[Channel], sheet: Sheet, options: ReadOptions, notes: Notes) -> None:
    """Apply the options' units, then the one stated around the table, and say which series still have none."""
    names = [channel.name for channel in channels]
    aliases = {channel.alias: channel.name for channel in channels}
    given = {aliases.get(name, name): units.given_unit(text) for name, text in options.units.items()}
    if absent := [name for name in given if name not in ("*", *names)]:
        raise unknown("column in the units", absent[0], names)
    stated = units.stated_unit(sheet.around)
    if any(channel.quantity in ("power", "energy") for channel in channels):
        stated = None
    for channel in channels:
        shared = given.get("*") or _first_unit(channel.spanning)
        if shared and shared.quantity in ("power", "energy") and vocabulary.NOT_POWER.search(words(channel.name)):
            shared = None if len(channels) > 1 else shared
        channel.unit = given.get(channel.name) or channel.unit or shared
        if len(channels) == 1:
            channel.labels += [cell for row in sheet.around for cell in row]
    bare = [channel for channel in channels if channel.unit is None]
    settle = option("units", "--unit NAME=kW")
    if bare and stated:
        for channel in bare:
            channel.unit = stated
        text = f"The unit of {quoted(c.name for c in bare)} is taken to be {stated.text}"
        notes.append(Check(f"{text}, from the text around the table. {settle} overrides it."))
    elif bare:
        notes.append(
            f"No unit is given for {quoted(c.name for c in bare)}, so the numbers are kept as they are. If they are "
            f"power (W, kW), energy (Wh, kWh) or a price (EUR/kWh), {settle} settles it."
        )
