"""What is remembered of one series, and the features that its forecast is a weighted sum of."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from marl_grid.control.learned.history import slots
from marl_grid.core.base import Array

_ERROR_HALF_LIVES_HOURS = np.array([1e-3, 2.0, 12.0, 48.0])[:, None, None]
_LEVEL_HALF_LIFE_HOURS = 120.0
_LEVEL_PRIOR_HOURS = 8.0
"""The level of the training days counts as much as this many hours of readings."""
_KEPT = np.array([0.8, 0.8, 0.6, 0.0])[:, None, None]
"""Four profiles are kept: of all days, of workdays or weekends, of each weekday, and of yesterday. This is the weight
that a profile's past keeps when a day is added."""
_PRIOR_DAYS = np.array([1.0, 1.0, 1.0, 1e-9])[:, None, None]
"""The weight of the season's typical day in each."""
_TYPICAL = [0, 1, 2, 1]


class Memory:
    """The recent profiles, level and errors of a series in several worlds. Every feature is in the series' own unit.

    Args:
        typical: The result of `Seasons.typical` for the steps to come, (3, steps, worlds, 1).
        clock: The calendar in those steps.
        day: The steps in a day.
        units: The series' width.
        kind: Which of the three typical days suits the series best.
        size: Its mean magnitude in training.
    """

    def __init__(
        self, typical: Array, clock: Mapping[str, Array], day: int, units: int, kind: int, size: float
    ) -> None:
        self._typical, self._kind, self._size, self._hours = typical, kind, size, 24 / day
        worlds, slot = typical.shape[2], slots(clock, day)[..., 0]
        table = np.stack([0 * slot, 1 + clock["weekend"][..., 0], 3 + clock["weekday"][..., 0], 0 * slot + 10])
        self._rows = ((table.astype(int) * day + slot) * worlds + np.arange(worlds)).swapaxes(0, 1)
        self._sum, self._count = np.zeros((2, 11 * day * worlds, units))
        self._excess, self._expected = np.zeros((2, worlds, units))
        self.level = np.ones((worlds, units))
        """How much higher than in training the series has lately been."""
        self._error, self._magnitude = np.zeros((2, len(_ERROR_HALF_LIVES_HOURS), worlds, units))
        self._latest = typical[kind, 0] + np.zeros((worlds, units))
        self._fading = 0.5 ** (self._hours / _ERROR_HALF_LIVES_HOURS)
        self._t = 0

    def observe(self, values: Array) -> None:
        """Take in the next step, (worlds, units). NaN stands for no reading."""
        seen, typical = ~np.isnan(values), self._typical[self._kind, self._t]
        usual = self._profiles(slice(self._t, self._t + 1))[self._kind, 0]
        self._latest = values = np.where(seen, values, usual)
        self._error = self._fading * self._error + (1 - self._fading) * (values - usual)
        self._magnitude = self._fading * self._magnitude + (1 - self._fading) * np.abs(usual)
        fading = 0.5 ** (self._hours / _LEVEL_HALF_LIFE_HOURS)
        self._excess = fading * self._excess + seen * (values - typical) * np.sign(typical)
        self._expected = fading * self._expected + seen * np.abs(typical)
        self.level = 1 + self._excess / (self._expected + self._size * _LEVEL_PRIOR_HOURS / self._hours)
        rows = self._rows[self._t]
        self._sum[rows] = _KEPT * self._sum[rows] + seen * values
        self._count[rows] = _KEPT * self._count[rows] + seen
        self._t += 1

    def features(self, steps: int) -> tuple[Array, Array]:
        """The usual values of the coming steps, (steps, worlds, units), and the features, (features, steps, ...)."""
        coming = slice(self._t, self._t + steps)
        profiles, typical = self._profiles(coming), self._typical[:, coming]
        usual, error = profiles[self._kind], self._error[:, None]
        ratio = error / (self._magnitude[:, None] + 0.1 * self._size)
        flat = np.zeros(usual.shape)
        others = [*profiles, *typical * self.level, typical[self._kind] + flat, self._latest + flat]
        return usual, np.concatenate([np.array(others) - usual, np.abs(usual) * np.clip(ratio, -3, 3), error + flat])

    def _profiles(self, steps: slice) -> Array:
        rows, typical = self._rows[steps], self._typical[_TYPICAL, steps].swapaxes(0, 1)
        profiles = (self._sum[rows] + _PRIOR_DAYS * typical * self.level) / (self._count[rows] + _PRIOR_DAYS)
        return profiles.swapaxes(0, 1)
