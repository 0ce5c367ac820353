"""Series that stand one below another: what tells their rows apart."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from marl_grid.core.base import Array
from marl_grid.meters import units, vocabulary
from marl_grid.meters.blocks import BLOCK_ROWS
from marl_grid.meters.dates import DAY
from marl_grid.meters.names import is_other_commodity, named_role
from marl_grid.meters.numerals import is_blank, plain_number, quick_numbers
from marl_grid.meters.sheet import Column, words
from marl_grid.meters.stamps import Times

MOST_LABELS = 500
_MOST_UNLABELLED = 6
Labels = dict[Column, tuple[Array, list[str]]]
"""Columns of a few labels, as each row's place in the list of them."""


def block_titles(numeric: list[Column], stamped: Array) -> Column | None:
    """The header over each row, where the header comes again with another direction, such as `Usage Received`."""
    rows = np.flatnonzero(~stamped[:-1] & stamped[1:])
    for column in (column for column in numeric if column.is_text and len(rows)):
        titles = column.cells.iloc[rows].map(lambda cell: None if is_blank(cell) or plain_number(cell) else cell)
        roles = {named_role(title) for title in {column.name, *titles.dropna()}}
        if len(roles - {None, "none"}) > 1 and column is numeric[0]:
            return Column("the header of each block", titles.reindex(column.cells.index).ffill().fillna(column.name))
    return None


def _instants(times: Times, stamped: Array) -> Array:
    """The time of each stamped row, in UTC if the stamps have offsets."""
    wall = times.wall[stamped]
    return wall if times.offset is None else wall - np.nan_to_num(times.offset[stamped])


def _moments(times: Times, stamped: Array) -> Array:
    """A number for each stamped row, which the rows of one instant share."""
    instants = _instants(times, stamped)
    order = np.argsort(instants, kind="stable")
    instants = instants[order]
    moment = np.empty(len(order), np.int32)
    moment[order] = np.cumsum(np.append(False, instants[1:] != instants[:-1]), dtype=np.int32)
    return moment


def _repeats(keys: Array) -> int:
    """How many entries equal an earlier one. It sorts the array in place."""
    keys.sort(kind="stable")
    return int(np.count_nonzero(keys[1:] == keys[:-1]))


def _conflicts(moment: Array, group: Array, numeric: list[Column], stamped: Array) -> Array:
    """A mask of the stamped rows whose group and stamp an earlier row has, with other values."""
    place, found = group[stamped] * len(moment) + moment, np.zeros(len(moment), bool)
    order = np.argsort(place, kind="stable")
    place = place[order]
    again = np.append(False, place[1:] == place[:-1])
    shared = again | np.append(again[1:], False)
    order, place, again = order[shared], place[shared], again[shared]
    rows = np.flatnonzero(stamped)[order]
    values = pd.DataFrame(
        {"place": place} | {f"{i}": _comparable(c.cells.iloc[rows]) for i, c in enumerate(numeric[:8])}
    )
    for first, end in pairwise([*np.unique(np.searchsorted(place, place[::BLOCK_ROWS])), len(place)]):
        found[order[first:end]] = again[first:end] & ~values.iloc[first:end].duplicated().to_numpy()
    return found


def _comparable(cells: pd.Series) -> Array:
    """Numbers that are equal where the cells say the same, since two files may spell a number differently."""
    numbers = quick_numbers(cells).copy()
    other = np.isnan(numbers)
    numbers[other] = 1e30 * (2 + pd.factorize(cells[other])[0])
    return numbers


def find_keys(labels: Labels, numeric: list[Column], times: Times, stamped: Array) -> tuple[list[Column], Array]:
    """The columns that tell series apart, and the group of each row."""
    group, keys = np.zeros(len(stamped), np.int64), list[Column]()
    varied = {c: codes for c, (codes, _) in labels.items() if np.ptp(codes[stamped])}
    if not varied:
        return keys, group
    wall, moment = times.wall[stamped], _moments(times, stamped)

    def joined(column: Column) -> Array:
        return pd.factorize(group * MOST_LABELS + varied[column])[0]

    def repeats(groups: Array) -> int:
        return _repeats(groups[stamped] * len(wall) + moment)

    def in_blocks(codes: Array) -> bool:
        """Whether each label has one block of rows, and the blocks cover the same time."""
        spans = pd.Series(wall).groupby(codes).agg(["min", "max"])
        overlap = (spans["max"] - spans["min"]).sum() > 1.5 * np.ptp(wall)
        return bool(overlap) and np.count_nonzero(np.diff(codes)) == len(spans) - 1

    def clashes(groups: Array) -> int:
        """How many rows contradict another, but for those in the small hours, which a clock change repeats."""
        by_night = (wall % DAY <= 4 * 3600) & (np.ptp(wall % DAY) > 0)
        return int((_conflicts(moment, groups, numeric, stamped) & ~by_night).sum())

    rows, left = len(wall), repeats(group)
    if left and _conflicts(moment, group, numeric, stamped).sum() <= 0.2 * left:  # exports that overlap and agree
        varied = {c: codes for c, codes in varied.items() if not vocabulary.REVISION.search(words(c.name))}
    while left > 0.05 * rows and (free := [c for c in varied if c not in keys]):
        after = {c: repeats(joined(c)) for c in free if c not in numeric or len(set(numeric) - {*keys}) > 1}
        helps = {c: c not in numeric and rows - after[c] > 1.3 * (rows - left) for c in after}
        useful = [c for c in after if helps[c] or after[c] <= 0.02 * left]
        useful = [c for c in useful if (joined(c)[stamped].max() + 1) * 2 <= rows]
        if not useful:
            break
        best = min(useful, key=lambda c: (are_units(labels[c][1]), c in numeric, after[c], len(labels[c][1])))
        group, left = joined(best), after[best]
        keys.append(best)
    for column, codes in varied.items():
        if column in numeric or column in keys or joined(column).max() == group.max():
            continue
        name = words(column.name)
        logged = not keys and (vocabulary.SERIES.search(name) or in_blocks(codes[stamped]))  # events share no stamps
        short = left and not vocabulary.REVISION.search(name) and clashes(group) > 2 and not clashes(joined(column))
        if logged or short or any(map(is_other_commodity, labels[column][1])):
            group, keys = joined(column), [*keys, column]
    return keys, group


def unlabelled(group: Array, numeric: list[Column], times: Times, stamped: Array) -> Array | None:
    """Where most stamps come a few times with different values, which of these times each row is."""
    few = max(0.2 * np.count_nonzero(stamped), 2)
    if _repeats(_instants(times, stamped)) + 1 <= few:
        return None
    moment = _moments(times, stamped)
    if _conflicts(moment, group, numeric, stamped).sum() <= few:
        return None
    place = pd.Series(group[stamped] * len(moment) + moment)
    turn, size = place.groupby(place).cumcount().to_numpy(), place.groupby(place).transform("size").to_numpy()
    usual = max(int(np.bincount(size).argmax()), 2)
    if usual > _MOST_UNLABELLED or size.max() > 2 * usual:
        return None
    interleaved = (np.diff(moment) == 0).mean() > 0.3
    found = np.zeros(len(stamped), np.int64)  # the hour that a clock change repeats has each series twice
    found[stamped] = turn % usual if interleaved else np.where(size > usual, turn // 2, turn)
    return found


def are_units(names: list[str]) -> bool:
    """Whether labels are units."""
    names = [name for name in names if not is_blank(name)]
    found = [unit for name in names if (unit := units.parse_unit(name))]
    return len(found) >= len(names) / 2 and any(len(unit.text) > 1 or unit.text == "W" for unit in found)
