"""What the reader returns."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from marl_grid.core.base import InputError, unknown
from marl_grid.meters.options import option

Kind = Literal["power", "price", "temperature", "other"]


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

    def info(self, name: str) -> SeriesInfo:
        """What is known of a column."""
        for series in self.series:
            if series.name == name:
                return series
        raise unknown("column", name, (series.name for series in self.series))

    def column(self, name: str, *, need_unit: bool = True) -> pd.Series:
        """A column in kW, currency per kWh or deg C. With `need_unit=False`, also one of the kind `other`."""
        info = self.info(name)
        if need_unit and info.kind == "other":
            found = (
                f"is in {info.unit}, which is no power, energy, price or temperature" if info.unit else "has no unit"
            )
            raise InputError(f"column {name!r} {found}. Give its unit with {option('units', f'--unit {name}=kW')}.")
        return self.frame[name]

    def combine(self, weights: Mapping[str, float]) -> pd.Series:
        """The weighted sum of columns, such as a role of `find_roles`; zero for no columns."""
        total = pd.Series(0.0, index=self.frame.index)
        for name, weight in weights.items():
            total += weight * self.column(name)
        return total
