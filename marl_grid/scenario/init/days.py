"""The days on which all of a site's series are complete, and their splits."""

from __future__ import annotations

import datetime as dt
import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from logging import getLogger
from pathlib import Path

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError
from marl_grid.profiles.series import SeriesSpec
from marl_grid.profiles.splits import MAX_DAYS, SPLITS, Splits
from marl_grid.profiles.timeline import NoCompleteDay, Periods, Timeline

_DAY = dt.timedelta(days=1)
_FEWEST_DAYS = 3
_DAYS_OF_A_MONTH = 20
"""A month with fewer complete days than this is only trained on."""


def complete_days(series: Mapping[str, SeriesSpec], step_minutes: int) -> pd.DataFrame:
    """The series as the simulator will see them, by local time, on the days without gaps."""
    spans = {}
    for spec in series.values():
        if isinstance(spec.file, Path) and not spec.repeat:
            index = spec.load(step_minutes).index
            spans[spec.file] = index[0].date(), index[-1].date()
    first, last = max(span[0] for span in spans.values()), min(span[1] for span in spans.values())
    values, cause = pd.DataFrame(index=pd.DatetimeIndex([])), ""
    if first <= last:
        periods = {"periods": [(max(first, last - MAX_DAYS * _DAY), last)]}
        splits = Splits.model_validate(dict.fromkeys(SPLITS, periods) | {"in_sample": True})
        with suppress(NoCompleteDay):
            line = Timeline(series, splits, "train", step_minutes, None)
            values = pd.DataFrame({name: table[0] for name, table in line.tables.items()})
            values = values.drop(line.run_end).set_axis(line.stamps.delete(line.run_end))
    if (days := len(dates_of(values))) < _FEWEST_DAYS:
        if (last - first).days > _FEWEST_DAYS:
            cause = ". The other days have gaps: --max-gap-minutes fills longer ones"
        covered = "; ".join(f"{file.name} covers {span[0]} to {span[1]}" for file, span in spans.items())
        raise InputError(
            f"training, validation and test need {_FEWEST_DAYS} complete days, and there are {days}: {covered}{cause}"
        )
    return values


def dates_of(values: pd.DataFrame) -> list[dt.date]:
    """The days of the rows, in order."""
    return list(pd.DatetimeIndex(values.index).normalize().unique().date)


def within(values: pd.DataFrame, periods: Periods) -> Array:
    """A mask of the rows in some periods."""
    dates = pd.DatetimeIndex(values.index).normalize()
    return np.any([(dates >= pd.Timestamp(first)) & (dates <= pd.Timestamp(last)) for first, last in periods], axis=0)


def split(days: Sequence[dt.date]) -> dict[str, Periods]:
    """Within the last year every fourth month is for the test, and the month before it for validation.

    So each split meets each season, and a test episode is a whole bill. With under four months, the splits follow
    one another and take 60, 20 and 20% of the days.
    """
    months = [list(own) for _, own in itertools.groupby(days, lambda day: (day.year, day.month))]
    months = [month for month in months if len(month) >= _DAYS_OF_A_MONTH][::-1][:12]
    if len(months) >= 4:
        tests = range(0, len(months) - 2, 4)
        held = {"test": [months[at] for at in tests], "validation": [months[at + 1] for at in tests]}
    else:
        size = max(round(len(days) / 5), 1)
        held = {"test": [list(days[-size:])], "validation": [list(days[-2 * size : -size])]}
    owner = {day: name for name, blocks in held.items() for block in blocks for day in block}
    periods: dict[str, Periods] = {name: [] for name in SPLITS}
    for name, group in itertools.groupby(days, lambda day: owner.get(day, "train")):
        own = list(group)
        periods[name].append((own[0], own[-1]))
    return periods


def episode_days(days: Sequence[dt.date], longest: int = 14) -> int:
    """The longest training episode that fits the unbroken stretches in which four fifths of the days lie."""
    kept = [day.toordinal() for day in days]
    runs = [len(list(run)) for _, run in itertools.groupby(enumerate(kept), lambda pair: pair[1] - pair[0])]
    return max(n for n in range(1, longest + 1) if sum(run for run in runs if run >= n) >= 0.8 * len(kept))


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings on gaps for the block. `init` reports gaps once, and not again for each split."""
    log = getLogger("marl_grid.profiles")
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before
