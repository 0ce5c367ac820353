"""The record of a rollout. Metrics, scores and reports are computed from it alone."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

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
    elements: dict[str, Array] = field(default_factory=dict)
    """On a network: the figures of each bus or branch that `evaluation.elements` names, (episodes, elements)."""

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
            elements={name: values[[episode]] for name, values in self.elements.items()},
        )

    def arrays(self) -> dict[str, Array]:
        """All but the scenario and the episodes, by paths such as `signals/battery/soc`."""
        found = {name: getattr(self, name) for name in ("time", "valid", "completed", "stressed")}
        for name in "stress", "results", "elements":
            found |= {f"{name}/{key}": values for key, values in getattr(self, name).items()}
        for name in "signals", "units":
            for owner, own in getattr(self, name).items():
                found |= {f"{name}/{owner}/{key}": values for key, values in own.items()}
        return found

    @classmethod
    def from_arrays(cls, scenario: Scenario, episodes: Episodes, arrays: Mapping[str, Array]) -> Trace:
        """The inverse of `arrays`."""
        fields: dict[str, Any] = {}
        for path, values in arrays.items():
            *owners, key = path.split("/", 2 if path.startswith(("signals/", "units/")) else 1)
            functools.reduce(lambda outer, name: outer.setdefault(name, {}), owners, fields)[key] = values
        return cls(scenario, episodes, **fields)

    @classmethod
    def joined(cls, traces: Sequence[Trace]) -> Trace:
        """The episodes of several traces, side by side."""
        if len(traces) == 1:
            return traces[0]
        steps, parts = max(len(trace.valid) for trace in traces), [trace.arrays() for trace in traces]

        def join(path: str, arrays: list[Array]) -> Array:
            if path.startswith(("stress/", "results/", "elements/")):
                return np.concatenate(arrays)
            whole = np.zeros((steps, sum(each.shape[1] for each in arrays), *arrays[0].shape[2:]), arrays[0].dtype)
            first = 0
            for each in arrays:
                whole[: len(each), first : (first := first + each.shape[1])] = each
            return whole

        episodes = Episodes.joined([trace.episodes for trace in traces])
        arrays = {path: join(path, [part[path] for part in parts]) for path in parts[0]}
        return cls.from_arrays(traces[0].scenario, episodes, arrays)

    def to_frame(self) -> pd.DataFrame:
        """One row for each step of each episode, and one column for each signal."""
        episode, step = np.nonzero(self.valid.T)
        columns = {"time": self.time, "completed": self.completed, "stressed": self.stressed}
        columns |= {f"{owner}.{name}": values for owner, own in self.signals.items() for name, values in own.items()}
        return pd.DataFrame(
            {"episode": episode, "step": step} | {name: values[step, episode] for name, values in columns.items()}
        )
