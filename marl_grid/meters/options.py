"""The options that settle what a file leaves open."""

from __future__ import annotations

import datetime as dt
from typing import Any, Literal

from pydantic import Field, field_validator

from marl_grid.core.base import Spec


class ReadOptions(Spec):
    """How to read a file. An option that is left out is inferred from the file, and what was inferred is reported."""

    sheet: str | None = None
    """The sheet of a workbook, the variable of a MATLAB file, or the file in a zip archive. By default, it is the one
    with the most data."""
    encoding: str | None = None
    """The encoding of a text file, such as `cp1250`."""
    separator: str | None = Field(None, min_length=1, max_length=1)
    """The character between the cells of a text file."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. The other of the two marks is then taken to separate thousands."""
    time_column: str | None = None
    """The column that holds the timestamps, or their dates if the times have their own column."""
    day_first: bool | None = None
    """Whether 01/02/2024 is 1 February (true) or 2 January (false)."""
    timezone: str | None = None
    """The site's time zone, such as `Europe/Vienna`. Timestamps with a UTC offset are converted to it, and those
    without one are taken to be in it."""
    stamps: Literal["start", "end"] | None = None
    """Whether a timestamp marks the start or the end of its interval."""
    units: dict[str, str] = Field(default_factory=dict)
    """The unit of each column, such as `W`, `kWh`, `kWh total` (a running total), `kWh interval`, `EUR/MWh`, `K` or
    `plain`. The key `*` stands for every column that names no unit."""
    step_minutes: float | None = Field(None, ge=1 / 60, le=44640)
    """The minutes between rows, for a file with no timestamps or with irregular ones."""
    start: str | None = None
    """The time at which a file without timestamps begins, such as `2024-01-01`. It also gives the year to timestamps
    that have none."""
    max_gap_minutes: float = Field(120, ge=0)
    """The longest gap in the data that is filled, in minutes. A day with a longer gap is left out."""
    repeats: Literal["first", "last", "mean", "sum"] | None = None
    """Which value is used where several rows have the same timestamp but different values."""
    spikes: Literal["keep", "drop"] | None = None
    """Whether single values far outside all others are kept as real, or dropped as missing."""
    join: list[str] = Field(default_factory=list)
    """Further files of the same meter, with the same columns. Each path is relative to the first file's folder."""
    pv_kwp: float | None = Field(None, gt=0, lt=1e9)
    """The size in kWp of a PV array whose power is computed from a weather file, as the column `PV (kW)`."""
    tilt: float | None = Field(None, ge=0, le=90)
    """The angle of the `pv_kwp` array from the horizontal, in degrees. The default is 30."""
    azimuth: float | None = Field(None, ge=0, le=360)
    """The direction that the `pv_kwp` array faces, in degrees east of north. By default, it faces the equator."""

    @field_validator("start", "sheet", "time_column", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        """YAML turns an unquoted 2024-01-01 into a date, and 2024 into a number."""
        return str(value) if isinstance(value, dt.date | int) else value

    @field_validator("units", mode="before")
    @classmethod
    def _keys_as_text(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"*": value}
        return {str(key): unit for key, unit in value.items()} if isinstance(value, dict) else value


def option(name: str, flag: str | None = None) -> str:
    """How a message names an option, for both the command line and a scenario file."""
    return f"{flag or '--' + name.replace('_', '-')} (read option `{name}`)"
