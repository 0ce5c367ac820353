"""Series that stand side by side, each with stamps of its own. A table has one clock, so these have to agree."""

from __future__ import annotations

import re
from itertools import groupby

import numpy as np

from marl_grid.core.base import Array, InputError
from marl_grid.core.text import counted
from marl_grid.meters import vocabulary
from marl_grid.meters.channels import is_identifier
from marl_grid.meters.dates import DAY
from marl_grid.meters.numerals import holds_numbers, quick_numbers
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.sheet import Column, Sheet, quoted, words
from marl_grid.meters.stamps import Times, column_type, find_times

_FARTHEST_ZONE = 14 * 3600


def check_one_clock(sheet: Sheet, times: Times, options: ReadOptions) -> None:
    """Refuse a sheet in which some series would be read on the stamps of another, unless the options ask for that."""
    if options.time_column is not None or not times.used:
        return
    main = times.used[0]
    elapsed = vocabulary.is_time_name(main.name) and column_type(main) is None and holds_numbers(main)
    stamps = [c for c in sheet.columns if _stem(c) == _stem(main) and holds_numbers(c)] if elapsed else times.used
    blocks = _blocks_of_stamps(sheet, stamps) if len(set(stamps)) > 1 else []
    for block in blocks:
        if rows := _other_numbers(block[0], main) if elapsed else _other_stamps(block, times, options):
            first, *others = (str(sheet.columns.index(each[0]) + 1) for each in blocks)
            raise InputError(
                f"its series stand side by side with stamps of their own, in columns {first} and {', '.join(others)}, "
                f"and {quoted(c.name for c in block)} differs in {counted(rows, 'row')}. Save each series with its "
                f"stamps in a file of its own. If one column has the time of all, name it with {option('time_column')}"
            )


def _blocks_of_stamps(sheet: Sheet, stamps: list[Column]) -> list[list[Column]]:
    """The groups of time columns, if they take turns with groups of series."""
    columns = [c for c in sheet.columns if c in stamps or (holds_numbers(c) and not is_identifier(c))]
    groups = [list(group) for _, group in groupby(columns, lambda column: column in stamps)]
    blocks = [group for group in groups if group[0] in stamps]
    return blocks if len(blocks) > 1 and len(groups) - len(blocks) > 1 else []


def _stem(column: Column) -> str:
    """Its name without numbers, which `t1` and `t2` share."""
    return " ".join(re.findall(r"[^\d ]+", words(column.name)))


def _other_numbers(column: Column, main: Column) -> int:
    """In how many rows an elapsed time is another than the one that is read."""
    own = quick_numbers(column.cells)
    return int((np.isfinite(own) & (own != quick_numbers(main.cells))).sum())


def _other_stamps(block: list[Column], times: Times, options: ReadOptions) -> int:
    """In how many rows a block's stamp is another than the one that is read."""
    try:
        own = find_times(Sheet(block), options, [])
    except InputError:  # such as a lone column of years
        return 0
    name, main = words(block[0].name), words(times.used[0].name)
    if bool(vocabulary.END.search(name)) != bool(vocabulary.END.search(main)):  # the other end of the same intervals
        return 0
    if _distinct_share(own.wall) < _distinct_share(times.wall) / 2:  # a billing month, or the day of the export
        return 0
    gap = own.wall - times.wall
    if own.offset is not None and times.offset is not None:
        gap = gap - np.nan_to_num(own.offset - times.offset)
    if all(column_type(column) == "clock" for column in block):  # it shares the dates of another block
        gap = (gap + DAY / 2) % DAY - DAY / 2
    steps = np.diff(np.unique(times.wall[np.isfinite(times.wall)]))
    allowed = np.median(steps) / 4 if len(steps) else 0.0
    if ("utc" in name, own.offset is None) != ("utc" in main, times.offset is None):  # the same moments in another zone
        allowed += _FARTHEST_ZONE
    return int((np.isfinite(own.wall) & ~(np.abs(gap) <= allowed)).sum())


def _distinct_share(wall: Array) -> float:
    stamps = wall[np.isfinite(wall)]
    return len(np.unique(stamps)) / max(len(stamps), 1)
