"""When the outages of a study start, and the seeds of their failures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.profiles.splits import Episodes
from marl_grid.profiles.timeline import Timeline


@dataclass(frozen=True)
class Outages:
    """One entry for each outage, in the order of their episodes and steps. Several may share a start."""

    episode: Array
    step: Array
    """Its first step, within its episode."""
    seed: Array
    weight: Array
    """Its weight in a mean. Each start has the same, and they add up to 1."""

    def __len__(self) -> int:
        return len(self.step)

    @property
    def starts(self) -> int:
        """The number of different starts."""
        return 1 + int(((np.diff(self.episode) != 0) | (np.diff(self.step) != 0)).sum())

    def times(self, line: Timeline, episodes: Episodes) -> pd.DatetimeIndex:
        """The local time at which each begins."""
        return line.stamps[episodes.start[self.episode] + self.step]


def hourly_starts(line: Timeline, episodes: Episodes) -> tuple[Array, Array]:
    """The episode and the step of each first step in an hour of the clock."""
    steps, minutes = [], line.step_minutes
    for start, length in zip(episodes.start, episodes.length, strict=True):
        hour = np.floor(line.clock[start, 0] + np.arange(length) * (minutes / 60) + 1e-6)
        steps.append(np.flatnonzero(np.diff(hour, prepend=-1)))
    return np.repeat(np.arange(len(episodes)), list(map(len, steps))), np.concatenate(steps)


def draw_outages(starts: tuple[Array, Array], samples: int, seed: int) -> Outages:
    """Share some samples evenly among the starts. Each that is left over falls at random within its own stretch."""
    count = len(starts[0])
    each, extra = divmod(samples, count)
    copies, edges = np.full(count, each), np.arange(extra + 1) * count // max(extra, 1)
    copies[edges[:-1] + (draws.uniform(seed, "outage/start", np.arange(extra)) * np.diff(edges)).astype(int)] += 1
    start = np.repeat(np.arange(count), copies)
    copy = np.arange(samples) - (np.cumsum(copies) - copies)[start]
    seeds = draws.derive(draws.derive(seed, "outage", start), "draw", copy)
    return Outages(starts[0][start], starts[1][start], seeds, 1 / (copies[start] * np.count_nonzero(copies)))
