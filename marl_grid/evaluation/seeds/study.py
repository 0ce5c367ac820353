"""A study in which each folder of seeds is one controller."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.control.base import Controller
from marl_grid.control.registry import ControllerLike
from marl_grid.control.seeds import Seeds, each_seed
from marl_grid.core.base import Array, InputError
from marl_grid.evaluation.bills import mean_bills
from marl_grid.evaluation.resilience.criterion import Criterion
from marl_grid.evaluation.resilience.plan import Controllers, by_name
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.resilience.scores import BEYOND, main_metric
from marl_grid.evaluation.resilience.tally import Estimate, Tally
from marl_grid.evaluation.seeds.tally import SeedTally, estimate
from marl_grid.evaluation.study import Run, Study
from marl_grid.evaluation.trace import Trace
from marl_grid.profiles.splits import Episodes


class Lineup:
    """The controllers that a user names, and those that are run for them: one for each seed of a folder."""

    def __init__(self, given: Controllers) -> None:
        named = by_name(given)
        self.names = list(named)
        self.controllers: dict[str, ControllerLike] = {}
        """The controllers to run, by name."""
        self.seeds: dict[str, dict[int, str]] = {}
        """Of each controller that has seeds: their names in `controllers`."""
        for name, controller in named.items():
            if not (each := each_seed(controller)):
                self.controllers[name] = controller
                continue
            self.seeds[name] = {seed: f"{name} (seed {seed})" for seed in each}
            if taken := [label for label in self.seeds[name].values() if label in named]:
                raise InputError(f"two controllers are called {taken[0]!r}")
            self.controllers |= {self.seeds[name][seed]: one for seed, one in each.items()}

    def relabelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of the `controllers` under the user's names, with a column `seed` that is empty for the others."""
        owners = {label: (name, seed) for name, labels in self.seeds.items() for seed, label in labels.items()}
        names, seeds = zip(*(owners.get(label, (label, None)) for label in table["controller"]), strict=True)
        table = table.drop(columns="seed", errors="ignore").assign(controller=names)
        table.insert(1, "seed", pd.array(seeds, dtype="Int64"))
        return table

    def pooled(self, study: Study) -> Study:
        """The study of the `controllers`, under the user's names."""
        if not self.seeds:
            return study
        controllers: dict[str, Controller] = {}
        runs: list[Run] = []
        for name in self.names:
            if labels := self.seeds.get(name):
                controllers[name] = Seeds({seed: study.controllers[label] for seed, label in labels.items()})
                runs += [_pooled_run(study, name, labels, stressor) for stressor in (None, *study.stressors)]
            else:
                controllers[name] = study.controllers[name]
                runs += study.runs_of(name)
        same: dict[str, Any] = {each.name: getattr(study, each.name) for each in dataclasses.fields(study) if each.init}
        same |= {"controllers": controllers, "runs": runs}
        return SeedStudy(**same, each=study, lineup=self)


@dataclass(frozen=True)
class SeedRun(Run):
    """All seeds of a controller under one stressor, or none.

    Its means are those over the seeds. What belongs to single episodes is that of the seed `shown`: the `metrics`, the
    trace, the map of a sweep, and the whole row of a search.
    """

    seeds: Mapping[int, Run] = field(default_factory=dict)
    shown: int = 0

    @property
    def metrics(self) -> dict[str, Array]:
        return self.seeds[self.shown].metrics

    @functools.cached_property
    def pooled(self) -> SeedTally:
        """The seeds' tallies. In a search they hold each seed's worst episode."""
        return SeedTally([run.tally for run in self.seeds.values()])

    @functools.cached_property
    def tried(self) -> Tally:
        return SeedTally([run.tried for run in self.seeds.values()])

    def figure(self, need: Requirement) -> float:
        """The worst seed's figure, since only one seed will run the site."""
        return self.seeds[self.worst_seed(need)].figure(need)

    def worst_seed(self, need: Requirement) -> int:
        """The seed that lies farthest on the wrong side of a limit."""
        excess = {seed: need.excess(run.figure(need)) for seed, run in self.seeds.items()}
        return max(excess, key=lambda seed: -math.inf if math.isnan(excess[seed]) else excess[seed])


@dataclass(frozen=True)
class SeedStudy(Study):
    """A study with a `SeedRun` for each controller that has seeds. Get one from `Lineup.pooled`."""

    each: Study
    """The study in which every seed is a controller."""
    lineup: Lineup
    tables: list[Any] = field(default_factory=list, init=False, repr=False)
    """What `tables_of` gives, once it has been asked."""

    def replay(self, controller: str, stressor: str | None, episodes: Episodes) -> Trace:
        return self.each.replay(self._shown(self.run(controller, stressor)), stressor, episodes)

    def episode(self, controller: str, stressor: str | None, of: Run, episode: int) -> Trace:
        return self.each.episode(self._shown(self.run(controller, of.stressor)), stressor, of, episode)

    def difference(self, first: str, second: str, metric: str, stressor: str | None = None) -> Estimate:
        return estimate(self.run(first, stressor).tally, metric, self.run(second, stressor).tally)

    def table(self) -> pd.DataFrame:
        return self.lineup.relabelled(self.each.table())

    @staticmethod
    def _shown(run: Run) -> str:
        return run.seeds[run.shown].controller if isinstance(run, SeedRun) else run.controller


def seed_of(run: Run, seed: int | None = None) -> str:
    """` with seed 3` for the seed that a run shows, or for another of its seeds. Empty for a run without seeds."""
    return f" with seed {run.shown if seed is None else seed}" if isinstance(run, SeedRun) else ""


def _pooled_run(study: Study, name: str, labels: Mapping[int, str], stressor: str | None) -> SeedRun:
    seeds = {seed: study.run(label, stressor) for seed, label in labels.items()}
    runs = list(seeds.values())
    at = _weakest(runs, study.criterion) if stressor else _typical(runs, study)
    shown, bills = runs[at], [run.bills for run in runs if run.bills is not None]
    own: dict[str, Any] = vars(shown) | {"controller": name, "bills": mean_bills(bills) if bills else None}
    own |= {} if shown.case else {"tally": SeedTally([run.tally for run in runs])}
    return SeedRun(**own, seeds=seeds, shown=list(seeds)[at])


def _weakest(runs: list[Run], criterion: Criterion) -> int:
    """The seed with the worst episode. In a sweep, it is chosen among those with the most failing cells."""
    rank = criterion.by_breakage if runs[0].case else criterion.by_failure
    episodes = [rank(run.metrics)[0] for run in runs]
    worst = {
        key: np.array([run.metrics[key][at] for run, at in zip(runs, episodes, strict=True)])
        for key in criterion.metrics
    }
    return int(max(rank(worst), key=lambda at: sweep.fails.sum() if (sweep := runs[at].sweep) else 0))


def _typical(runs: list[Run], study: Study) -> int:
    """The median seed, unless some fall short even unstressed. Then it is the one with the worst episode."""
    most = {key: np.array([run.tally.extremes[key][1] for run in runs]) for key in (BEYOND, *study.criterion.limits)}
    if any(values.any() for values in most.values()):
        return study.criterion.worst_unstressed(most)
    metric = main_metric(study.scenario)
    return int(np.argsort([run.tally.mean(metric) for run in runs])[len(runs) // 2])
