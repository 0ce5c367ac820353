"""The error of the forecasts that the plans were made on, beside that of persistence."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from marl_grid.control.learned.model import block_means
from marl_grid.core.base import Array


class Accuracy:
    """Keeps the readings, from a day before the episodes, and the first day of each forecast. Units are averaged."""

    def __init__(self, day: int, block: int) -> None:
        self._day, self._block = day, block
        self._readings: dict[str, list[Array]] = defaultdict(list)
        self._forecasts: dict[str, list[tuple[int, Array]]] = defaultdict(list)

    def observe(self, name: str, values: Array) -> None:
        """Take in a series' next reading, (worlds, units)."""
        self._readings[name].append(values.mean(axis=1))

    def note(self, name: str, blocks: Array) -> None:
        """Take in a forecast from the next step on, (blocks, worlds, units)."""
        self._forecasts[name].append((len(self._readings[name]), blocks[: self._day // self._block].mean(axis=2)))

    def results(self, length: Array) -> dict[str, Array]:
        """Each series' mean absolute error in episodes of some lengths, (worlds,). It is NaN where nothing is scored.

        Persistence repeats either the day before or the latest reading, whichever did better in the episode. Both
        errors are over the same forecasts, so one that was made before any reading is left out.
        """
        found: dict[str, Array] = {}
        day = self._day
        for name, forecasts in self._forecasts.items():
            readings = np.concatenate([self._readings[name], np.full((day, len(length)), np.nan)])
            readings[np.arange(len(readings))[:, None] >= day + length] = np.nan
            sums, count = np.zeros((3, len(length))), np.zeros(len(length))
            for t, forecast in forecasts:
                steps, latest = len(forecast) * self._block, readings[t - 1]
                before = np.where(np.isnan(before := readings[t - day : t - day + steps]), latest, before)
                guesses = np.stack(np.broadcast_arrays(forecast, block_means(before, self._block), latest))
                errors = np.abs(guesses - block_means(readings[t : t + steps], self._block))
                scored = np.isfinite(errors).all(axis=0)
                sums, count = sums + np.where(scored, errors, 0.0).sum(axis=1), count + scored.sum(axis=0)
            learned, *persistence = sums / np.where(count, count, np.nan)
            found |= {f"{name}_forecast_mae": learned, f"{name}_persistence_mae": np.minimum(*persistence)}
        return found
