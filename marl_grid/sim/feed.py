"""Reading the series for each world, from the split's data or from its own synthetic days."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.profiles.clock import CHANGES, CLOCK
from marl_grid.profiles.splits import Episodes
from marl_grid.profiles.timeline import Timeline


class Feed:
    """Each series is one flat table, and each world and unit holds an offset into it, so a step is one look-up.

    Synthetic days are written behind the measured rows, in a slot for each world.
    """

    def __init__(self, timeline: Timeline, widths: Mapping[str, int], n: int) -> None:
        self._timeline = timeline
        self._days = -(-timeline.steps // timeline.day) + (
            timeline.split.start == "any" or timeline.steps % timeline.day > 0
        )
        self._slot = (self._days + 1) * timeline.day + 1
        self._tables = {
            name: np.concatenate([table.ravel(), np.zeros(n * self._slot)])
            if name in timeline.models
            else table.ravel()
            for name, table in timeline.tables.items()
        }
        self._clock_keys = (*CLOCK, *CHANGES)[: timeline.clock.shape[1]]
        self._clock_columns = [(key, (..., column)) for column, key in enumerate(self._clock_keys)]
        self._start = np.zeros(n, dtype=int)
        self._offset = {name: np.zeros((n, widths[name]), dtype=int) for name in timeline.tables}
        self._end = {name: offset.copy() for name, offset in self._offset.items()}
        self._size = {name: np.ones((n, widths[name])) for name in timeline.series if timeline.origin(name).spread}

    def start(self, episodes: Episodes, worlds: Array) -> None:
        """Point some worlds at their episodes."""
        line = self._timeline
        self._start[worlds] = episodes.start
        run = np.searchsorted(line.run_end, episodes.start)[:, None]
        places = {name: self._place(name, episodes, run) for name, spec in line.series.items() if not spec.usual}
        for name, spec in line.series.items():
            rows, (column, row, size) = line.tables[name].shape[1], places[spec.usual.of if spec.usual else name]
            if name in self._size:
                self._size[name][worlds] = size
            self._offset[name][worlds] = column * rows + row
            self._end[name][worlds] = column * rows + line.run_end[run]
            if name in line.models and (made := episodes.synthetic | spec.generated).any():
                self._generate(name, episodes[made], worlds[made])

    def _place(self, name: str, episodes: Episodes, run: Array) -> tuple[Array, Array, Any]:
        """The column and the first row that each unit reads in each episode, and the factor on its values."""
        line, spec = self._timeline, self._timeline.series[name]
        seed, start, columns = episodes.seed[:, None], episodes.start[:, None], len(line.tables[name])
        unit = np.arange(self._offset[name].shape[1])
        if not (spread := spec.spread):
            return unit if spec.each else episodes.variant[:, None] % columns, start, 1.0

        def draw(what: str, counter: Any = unit) -> Array:
            return draws.uniform(seed, f"{name}/{what}", counter)

        first, last = line.run_start[run], line.run_end[run] - episodes.length[:, None]
        earliest = np.maximum(-spread.days, -((start - first) // line.day))
        latest = np.minimum(spread.days, (last - start) // line.day)
        row = start + (earliest + (draw("shift") * (latest - earliest + 1)).astype(int)) * line.day
        size = 1 + spread.size * (2 * draw("size") - 1)
        if spread.steps:
            row = np.clip(row + (draw("steps") * (2 * spread.steps + 1)).astype(int) - spread.steps, first, last)
        if spread.common_size:
            size = size * (1 + spread.common_size * (2 * draw("common size", 0) - 1))
        return (draw("column") * columns).astype(int), row, size

    def _generate(self, name: str, episodes: Episodes, worlds: Array) -> None:
        line = self._timeline
        hour, weekday, day_of_year = (
            line.clock[episodes.start, CLOCK.index(key)] for key in ("hour", "weekday", "day_of_year")
        )
        day = np.arange(self._days)
        days = line.models[name].days(
            draws.derive(episodes.seed[:, None], f"{name}/day", day).ravel(),
            line.day,
            day_of_year=((day_of_year[:, None] + day - 1) % 365 + 1).astype(int).ravel(),
            weekday=((weekday[:, None] + day) % 7).astype(int).ravel(),
        )
        days = days.reshape(len(worlds), -1)
        measured = line.tables[name].size
        slots = self._tables[name][measured:].reshape(-1, self._slot)
        slots[worlds, :-1] = np.concatenate(
            [days, days[:, -line.day :]], axis=1
        )  # a 25-hour day reads on into the copy
        first = (measured + worlds * self._slot)[:, None]
        self._offset[name][worlds] = first + np.round(hour * line.day / 24).astype(int)[:, None]
        self._end[name][worlds] = first + days.shape[1]

    def at(self, t: Array) -> dict[str, Array]:
        """Every series in step `t` (worlds, 1) of each world's episode."""
        values = {name: table[self._offset[name] + t] for name, table in self._tables.items()}
        for name, size in self._size.items():
            values[name] *= size
        return values

    def ahead(self, name: str, t: Array) -> Array:
        """A series in steps `t` (steps, worlds, 1). Where its run has ended, the last day repeats."""
        row, end, day = self._offset[name] + t, self._end[name], self._timeline.day
        if (beyond := row >= end).any():
            end = np.broadcast_to(end, row.shape)[beyond]
            row[beyond] = np.maximum(end - day + (row[beyond] - end) % day, 0)
        values = self._tables[name][row]
        return values * self._size[name] if name in self._size else values

    def day_before(self, name: str) -> Array:
        """A series in the day before each episode, (steps, worlds, units). It is NaN unless the split measured it."""
        line, offset = self._timeline, self._offset[name]
        row = offset % line.tables[name].shape[1]
        run_start = line.run_start[np.searchsorted(line.run_end, row)]
        there = (offset < line.tables[name].size) & (row - line.day >= run_start)
        t = (np.arange(line.day)[:, None, None] - line.day) * there
        return np.where(there, self.ahead(name, t), np.nan)

    def clock(self, t: Array) -> dict[str, Array]:
        """The calendar in step `t` (..., worlds, 1)."""
        rows = self._timeline.clock.take(self._start[:, None] + t, axis=0, mode="clip")
        return {key: rows[index] for key, index in self._clock_columns}

    def by_the_clock(self, t: Array) -> Array:
        """The steps by which the local clock moves on in the first `t` steps. A clock change makes the two differ."""
        if CHANGES[0] not in self._clock_keys:
            return t
        first, now = self.clock(np.zeros((1, 1), dtype=int)), self.clock(t)
        days = now["day"] - first["day"] + (now["hour"] - first["hour"]) / 24
        return np.round(days * self._timeline.day).astype(int)

    def read_only(self) -> list[Array]:
        """The tables that never change, since no synthetic day is written into them."""
        return [table for name, table in self._tables.items() if name not in self._timeline.models]

    def state(self) -> dict[str, Any]:
        """The arrays that change, not copied. Writing to them restores a state."""
        made = {name: self._tables[name][self._timeline.tables[name].size :] for name in self._timeline.models}
        return {"start": self._start, "offset": self._offset, "end": self._end, "size": self._size, "made": made}
