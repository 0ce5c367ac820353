"""What the reader returns."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from marl_grid.core.base import InputError, unknown
from marl_grid.meters.notes import Question
from marl_grid.meters.options import option
from marl_grid.meters.sheet import words
from marl_grid.meters.units import FLOW
from marl_grid.meters.vocabulary import NOT_POWER

Kind = Literal["power", "price", "temperature", "other"]
_PLAIN_UNITS = rf"plain|{FLOW}|mph|kn|knots|%|m/s|km/h|°|deg.*|h?pa|m?bar|mm|ppm|.*(m.?-?2|sqm|/ ?kwp)"


@dataclass(frozen=True)
class SeriesInfo:
    """One column of a table."""

    name: str
    kind: Kind
    """`power` is held as mean kW, `price` as currency per kWh, `temperature` as deg C, `other` as in the file."""
    unit: str | None
    """The unit as found or given; None when the file names none."""
    energy_kwh: float | None
    """The energy with gaps filled (of a running total: all that it rose); None unless the kind is `power`."""
    missing_steps: int
    """Steps for which the file has no value, filled or not."""
    filled_steps: int = 0
    """Those of the missing steps that were filled."""
    running_total: bool = False
    """Whether the file holds meter readings, whose differences give the power."""
    labels: tuple[str, ...] = ()
    """What else the file says of it, in other header rows or in columns of text."""
    stacked: bool = False
    """Whether it is one of several series that only the order of their rows tells apart."""
    alias: str | None = None
    """Another name by which scenarios may know it."""


@dataclass(frozen=True, eq=False)
class Table:
    """Series on one regular clock, and what was assumed to get there."""

    frame: pd.DataFrame
    """Floats, indexed by the start of each interval (with a time zone where it is known). Long gaps are NaN."""
    step_minutes: float
    series: tuple[SeriesInfo, ...]
    assumptions: tuple[str, ...]
    left_out_days: tuple[dt.date, ...]
    """Local days on which a power series (without any: a price, or else any series) has a gap too long to fill."""
    questions: tuple[Question, ...] = ()
    """What the file leaves open. The table holds the reading that each question describes."""
    zone_stated: bool = False
    """Whether the file itself gives its zone or its offsets from UTC."""
    weather: bool = False

    @property
    def zone(self) -> str | None:
        """The name of its time zone, if its stamps have one."""
        return None if (zone := pd.DatetimeIndex(self.frame.index).tz) is None else str(zone)

    def info(self, name: str) -> SeriesInfo:
        """What is known of a column."""
        for series in self.series:
            if name in (series.name, series.alias):
                return series
        raise unknown("column", name, (series.name for series in self.series))

    def column(self, name: str, *, need_unit: bool = True) -> pd.Series:
        """A column in kW, currency per kWh or deg C, or a plain one such as a wind speed.

        A column that could be a power in an unknown or unsuitable unit is refused, unless `need_unit` is false.
        """
        info = self.info(name)
        plain = re.fullmatch(_PLAIN_UNITS, info.unit.lower()) if info.unit else NOT_POWER.search(words(name))
        if need_unit and info.kind == "other" and not plain:
            found = (
                f"is in {info.unit}, which is no power, energy, price or temperature" if info.unit else "has no unit"
            )
            raise InputError(f"column {name!r} {found}. Give its unit with {option('units', f'--unit {name}=kW')}.")
        return self.frame[info.name]

    def combine(self, weights: Mapping[str, float]) -> pd.Series:
        """The weighted sum of columns, such as a role of `find_roles`; zero for no columns."""
        total = pd.Series(0.0, index=self.frame.index)
        for name, weight in weights.items():
            total += weight * self.column(name)
        return total
