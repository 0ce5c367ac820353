"""A series' usual values: what it was at the same time on the last days, as a meter's history tells."""

from __future__ import annotations

import functools
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.core.base import Array, InputError, Spec
from marl_grid.profiles.next_step import NextStep


class Usual(Spec):
    """A simple forecast: the mean that another series had on past days at the coming times of day.

    It never reads the future, and uses only days of the same split. Until there is such a day, it gives the other
    series' latest value.
    """

    of: str
    """The name of the series to average. Each unit of a component gets the average of its own profile."""
    days: int = Field(14, ge=1, le=366)
    """The number of past days that are averaged."""
    ahead: int = Field(1, ge=0)
    """The first step that is forecast. When an agent observes `series.NAME`, 1 is the step that it is about to decide
    and 0 is the step just past."""
    steps: int = Field(1, ge=1)
    """The number of steps, starting at `ahead`, whose values are averaged. They must end within a day."""
    learned: bool = False
    """If true, a regression forecasts the coming step from the latest values as well. Each unit keeps fitting it to its
    own last `days` days."""

    @model_validator(mode="after")
    def _learns_one_step(self) -> Self:
        if self.learned and (self.ahead, self.steps) != (1, 1):
            raise InputError("learned forecasts only the step to be decided: leave out ahead and steps")
        return self

    def check(self, day: int) -> None:
        """Refuse steps that end more than a `day` of steps ahead, whose last value is not yet known."""
        if self.ahead + self.steps - 1 > day:
            raise InputError(f"ahead + steps - 1 may be at most a day, which is {day} steps")

    def values(self, table: Array, position: Array, day: int) -> Array:
        """The usual values for a table (columns, rows) whose rows lie `position` steps after its first."""
        whole = np.full((len(table), (position[-1] // day + 3) * day), np.nan)
        whole[:, position] = table
        if self.learned:
            return _learned(whole[:, : position[-1] + 1].tobytes(), len(table), day, self.days)[:, position]
        past = _mean_before(whole.reshape(len(table), -1, day), self.days).reshape(whole.shape)
        sums, counts = (_running(values) for values in (np.nan_to_num(past), np.isfinite(past)))
        first, end = position + self.ahead, position + self.ahead + self.steps
        unknown = self.steps - (counts[:, end] - counts[:, first])
        return (sums[:, end] - sums[:, first] + unknown * table) / self.steps


@functools.lru_cache(maxsize=8)
def _learned(table: bytes, columns: int, day: int, days: int) -> Array:
    """The forecast after each row. That takes seconds, and every change of a scenario asks for it again."""
    model = NextStep(columns, day, days)
    return np.array([model.step(row) for row in np.frombuffer(table).reshape(columns, -1).T]).T


def _running(values: Array) -> Array:
    """The sum of the entries before each along the second axis, and of all."""
    return np.concatenate([np.zeros_like(values[:, :1], dtype=float), np.cumsum(values, axis=1)], axis=1)


def _mean_before(values: Array, days: int) -> Array:
    """The mean of the known values on the days before each, in (columns, days, steps). NaN where there is none."""
    today = np.arange(values.shape[1])
    running = (_running(each) for each in (np.nan_to_num(values), np.isfinite(values)))
    sums, counts = (each[:, today] - each[:, np.maximum(today - days, 0)] for each in running)
    return np.divide(sums, counts, out=np.full(values.shape, np.nan), where=counts > 0)
