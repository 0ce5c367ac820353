"""One outside input of a scenario, and where its values come from."""

from __future__ import annotations

import functools
import logging
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, field_validator, model_validator

from marl_grid.core.base import Array, InputError, Spec
from marl_grid.core.text import printable
from marl_grid.core.times import Hours, to_hours
from marl_grid.meters import ReadOptions
from marl_grid.profiles import bundled, datasets, units
from marl_grid.profiles.files import Files, joined_table
from marl_grid.profiles.synthetic import LoadModel, PvModel
from marl_grid.profiles.usual import Usual

_log = logging.getLogger("marl_grid.profiles")


class Synthetic(Spec):
    """The generator of a series' synthetic days. Give either `pv` or `load`."""

    pv: PvModel | Literal["fit"] | None = None
    """The parameters of a generator of PV output, or the word `fit` to fit them to the series' training days."""
    load: LoadModel | Literal["fit"] | None = None
    """The parameters of a generator of consumption, or the word `fit` to fit them to the series' training days."""

    @model_validator(mode="after")
    def _one(self) -> Self:
        if (self.pv is None) == (self.load is None):
            raise InputError("give either pv or load")
        return self


class Spread(Spec):
    """Random differences between the units of a component with a `count` that read the same series.

    Each unit also draws its own column, if the series has `one_of` or `each`.
    """

    days: int = Field(0, ge=0)
    """Each unit reads the series up to this many whole days earlier or later, within the split."""
    steps: int = Field(0, ge=0)
    """Each unit's values are also shifted by up to this many steps either way, so that its daily peaks move."""
    size: float = Field(0, ge=0, lt=1)
    """Each unit's values are multiplied by its own random factor, between 1 - `size` and 1 + `size`."""
    common_size: float = Field(0, ge=0, lt=1)
    """The values of all units are also multiplied by one random factor for each episode, between 1 - `common_size` and
    1 + `common_size`."""

    @property
    def most(self) -> float:
        """The largest factor."""
        return (1 + self.size) * (1 + self.common_size)


class UnitColumn(Spec):
    """The file and the column that hold the values of one unit of a component with a `count`."""

    file: Files | None = None
    """The unit's own file, if it differs from the series' `file`. It is read with the series' `read` options."""
    column: str
    """The column that holds the unit's values."""


