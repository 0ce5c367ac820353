"""The record of a rollout. Metrics, scores and reports are computed from it alone."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from marl_grid.core.base import Array
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario

ADDITIVE = ("_kw", "_kwh", "_kvar", "_kg", "cost")
"""The endings of the names of quantities that add up over units and components."""


@dataclass(frozen=True)
class Trace:
    """Every signal of some episodes.

    `signals[owner][name]` is (steps, episodes), and 0 past an episode's length. The units of a component are added
    up if the name ends in a unit of power, energy, mass or money, and averaged otherwise. Besides the simulator's
    owners there are `ending` and `reward`, whose names are `agent.term`, and with a guard `guard`. After an early
    ending the site is down: its components are at rest, and all its load is unserved.
    """

    scenario: Scenario
    episodes: Episodes
    signals: dict[str, dict[str, Array]]
    time: Array
    """The local time at which each step starts."""
    valid: Array
    """Whether the step belongs to the episode."""
    completed: Array
    """Whether it was taken, and met no ending."""
    stressed: Array
    """Whether a stressor was active."""
    stress: dict[str, Array]
    """What each episode drew: `choice` (episodes,), and `value`, `start` and `steps` (episodes, stressors)."""
    results: dict[str, Array] = field(default_factory=dict)
    """The controller's own figures for each episode."""
    units: dict[str, dict[str, Array]] = field(default_factory=dict)
    """If asked for: the signals that have several units, as (steps, episodes, units)."""

    def select(self, episode: int) -> Trace:
        """The trace of one of the episodes."""
        steps = np.s_[: self.episodes.length[episode], [episode]]

        def cut(signals: dict[str, dict[str, Array]]) -> dict[str, dict[str, Array]]:
            return {owner: {name: values[steps] for name, values in own.items()} for owner, own in signals.items()}

        return replace(
            self,
            episodes=self.episodes[[episode]],
            signals=cut(self.signals),
            units=cut(self.units),
            time=self.time[steps],
            valid=self.valid[steps],
            completed=self.completed[steps],
            stressed=self.stressed[steps],
            stress={name: values[[episode]] for name, values in self.stress.items()},
            results={name: values[[episode]] for name, values in self.results.items()},
        )

    def to_frame(self) -> pd.DataFrame:
        """One row for each step of each episode, and one column for each signal."""
        episode, step = np.nonzero(self.valid.T)
        columns = {"time": self.time, "completed": self.completed, "stressed": self.stressed}
        columns |= {f"{owner}.{name}": values for owner, own in self.signals.items() for name, values in own.items()}
        return pd.DataFrame(
            {"episode": episode, "step": step} | {name: values[step, episode] for name, values in columns.items()}
        )
