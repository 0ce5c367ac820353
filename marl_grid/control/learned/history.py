"""The training days that forecasts are learned from, and their typical course in each season."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping

import numpy as np

from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.feed import Feed

SEASON_DAYS = 20.0
"""A training day counts less by a factor of e for each of this many days that it is further off in the year."""
_HELD_OUT_DAYS = 10
_PIECE_DAYS, _MOST_PIECES, _MOST_UNITS = 28, 16, 8


def slots(clock: Mapping[str, Array], day: int) -> Array:
    """The step of the day by the local clock."""
    return np.round(clock["hour"] * (day / 24)).astype(int) % day


class History:
    """The train split in pieces of up to four weeks, each with `beyond` more steps. Arrays are (steps, pieces, units).

    The days are the measured ones, without stressors. They are synthetic only where training sees no others.
    """

    def __init__(self, scenario: Scenario, names: Collection[str], beyond: int) -> None:
        line = copy.copy(scenario.timeline("train"))
        self.day, self.steps = line.day, min(_PIECE_DAYS * line.day, int((line.run_end - line.run_start).max()))
        line.steps = self.steps + beyond
        runs = zip(line.run_start, line.run_end, strict=True)
        pieces = [(at, end - at) for first, end in runs for at in range(first, end, self.steps)]
        index = np.arange(count := len(pieces) * line.variants)
        index = (
            np.unique(np.linspace(0, count - 1, _MOST_PIECES).round().astype(int)) if count > _MOST_PIECES else index
        )
        start, left = np.array(pieces)[index % len(pieces)].T
        synthetic = np.full(len(index), line.split.synthetic == 1)
        seeds = draws.derive(0, "history", index)
        feed = Feed(line, scenario.for_split("train").widths(), len(index))
        feed.start(
            Episodes(seeds, start, np.minimum(left, line.steps), index // len(pieces), synthetic), np.arange(len(index))
        )
        t = np.arange(line.steps)[:, None, None] + np.zeros((len(index), 1), dtype=int)
        self.series = {name: feed.ahead(name, t)[..., :_MOST_UNITS] for name in names}
        self.clock = feed.clock(t)
        self.valid = t < left[:, None]
        """Whether a step is still within its run of training days, (steps, pieces, 1)."""


class Seasons:
    """The training days side by side. `days[name]` is the mean over a series' units, (days, steps of a day)."""

    def __init__(self, history: History) -> None:
        step, piece = np.nonzero(history.valid[: history.steps, :, 0])
        clock = {key: values[step, piece, 0] for key, values in history.clock.items()}
        _, first, row = np.unique([piece, clock["day"]], axis=1, return_index=True, return_inverse=True)
        self.calendar, self._day = {key: values[first] for key, values in clock.items()}, history.day
        self.days: dict[str, Array] = {}
        for name, values in history.series.items():
            table = np.full((len(first), history.day), values[step, piece].mean())  # a clock change skips some steps
            table[row, slots(clock, history.day)] = values[step, piece].mean(axis=1)
            self.days[name] = table

    def nearness(self, day_of_year: Array) -> Array:
        """How much each training day tells of some days of the year, (days asked for, training days)."""
        apart = np.abs(day_of_year[:, None] - self.calendar["day_of_year"])
        return np.exp(-np.minimum(apart, 365 - apart) / SEASON_DAYS)

    def mean(self, name: str, day_of_year: Array) -> Array:
        """A series' mean magnitude in the season of some days of the year."""
        weights = self.nearness(day_of_year)
        return weights @ np.abs(self.days[name]).mean(axis=1) / weights.sum(axis=1)

    def typical(self, name: str, clock: Mapping[str, Array], *, held_out: bool = False) -> Array:
        """The season's mean at some times: over all days, over workdays or weekends, and over the same weekday.

        The result is (3, *times). With `held_out`, the days around each time count only if there are no others.
        """
        days, first, row = np.unique(clock["day"], return_index=True, return_inverse=True)
        asked = {key: clock[key].ravel()[first] for key in ("day_of_year", "weekend", "weekday")}
        weights = self.nearness(asked["day_of_year"])
        if held_out:
            apart = np.abs(days[:, None] - self.calendar["day"])
            weights = weights * np.where(apart > _HELD_OUT_DAYS, 1.0, np.where(apart > 0, 1e-6, 1e-18))
        alike = [np.where(asked[key][:, None] == self.calendar[key], 1.0, 1e-4) for key in ("weekend", "weekday")]
        weights = np.stack([weights, weights * alike[0], weights * alike[0] * alike[1]])
        profiles = weights @ self.days[name] / weights.sum(axis=2, keepdims=True)
        return profiles[:, row.reshape(clock["day"].shape), slots(clock, self._day)]