class SeriesSpec(Spec):
    """A time series, such as a load profile, a price or a temperature.

    Give one of `file`, `dataset`, `values`, `daily` and `usual` as its source. A series needs none of them if it has
    `synthetic`, or an `each` whose entries name their own files.
    """

    file: Files | None = None
    """A meter export or a weather file, relative to the scenario file. A list of files, or a pattern such as
    `meter/*.csv`, is joined in time."""
    read: ReadOptions = ReadOptions()
    """Options that settle how the file is read."""
    dataset: Literal["bundled", "aew", "citylearn2022", "deer", "gym4real"] | None = None
    """The data set to read: the profiles that come with marl-grid (`bundled`), or a public data set."""
    column: str | dict[str, float] | None = None
    """The column to read from the file or data set. A mapping of columns to weights gives their weighted sum."""
    one_of: list[str] | None = Field(None, min_length=1)
    """A list of columns, of which each episode draws one. Evaluation goes through all of them."""
    each: list[str | UnitColumn] | None = Field(None, min_length=1, max_length=10_000)
    """Separate data for each unit of a component with a `count`. Each entry is a column, or a file and its column."""
    usual: Usual | None = None
    """Makes this series the recent average of another series by time of day, which agents can observe as a forecast."""
    values: list[float] | None = Field(None, min_length=1)
    """A list with one value for each step. It starts on the first day of the splits, and repeats as needed."""
    daily: dict[Hours, float] | None = Field(None, min_length=1)
    """A daily schedule, such as `{06:00: 0.3, 22:00: 0.2}`. Each value holds from its time of day until the next."""
    weekend: dict[Hours, float] | None = Field(None, min_length=1)
    """The schedule that replaces `daily` on Saturdays and Sundays."""
    synthetic: Synthetic | None = None
    """The generator that supplies the series in a split's synthetic episodes. Its values are in kW, and `scale` does
    not apply to them."""
    unit: str | None = Field(None, min_length=1, max_length=40)
    """The unit of the values, such as `m/s`, `degC` or `l/h`. A component that needs another unit refuses the series. A
    file's column in another unit of the same quantity is converted before `scale` applies."""
    scale: float = 1
    """The factor by which the values are multiplied."""
    offset: float = 0
    """The amount that is added to the values after `scale`."""
    at_least: float | None = None
    """A lower limit for the values. Smaller values are raised to it."""
    round_to: float | None = Field(None, gt=0)
    """The values are rounded to multiples of this number."""
    repeat: bool = False
    """If true, a date that the data do not cover takes the values of the same date in another year."""
    known_ahead: bool = False
    """If true, the values are published in advance, as day-ahead prices are. Reading them early then does not count as
    foresight."""
    spread: Spread | None = None
    """Random differences between the values that the units of a component with a `count` get."""

    @field_validator("daily", "weekend", mode="before")
    @classmethod
    def _each_time_once(cls, table: Any) -> Any:
        seen: dict[Any, Any] = {}
        for key in table if isinstance(table, dict) else ():
            if isinstance(hours := to_hours(key), int | float) and seen.setdefault(round(hours, 9), key) != key:
                raise InputError(f"{seen[round(hours, 9)]} and {key} are the same time of day")
        return table

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        sources = [key for key in ("file", "dataset", "values", "daily", "usual") if getattr(self, key) is not None]
        if len(sources) > 1 or not (sources or self.synthetic or self.each):
            raise InputError(f"give one of file, dataset, values, daily, usual and synthetic, not {sources or 'none'}")
        if self.each:
            self._check_each()
        elif self.dated and (self.column is None) == (self.one_of is None):
            raise InputError("give either column or one_of, or each")
        for key in ("spread", "synthetic", "known_ahead") if self.usual else ():
            if getattr(self, key):
                raise InputError(f"{key} does not go with usual: the series follows the one that it is made from")
        if not self.dated and (self.column or self.one_of):
            raise InputError("column and one_of need a file or a dataset")
        if self.weekend and not self.daily:
            raise InputError("weekend needs daily")
        if max([*(self.daily or [0]), *(self.weekend or [0])]) >= 24:
            raise InputError("a time of day must be before 24:00")
        if self.synthetic and "fit" in (self.synthetic.pv, self.synthetic.load) and not self.dated:
            raise InputError("synthetic: fit needs a file or a dataset to fit to")
        return self

    def _check_each(self) -> None:
        for key in ("column", "one_of", "values", "daily", "usual", "synthetic"):
            if getattr(self, key) is not None:
                raise InputError(f"each does not go with {key}")
        for number, (source, _) in enumerate(self.columns):
            if source is None:
                raise InputError(f"each.{number} needs a file: its own, or a file or a dataset of the series")

    @property
    def columns(self) -> list[tuple[Files | str | None, str]]:
        """The file or data set and the column of each entry of `each` or `one_of`."""
        own = self.file or self.dataset
        entries = self.each or self.one_of or []
        return [(own, entry) if isinstance(entry, str) else (entry.file or own, entry.column) for entry in entries]

    @property
    def dated(self) -> bool:
        """Whether the values come with their own time stamps."""
        return self.file is not None or self.dataset is not None or self.each is not None

    @property
    def generated(self) -> bool:
        """Whether synthetic days are all there is."""
        return not (self.dated or self.values or self.daily or self.usual)

    @property
    def foreseeable(self) -> bool:
        """Whether any controller may know the future values."""
        return self.known_ahead or self.daily is not None

    def load(self, step_minutes: float) -> pd.DataFrame:
        """The dated values at a step, not yet scaled: one column for each entry of `one_of` or `each`.

        The frame's `attrs["unit"]` is the unit that its sources agree on, or None.
        """
        weights = {self.column: 1.0} if isinstance(self.column, str) else self.column or {}
        entries = self.columns or [(self.file or self.dataset, name) for name in weights]
        columns, named = zip(*(self._column(*entry) for entry in entries), strict=True)
        if self.columns and len({pd.DatetimeIndex(column.index).tz is None for column in columns}) > 1:
            raise InputError("only some files of each have a time zone. Set read.timezone")
        found = {units.canonical(unit): unit for unit in named if unit}
        if len(found) > 1 and all(abs(weight) == 1 for weight in weights.values()):
            raise InputError(f"its columns are in different units: {', '.join(found.values())}")
        unit = next(iter(found.values())) if len(found) == 1 else None
        if weights:
            parts = (column * weight for column, weight in zip(columns, weights.values(), strict=True))
            columns = (functools.reduce(pd.Series.add, parts),)
        at_step = [units.resampled(column, unit, step_minutes) for column in columns]
        frame = pd.concat(at_step, axis=1, ignore_index=True, sort=True)
        frame.attrs["unit"] = unit
        return frame

    @property
    def rescaled(self) -> bool:
        """Whether a factor or an offset may have turned the unit of its source into another."""
        weights = self.column.values() if isinstance(self.column, dict) else ()
        return bool(self.offset) or any(abs(factor) != 1 for factor in (self.scale, *weights))

    def by_clock(self, local: pd.DatetimeIndex, step_minutes: float) -> Array:
        """The `daily` values. A step in which the value changes gets its mean."""
        hours = np.asarray((local - local.normalize()) / pd.Timedelta(hours=1))
        weekday, weekend = (
            _mean_of_day(day or {}, hours, step_minutes / 60) for day in (self.daily, self.weekend or self.daily)
        )
        return np.where(local.day_of_week >= 5, weekend, weekday)

    def adjust(self, values: Array) -> Array:
        """Scale, shift, floor and round."""
        values = values * self.scale + self.offset
        if self.at_least is not None:
            values = np.maximum(values, self.at_least)
        return values if self.round_to is None else np.round(values / self.round_to) * self.round_to

    def _column(self, source: Files | str | None, name: str) -> tuple[pd.Series[Any], str | None]:
        """A column and its unit, which is the series' own if it states one."""
        if source == "bundled":
            column, unit = bundled.bundled(name), bundled.unit(name)
        elif isinstance(source, str) and source != "aew":
            column, unit = datasets.dataset_series(source, name), datasets.unit(source, name)
        else:
            files = source if isinstance(source, Path | tuple) else datasets.dataset_file("aew", "B.csv")
            column, unit = self._read(files, name)
        if not (self.unit and unit):
            return column, self.unit or unit
        if (changed := units.converted(column, unit, self.unit)) is not None:
            return changed, self.unit
        if not self.rescaled:
            raise InputError(
                f"column {name!r} is read in {unit}, which cannot be converted to its unit, {self.unit}. "
                "Correct its unit or read.units, or convert it with scale and offset"
            )
        return column, unit

    def _read(self, files: Files, name: str) -> tuple[pd.Series[Any], str | None]:
        title, table = joined_table(files, self.read)
        for question in table.questions:
            if question.about != "timezone":
                _log.warning("%s: %s In a scenario, these options go under `read`.", title, printable(str(question)))
        if missing := table.info(name).missing_steps:
            message = "%s, column %r: %d steps have no value. Short gaps are filled, and days with long ones left out."
            _log.warning(message, title, name, missing)
        try:
            return table.column(name, need_unit=not self.unit), units.unit_of_column(table.info(name))
        except InputError:
            unit = table.info(name).unit
            found = f"is in {unit}, which is no power, energy, price or temperature" if unit else "has no unit"
            example = f"`unit: {unit}`" if unit else "`unit: degC` for a temperature or `unit: kW` for a power"
            raise InputError(
                f"column {name!r} {found}. To take its numbers as they are, give the series a `unit`, as in {example}. "
                f"To convert them, give it `read: {{units: {{{name!r}: UNIT}}}}`, with a unit such as degF or kWh."
            ) from None


def _mean_of_day(changes: dict[float, float], hours: Array, step_hours: float) -> Array:
    times = sorted(changes)
    edges = np.array([0.0, *times, 24.0])
    levels = np.array([changes[time] for time in (times[-1], *times)])
    area = np.concatenate([[0.0], np.cumsum(levels * np.diff(edges))])
    return np.round((np.interp(hours + step_hours, edges, area) - np.interp(hours, edges, area)) / step_hours, 10)
