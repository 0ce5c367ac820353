"""Training under stressors, sensor faults and the worst cases found so far. Nothing here imports ray or torch."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.core import draws
from marl_grid.core.base import Array, InputError
from marl_grid.envs.cases import Cases
from marl_grid.evaluation.resilience import varied
from marl_grid.evaluation.resilience.bounds import Bounds, line
from marl_grid.evaluation.resilience.criterion import Criterion
from marl_grid.evaluation.resilience.search import explore
from marl_grid.evaluation.resilience.starts import Starts
from marl_grid.evaluation.resilience.trial import PairedRollouts
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario

_FEWEST_TRIED, _UNITS = 16, 20
_ROUNDS, _DAYS, _KEPT = 2, 32, 8
"""Of one search: its rounds of breeding, the episodes that it looks at, and the most cases that it adds."""
_COLUMNS = ("steps", "start", "synthetic", "stressor", "dip_area_kwh")


def _combinations(scenario: Scenario) -> tuple[list[varied.Combination], list[varied.Combination]]:
    """The stressors and the sensor faults that hardening adds to the train split."""
    stressors = varied.varied(scenario, "train", varied.stated(scenario, "train")) + varied.further(scenario, "train")
    if not (stressors := stressors or varied.usual(scenario, "train")):
        raise InputError("training.harden: the scenario has no stressors, and none of the usual ones fits it. Add some")
    return stressors, varied.sensor_faults(scenario, "train") if scenario.training.hardening.sensor_faults else []


def hardened(scenario: Scenario) -> Scenario:
    """The scenario whose train split holds all that hardening draws from. `Cases` say how often each is drawn."""
    stressors, faults = _combinations(scenario)
    days = scenario.splits.train
    changes: dict[str, Any] = {"splits.train.stressors": days.stressors + varied.lines_of(stressors + faults)}
    with at("training.hardening.set"):
        scenario.override(scenario.training.hardening.set)
    return scenario.override(changes | {"splits.train.set": days.set | scenario.training.hardening.set})


class Hardening:
    """The cases that a run trains on. It searches for worse ones on the train split, as the policy changes."""

    def __init__(self, scenario: Scenario, worlds: Scenario, seed: int) -> None:
        """`worlds` is `hardened(scenario)`."""
        self._worlds, self._seed, self._spec = worlds, seed, (spec := scenario.training.hardening)
        days, own = scenario.splits.train, worlds.for_split("train")
        self._combinations = [own.stressor(text) for text in worlds.splits.train.stressors]
        self._edges = np.cumsum([0, *map(len, self._combinations)])
        stressors, faults = map(len, _combinations(scenario))
        self._searched = range(len(days.stressors), len(days.stressors) + stressors)
        usual = max(1 - spec.stressed - spec.sensor_faults - spec.worst_cases, 0.0)
        shares = (usual * days.stressed, len(days.stressors)), (spec.stressed, stressors), (spec.sensor_faults, faults)
        chances = np.array([share / count for share, count in shares for _ in range(count)])
        chances /= max(1 - spec.worst_cases, 1e-9)
        self.cases = Cases(chances, int(self._edges[-1]), int(self._edges[len(days.stressors)]), None, spec.worst_cases)
        self._rise = Criterion(own, []).rise
        self._rows: list[tuple[Any, ...]] = []
        self._searches = self._passed = 0

    @classmethod
    def of(cls, scenario: Scenario | None, worlds: Scenario | None, seed: int) -> Hardening | None:
        """None unless the scenario asks for hardening."""
        return cls(scenario, worlds, seed) if scenario and worlds and scenario.training.harden else None

    def due(self, progress: float) -> bool:
        """Whether a search is due at a share of the budget."""
        return self._spec.worst_cases > 0 and self._mark(progress) > self._passed

    def _mark(self, progress: float) -> int:
        return min(int(progress * (self._spec.searches + 1)), self._spec.searches)

    def search(self, policy: Controller, steps: int, progress: float) -> None:
        """Add the episodes in which the next stressor does the policy most harm, at most one for each day."""
        worlds, timeline = self._worlds, self._worlds.timeline("train")
        choice = self._searched[self._searches % len(self._searched)]
        self._searches, self._passed = self._searches + 1, self._mark(progress)
        units = sum(part.count for part in worlds.components.values())
        budget = max(int(self._spec.search_steps / timeline.steps / max(units / _UNITS, 1)), _FEWEST_TRIED)
        seed = int(draws.derive(self._seed, "hardening", self._searches))
        pool = timeline.draw(draws.derive(seed, "episode", np.arange(min(_DAYS, budget // 2))))
        bounds = Bounds(self._combinations[choice], "samples", worlds.hours, timeline.steps, as_stated=True)
        starts, criterion = Starts(timeline, pool, bounds, cut=False), Criterion(worlds.for_split("train"), [])
        trial = PairedRollouts(worlds, "train", policy, starts.episodes)
        days, points, found = explore(trial, starts, criterion, budget, np.random.default_rng(seed), _ROUNDS)

        order = criterion.by_breakage(found)
        harmed = criterion.breaks(found) | (found["dip_area_kwh"] > 0) | (found[self._rise] > 1e-9)
        order = order[harmed[order]]
        kept = order[np.sort(np.unique(days[order], return_index=True)[1])][:_KEPT]
        if not len(kept):
            return
        placed, knobs = starts.place(days[kept], points[kept]), np.zeros((len(kept), self.cases.parts, 3))
        knobs[:, self._edges[choice] : self._edges[choice + 1]] = bounds.knobs(placed)
        new = replace(starts.episodes[days[kept]], knobs=knobs, choice=np.full(len(kept), choice))
        earlier = [] if self.cases.worst is None else [self.cases.worst]
        self.cases = replace(self.cases, worst=Episodes.joined([*earlier, new]))
        for row, point, start, synthetic in zip(kept, placed, new.start, new.synthetic, strict=True):
            harm = (round(float(found[name][row]), 6) for name in ("dip_area_kwh", self._rise))
            self._rows.append((steps, str(timeline.stamps[start]), int(synthetic), line(bounds.pin(point)), *harm))

    def warnings(self) -> list[str]:
        """For a training that has ended: a sentence if it was to replay worst cases, and had none."""
        if self._rows or not (self._spec.worst_cases and self._spec.searches):
            return []
        if self._searches:
            return ["Hardening replayed no worst cases: its searches found none that harms the policy."]
        return ["Hardening replayed no worst cases: the budget ended before its first search. Train for longer."]

    def table(self) -> dict[str, Array]:
        """A row for each case that was added."""
        names = (*_COLUMNS, self._rise)
        return {name: np.array([row[column] for row in self._rows]) for column, name in enumerate(names)}

    def get_state(self) -> dict[str, Any]:
        """A copy of everything that changes, as plain data."""
        worst = None if self.cases.worst is None else vars(self.cases.worst)
        return copy.deepcopy({"worst": worst, "rows": self._rows, "counts": (self._searches, self._passed)})

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from `get_state`."""
        self.cases = replace(self.cases, worst=state["worst"] and Episodes(**state["worst"]))
        self._rows, (self._searches, self._passed) = list(state["rows"]), state["counts"]
