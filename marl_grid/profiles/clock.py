"""The calendar that components and controllers see, and its clock changes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.core.base import Array

CLOCK = ("hour", "weekday", "weekend", "day_of_year", "day", "month", "day_sin", "day_cos", "year_sin", "year_cos")
CHANGES = ("_change_in_hours", "_change_by_hours")
"""The nearest clock change: when it comes, which is not positive if it has passed, and how far the clock jumps."""
_HOUR = pd.Timedelta(hours=1)


def clock_table(stamps: pd.DatetimeIndex) -> Array:
    """The columns of `CLOCK`, and of `CHANGES` if there are any. `day` and `month` count from the year 1970."""
    local = stamps.tz_localize(None)
    hour = np.asarray((local - local.normalize()) / _HOUR)
    day, year = 2 * np.pi * hour / 24, 2 * np.pi * (local.day_of_year - 1 + hour / 24) / 365
    counts = [local.to_numpy().astype(f"datetime64[{unit}]").astype(int) for unit in "DM"]
    columns: list[Any] = [hour, local.day_of_week, local.day_of_week >= 5, local.day_of_year, *counts]
    columns += [np.sin(day), np.cos(day), np.sin(year), np.cos(year)]
    return np.column_stack([*columns, *_changes(stamps)]).astype(float)


def _changes(stamps: pd.DatetimeIndex) -> list[Array]:
    if stamps.tz is None:
        return []
    jumps = np.diff((stamps.tz_localize(None) - stamps.tz_convert(None)) / _HOUR)
    if not len(rows := np.flatnonzero(jumps)):
        return []
    hours = np.asarray((stamps - stamps[0]) / _HOUR)
    times = hours[rows + 1]
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, hours)
    return [times[nearest] - hours, jumps[rows][nearest]]


def hours_until(hour: Array, clock: Mapping[str, Array]) -> Array:
    """The time until the local clock shows an hour, which counts from the present day's midnight.

    An hour that a clock change repeats is taken the first time, and one that it skips as the change itself.
    """
    ahead = hour - clock["hour"]
    if CHANGES[0] not in clock:
        return ahead
    change, jump = (clock[key] for key in CHANGES)
    ahead = ahead + jump * (change <= 0)
    return np.where(ahead < change, ahead, np.maximum(ahead - jump, change))
