"""The series of one split, aligned on one clock, and the episodes that can be cut from them."""

from __future__ import annotations

import dataclasses
import datetime as dt
import logging
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from marl_grid.core import draws
from marl_grid.core.base import Array, InputError
from marl_grid.profiles.clock import CLOCK, clock_table
from marl_grid.profiles.series import SeriesSpec
from marl_grid.profiles.splits import SPLITS, Episodes, Splits
from marl_grid.profiles.synthetic import LoadModel, PvModel
from marl_grid.profiles.units import is_amount

MAX_ROWS = 12_000_000
_DAY = dt.timedelta(days=1)
_UNDATED_START = dt.date(2024, 1, 1)
_log = logging.getLogger("marl_grid.profiles")

Periods = list[tuple[dt.date, dt.date]]


class NoCompleteDay(InputError):
    """Every day of a split has a gap."""


class Timeline:
    """The usable days of a split, end to end.

    Days in which a series has a gap are left out, which cuts the periods into runs. No episode crosses the end of a
    run. Each run is followed by one extra row for the final observation, copied from a day earlier, so that nothing
    outside the split is ever read.
    """

    units: Mapping[str, str | None] = {}
    """By series, its unit where that is known. The timeline in an earlier release's checkpoint has none."""

    def __init__(
        self,
        series: Mapping[str, SeriesSpec],
        splits: Splits,
        split: str,
        step_minutes: float,
        episode_hours: float | None,
    ) -> None:
        self.name, self.split, self.series = split, getattr(splits, split), dict(series)
        self.step_minutes, self.day = step_minutes, round(1440 / step_minutes)
        self._step = pd.Timedelta(days=1) / self.day
        frames = {name: _load(name, spec, step_minutes) for name, spec in series.items() if spec.dated}
        self._note_zones(frames)
        read_in = {name: frame.attrs["unit"] for name, frame in frames.items() if not series[name].rescaled}
        self.units = {name: spec.unit or read_in.get(name) for name, spec in series.items()}
        periods = {name: getattr(splits, name).periods for name in SPLITS}
        if not periods[split]:
            periods = self._default_periods(frames)
        self._first_day = min(first for name in SPLITS for first, _ in periods[name])

        index = self._index(periods[split], frames)
        values = self._values(frames, index, periods[split])
        dates = index.tz_localize(None).normalize()
        gaps = np.zeros(len(index), dtype=bool)
        for table in values.values():
            gaps |= ~np.isfinite(table).all(axis=0)
        self.left_out: list[dt.date] = list(dates[gaps].unique().date)
        kept = np.flatnonzero(~dates.isin(dates[gaps]))
        if not len(kept):
            name = next(name for name, table in values.items() if not np.isfinite(table).all())
            raise NoCompleteDay(f"splits.{split} has no complete day: series.{name} has long gaps (NaN) in it")
        if self.left_out:
            listed = ", ".join(map(str, self.left_out[:10])) + (", ..." if len(self.left_out) > 10 else "")
            _log.warning("splits.%s: %d days with gaps are left out: %s", split, len(self.left_out), listed)

        runs = np.split(kept, np.flatnonzero((index[kept[1:]] - index[kept[:-1]]) != self._step) + 1)
        rows = np.concatenate([np.append(run, run[-min(self.day, len(run))]) for run in runs])
        sizes = np.array([len(run) for run in runs])
        self.run_end: Array = np.cumsum(sizes + 1) - 1
        self.run_start: Array = self.run_end - sizes
        self.tables: dict[str, Array] = {name: np.ascontiguousarray(table[:, rows]) for name, table in values.items()}
        """By series, (columns, rows)."""
        stamps = pd.Series(index[rows])
        stamps.iloc[self.run_end] = index[[run[-1] for run in runs]] + self._step
        self.stamps = pd.DatetimeIndex(stamps).tz_localize(None)
        """The local time at which each row starts."""
        self.clock = clock_table(pd.DatetimeIndex(stamps))

        hours = self.split.episode or episode_hours
        self.steps = min(round(hours * 60 / step_minutes), sizes.max()) if hours else int(sizes.max())
        """The length of a full episode."""
        self._starts = np.concatenate(
            [np.arange(a, b - self.steps + 1) for a, b in zip(self.run_start, self.run_end, strict=True)]
        )
        if self.split.start == "midnight":
            self._starts = self._starts[self.clock[self._starts, 0] == self.clock[0, 0]]
        self.variants = max(
            (len(spec.one_of) for spec in series.values() if spec.one_of and not spec.spread), default=1
        )
        self.models = {
            name: self._model(name, frames, periods["train"])
            for name, spec in series.items()
            if spec.synthetic and (spec.generated or self.split.synthetic)
        }

    def origin(self, name: str) -> SeriesSpec:
        """A series' settings, or for usual values those of the series that they are made from."""
        spec = self.series[name]
        return self.series[spec.usual.of] if spec.usual else spec

    def episodes(self, seed: int = 0) -> Episodes:
        """The whole split, in order. The last episode of a run may be shorter than the others."""
        start, length = [], []
        for first, end in zip(self.run_start, self.run_end, strict=True):
            cuts = self._cuts(first, end)
            start += cuts[:-1]
            length += list(np.diff(cuts))
        index = np.arange(len(start) * self.variants)
        if self.split.max_episodes and len(index) > self.split.max_episodes:
            index = np.linspace(0, len(index) - 1, self.split.max_episodes).round().astype(int)
        if self.split.only:
            if max(self.split.only) >= len(index):
                raise InputError(f"splits.{self.name}.only: the episodes are numbered 0 to {len(index) - 1}")
            index = index[self.split.only]
        seeds = draws.derive(seed + self.split.seed, "episode", index)
        which = index % len(start)
        found = Episodes(
            seeds, np.array(start)[which], np.array(length)[which], index // len(start), self._synthetic(seeds)
        )
        return self.shifted(found, self.split.shift_days) if self.split.shift_days else found

    def midnights(self) -> Array:
        """The rows at which a day starts or a run ends."""
        return np.union1d(np.flatnonzero(np.diff(self.clock[:, CLOCK.index("day")], prepend=-1)), self.run_end)

    def shifted(self, episodes: Episodes, days: Array | int) -> Episodes:
        """Full episodes that start some days later than these, as far as their runs last."""
        edges, run = self.midnights(), np.searchsorted(self.run_end, episodes.start)
        first = np.searchsorted(edges, episodes.start) + days
        earliest, last = np.searchsorted(edges, [self.run_start[run], self.run_end[run]])
        if self.steps % self.day or ((first < earliest) | (first >= last)).any():
            raise InputError(f"splits.{self.name}.shift_days: episodes must be whole days, and stay in their periods")
        end = edges[np.minimum(first + self.steps // self.day, last)]
        return dataclasses.replace(episodes, start=edges[first], length=end - edges[first])

    def draw(self, seeds: Array) -> Episodes:
        """One random full episode for each seed."""
        seeds = np.asarray(seeds).astype(np.uint64)
        start = self._starts[(draws.uniform(seeds, "start") * len(self._starts)).astype(int)]
        variant = (draws.uniform(seeds, "variant") * self.variants).astype(int)
        return Episodes(seeds, start, np.full(len(seeds), self.steps), variant, self._synthetic(seeds))

    def _cuts(self, first: int, end: int) -> list[int]:
        """Where a run's episodes start, and its end. Whole days are cut at midnight, also after a clock change."""
        if self.steps >= end - first:
            return [first, end]
        if self.steps % self.day:
            return [*range(first, end, self.steps), end]
        midnights = first + np.flatnonzero(np.diff(self.clock[first:end, CLOCK.index("day")], prepend=-1))
        return [*midnights[:: self.steps // self.day], end]

    def _synthetic(self, seeds: Array) -> Array:
        return draws.uniform(seeds, "synthetic") < self.split.synthetic

    def _default_periods(self, frames: Mapping[str, pd.DataFrame]) -> dict[str, Periods]:
        spans = [_span(frame) for name, frame in frames.items() if not self.series[name].repeat]
        if not spans and not frames:
            steps = max((len(spec.values) for spec in self.series.values() if spec.values), default=0)
            days = -(-steps // self.day) or 28
            return {name: [(_UNDATED_START, _UNDATED_START + (days - 1) * _DAY)] for name in SPLITS}
        spans = spans or [_span(frame) for frame in frames.values()]
        first, last = max(span[0] for span in spans), min(span[1] for span in spans)
        days = (last - first).days + 1
        if days < 5:
            raise InputError(f"the series share {max(days, 0)} days, too few to split: at least 5 are needed")
        edges = [first + round(days * share) * _DAY for share in (0, 0.6, 0.8, 1)]
        return {name: [(edges[i], edges[i + 1] - _DAY)] for i, name in enumerate(SPLITS)}

    def _note_zones(self, frames: Mapping[str, pd.DataFrame]) -> None:
        """Say whose clock is the site's, where the files leave that open."""
        zones = {name: pd.DatetimeIndex(frame.index).tz for name, frame in frames.items()}
        if (first := next((name for name, zone in zones.items() if zone), None)) is None:
            return
        stamps = pd.DatetimeIndex(frames[first].index)
        for name, zone in zones.items():
            if zone is None and self.series[name].file:
                message = "series.%s has no time zone, and is taken to be in %s as series.%s is. If not, set its %s."
                _log.warning(message, name, zones[first], first, "read.timezone")
            elif zone and not stamps.tz_localize(None).equals(stamps.tz_convert(zone).tz_localize(None)):
                message = "series.%s is in %s. Days and times of day follow series.%s, which comes first and is in %s."
                _log.warning(message, name, zone, first, zones[first])

    def _index(self, periods: Periods, frames: Mapping[str, pd.DataFrame]) -> pd.DatetimeIndex:
        """Every step of the periods, in the time zone of the first series that has one."""
        if sum((last - first).days + 1 for first, last in periods) * self.day > MAX_ROWS:
            raise InputError(f"splits.{self.name} holds more than the limit of {MAX_ROWS:,} steps")
        zone = next((tz for frame in frames.values() if (tz := pd.DatetimeIndex(frame.index).tz)), None)
        parts = []
        for first, last in periods:
            start, end = (
                pd.Timestamp(day).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
                for day in (first, last + _DAY)
            )
            parts.append(pd.date_range(start, end, freq=self._step, inclusive="left", unit="ns"))
            local = parts[-1].tz_localize(None)
            if zone and ((end - start) % self._step or ((local - local[0]) % self._step).to_numpy().any()):
                raise InputError(
                    f"step_minutes: the clock changes between {first} and {last}, which steps of "
                    f"{self.step_minutes:g} minutes cannot follow. Use a step that divides the change, such as 30"
                )
        return pd.DatetimeIndex(parts[0].append(parts[1:]).unique().sort_values())

    def _values(
        self, frames: Mapping[str, pd.DataFrame], index: pd.DatetimeIndex, periods: Periods
    ) -> dict[str, Array]:
        """Every series on the index, (columns, rows)."""
        given = [name for name, spec in self.series.items() if not spec.usual]
        values = {name: self._align(name, frames.get(name), index, periods) for name in given}
        position = np.asarray((index - index[0]) // self._step)
        for name, spec in self.series.items():
            if spec.usual:
                values[name] = spec.adjust(spec.usual.values(values[spec.usual.of], position, self.day))
        return values

    def _align(self, name: str, frame: pd.DataFrame | None, index: pd.DatetimeIndex, periods: Periods) -> Array:
        """A series' values on the index, (columns, rows)."""
        spec, local = self.series[name], index.tz_localize(None)
        if spec.values:
            steps = np.asarray((local - pd.Timestamp(self._first_day)) // self._step)
            return spec.adjust(np.array(spec.values)[steps % len(spec.values)][None])
        if spec.daily:
            return spec.adjust(spec.by_clock(local, self.step_minutes)[None])
        if frame is None:
            return np.zeros((1, len(index)))
        first, last = _span(frame)
        for start, end in periods if not spec.repeat else ():
            if start < first or end > last:
                raise InputError(f"series.{name} covers {first} to {last}, but the split needs {start} to {end}")
        zoned = pd.DatetimeIndex(frame.index).tz is not None
        seconds = round(self._step.total_seconds())
        if not zoned or seconds < 60 or (parts := seconds // math.gcd(seconds, 3600)) == 1:
            return spec.adjust(_values_at(frame, index, self._step, spec.repeat))
        # Steps that are counted from the file's first midnight miss the midnights after a clock change.
        frame, step = _load(name, spec, self.step_minutes / parts), self._step / parts
        frame = frame * parts if is_amount(frame.attrs["unit"]) else frame
        return spec.adjust(np.mean([_values_at(frame, index + at * step, step, spec.repeat) for at in range(parts)], 0))

    def _model(self, name: str, frames: Mapping[str, pd.DataFrame], train: Periods) -> PvModel | LoadModel:
        """A series' generator. One that is fitted sees training days only."""
        given = self.series[name].synthetic
        assert given is not None
        if isinstance(model := given.pv or given.load, PvModel | LoadModel):
            return model
        from marl_grid.profiles import fit

        index = self._index(train, frames)
        measured = pd.Series(self._align(name, frames[name], index, train)[0], index).asfreq(to_offset(self._step))
        return fit.fit_pv(measured) if given.pv else fit.fit_load(measured)


def _load(name: str, spec: SeriesSpec, step_minutes: float) -> pd.DataFrame:
    try:
        return spec.load(step_minutes)
    except InputError as error:
        raise type(error)(f"series.{name}: {error}") from None


def _values_at(frame: pd.DataFrame, index: pd.DatetimeIndex, step: pd.Timedelta, repeat: bool) -> Array:
    """The values of the steps that begin at the index, (columns, rows). With `repeat`, any year will do."""
    own, local = pd.DatetimeIndex(frame.index).as_unit("ns"), index.tz_localize(None)
    if repeat:
        return frame.groupby(_date_key(own.tz_localize(None))).mean().reindex(_date_key(local)).to_numpy().T
    target = index.tz_convert(own.tz) if own.tz else local
    return frame.set_axis(own).reindex(target, method="nearest", tolerance=step / 2).to_numpy().T


def _span(frame: pd.DataFrame) -> tuple[dt.date, dt.date]:
    return frame.index[0].date(), frame.index[-1].date()


def _date_key(local: pd.DatetimeIndex) -> Array:
    """The moment within the year. 29 February counts as the 28th."""
    day = np.where((local.month == 2) & (local.day == 29), 28, local.day)
    return np.asarray((local.month * 32 + day).astype("int64") * 86400 + (local - local.normalize()).seconds)
