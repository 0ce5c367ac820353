"""Worlds in which the grid goes out, each at its own time, for longer than their episodes and their data may last."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from marl_grid.components.base import Context, Signals
from marl_grid.core.base import Array
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.failures import Faults
from marl_grid.sim.feed import Feed
from marl_grid.sim.simulator import Simulator
from marl_grid.sim.stressors import Stressor

_BEYOND_ANY_PLAN_DAYS = 2


class WrappingFeed(Feed):
    """After the last day of a run of days, it goes on with the first. The count of days keeps rising."""

    def start(self, episodes: Episodes, worlds: Array) -> None:
        super().start(episodes, worlds)
        line = self._timeline
        run = np.searchsorted(line.run_end, self._start)[:, None]
        self._first, self._rows = line.run_start[run], line.run_end[run] - line.run_start[run]
        self._period = {
            name: np.where(offset < line.tables[name].size, self._rows, self._days * line.day)
            for name, offset in self._offset.items()
        }
        left = (self._end[name] - offset for name, offset in self._offset.items())
        self._unwrapped = min(int(steps.min()) for steps in (*left, line.run_end[run] - self._start[:, None]))
        """No world wraps before this step."""

    def at(self, t: Array) -> dict[str, Array]:
        return super().at(t) if t.max() < self._unwrapped else {name: self.ahead(name, t) for name in self._tables}

    def ahead(self, name: str, t: Array) -> Array:
        beyond, period = self._offset[name] + t - self._end[name], self._period[name]
        return super().ahead(name, t - np.maximum(beyond // period + 1, 0) * period)

    def clock(self, t: Array) -> dict[str, Array]:
        if t.max() < self._unwrapped:
            return super().clock(t)
        laps = np.maximum((self._start[:, None] + t - self._first) // self._rows, 0)
        clock = super().clock(t - laps * self._rows)
        return clock | {"day": clock["day"] + laps * np.round(self._rows / self._timeline.day)}


class OutageSimulator(Simulator):
    """Runs episodes in which nothing fails, until `begin` starts an outage of so many `steps` in some worlds."""

    _feed_class = WrappingFeed

    def __init__(self, scenario: Scenario, split: str, n: int, steps: int) -> None:
        plant, line = scenario.for_split(split), scenario.timeline(split)
        grids = [name for name, part in plant.components.items() if part.bus_role == "grid"]
        super().__init__(plant, line, n, [[Stressor(kind="outage", target=name) for name in grids]], stressed=0.0)
        self.steps, self.overrun = steps, steps + _BEYOND_ANY_PLAN_DAYS * line.day
        self.failures.enabled = False
        self._began = np.full((n, 1), -1)
        self._episode_steps: Array | None = None

    def begin(self, worlds: Array, seeds: Array) -> None:
        """Cut the grids of the masked worlds from the step to be decided, and draw their failures from `seeds`.

        No view shows any of this before it has been measured.
        """
        self._began = np.where(worlds, self.t, self._began)
        self.failures.enabled, self.failures.seeds = self._began >= 0, seeds
        self.stress.start[:], self.stress.steps[:] = self._began, self.steps * (self._began >= 0)
        self.stress.value[:] = 0.0

    def prolong(self, worlds: Array) -> None:
        """Let the masked worlds' episodes outlast their outages, and by so much that no plan sees when those end."""
        if (short := worlds & (self.t + self.steps > self.length)).any():
            self._episode_steps = self.length if self._episode_steps is None else self._episode_steps
            self.length = self.length + short * self.overrun

    def _upcoming(self, t: Array) -> dict[str, Signals]:
        upcoming = super()._upcoming(t)
        if (steps := self._episode_steps) is not None:  # `progress` starts anew, as in the next episode
            upcoming["clock"]["progress"] = t % steps / steps
        return upcoming

    def _faults(self, before: Mapping[str, Signals], context: Context, shares: dict[str, Array], t: Array) -> Faults:
        if (begins := t == self._began).any():
            before = {
                name: {key: np.where(begins, value, before[name][key]) for key, value in drawn.items()}
                for name, drawn in self.failures.start(context.seeds).items()
            }
        return super()._faults(before, context, shares, t)

    def _calls_generators(self, context: Context, shares: Mapping[str, Array]) -> Array:
        return self._began >= 0
