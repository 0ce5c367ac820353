"""Several controllers on the same episodes, unstressed and under each stressor."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marl_grid._base import Array, InputError, unknown
from marl_grid.control.base import Controller
from marl_grid.control.registry import ControllerLike, controller_for
from marl_grid.evaluation.metrics import join, means, metrics, ratio
from marl_grid.evaluation.rollout import rollout, rollouts
from marl_grid.evaluation.trace import Trace
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.stressors import Stressor

Controllers = ControllerLike | Sequence[ControllerLike] | Mapping[str, ControllerLike]


@dataclass(frozen=True)
class Run:
    """One controller under one stressor, or none."""

    controller: str
    stressor: str | None
    metrics: dict[str, Array]
    """Each metric for each episode."""
    trace: Trace | None
    """The whole trace, if it was small enough to keep."""


@dataclass(frozen=True)
class Study:
    """The runs of every controller under every stressor, all on the same episodes."""

    scenario: Scenario
    split: str
    episodes: Episodes
    controllers: dict[str, Controller]
    stressors: dict[str, list[Stressor]]
    runs: list[Run]

    def run(self, controller: str, stressor: str | None = None) -> Run:
        """The run of a controller under a stressor."""
        if controller not in self.controllers:
            raise unknown("controller", controller, self.controllers)
        if stressor is not None and stressor not in self.stressors:
            raise unknown("stressor", stressor, self.stressors)
        return next(run for run in self.runs if (run.controller, run.stressor) == (controller, stressor))

    def replay(self, controller: str, stressor: str | None, episode: int) -> Trace:
        """One episode again, with its units' own signals."""
        combinations = [] if stressor is None else [self.stressors[stressor]]
        return rollout(
            self.scenario, self.controllers[controller], self.episodes[[episode]], self.split, combinations, units=True
        )

    def records(self) -> list[dict[str, Any]]:
        """One object for each run, with each metric's mean per episode. None means undefined."""
        return [
            {
                "controller": run.controller,
                "stressor": run.stressor,
                "foresight": self.controllers[run.controller].foresight,
                "episodes": len(self.episodes),
                **{name: None if math.isnan(value) else value for name, value in means(run.metrics).items()},
            }
            for run in self.runs
        ]

    def table(self) -> pd.DataFrame:
        """One row for each run and episode."""
        start = self.scenario.timeline(self.split).stamps[self.episodes.start]
        labels = {"episode": np.arange(len(self.episodes)), "start": start}
        frames = [
            pd.DataFrame({"controller": run.controller, "stressor": run.stressor} | labels | run.metrics)
            for run in self.runs
        ]
        return pd.concat(frames, ignore_index=True)


def named_controllers(given: Controllers, scenario: Scenario) -> dict[str, Controller]:
    """Checked controllers by name: the key of a mapping, or else what was typed."""
    if not isinstance(given, Mapping):
        items = [given] if isinstance(given, str | os.PathLike | Controller) else given
        names = [type(item).__name__.lower() if isinstance(item, Controller) else os.fspath(item) for item in items]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two controllers are called {repeated[0]!r}")
        given = dict(zip(names, items, strict=True))
    if not given:
        raise InputError("name at least one controller, such as rule")
    return {name: controller_for(item, scenario) for name, item in given.items()}


def named_stressors(texts: Sequence[str], scenario: Scenario, split: str) -> dict[str, list[Stressor]]:
    """Checked stressors by their names or lines."""
    stressors = {text: scenario.for_split(split).stressor(text) for text in texts}
    scenario.simulator(split, 1, list(stressors.values()))  # refuses a window outside the episode
    return stressors


def run_study(
    scenario: Scenario, controllers: Controllers, stressors: Sequence[str] = (), split: str = "test", seed: int = 0
) -> Study:
    """Check everything, then run each controller unstressed and under each stressor."""
    named = named_controllers(controllers, scenario.for_split(split))
    combinations = named_stressors(stressors, scenario, split)
    episodes = scenario.timeline(split).episodes(seed)
    runs = []
    for name, controller in named.items():
        calm: dict[str, Array] = {}
        for stressor in (None, *combinations):
            pieces, trace = [], None
            for trace in rollouts(scenario, controller, episodes, split, [combinations[stressor]] if stressor else []):
                pieces.append(metrics(trace))
            found = join(pieces)
            calm = calm or found
            runs.append(
                Run(
                    name,
                    stressor,
                    found | (balance_scores(found, calm) if combinations else {}),
                    trace if len(pieces) == 1 else None,
                )
            )
    return Study(scenario, split, episodes, named, combinations, runs)


def balance_scores(stressed: Mapping[str, Array], calm: Mapping[str, Array]) -> dict[str, Array]:
    """Equations (7) and (8) of Deshpande et al. for each episode, with the difference beside the ratio. Lower is better."""
    rise = stressed["balance_mae_kw"] - calm["balance_mae_kw"]
    return {
        "inverse_reliability_kw": calm["balance_mae_kw"],
        "inverse_resilience": ratio(rise, calm["balance_mae_kw"]),
        "balance_rise_kw": rise,
    }
