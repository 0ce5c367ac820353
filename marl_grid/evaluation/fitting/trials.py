"""Scoring many sets of numbers at once, each in worlds of its own, on the training days."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from marl_grid.components.grid import Grid
from marl_grid.control.base import Controller
from marl_grid.control.loop import ClosedLoop
from marl_grid.core import draws
from marl_grid.core.base import Array, InputError, unknown
from marl_grid.core.expression import parse
from marl_grid.evaluation.metrics import metrics
from marl_grid.evaluation.rollout import rollout
from marl_grid.evaluation.trace import Trace
from marl_grid.profiles.clock import CLOCK
from marl_grid.profiles.splits import Episodes
from marl_grid.profiles.timeline import Timeline
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.stressors import Stressor

MONTH_HOURS = 31 * 24
LONGEST_PIECE = 3000
"""The most steps of an episode in the search: a month of quarter hours."""
LONGEST_CHECK = 9000
"""The most steps of an episode in the final check: a year of hours."""
MAX_EPISODES = 32
STEPS_A_CANDIDATE = 9000
"""The unstressed steps that each set of numbers is scored on, on a site with few units."""
OTHER_YEARS = {"sources": "0.4..1.4", "loads": "0.9..1.3"}
OTHER_YEARS_WEIGHT = 0.2
"""The weight of the episodes with scaled sources and loads, which keep the rule sound on unfamiliar days."""
UNPRICED_KWH = 1000.0
"""What an unserved kWh adds to the score where it has no price, so that a blackout never looks cheap."""


def goal_of(scenario: Scenario) -> str:
    """The scenario's score. Where nothing balances the bus, the default of `cost` would not count the imbalance."""
    if scenario.score != "cost":
        return scenario.score
    return "objective" if scenario.objective else "balance_mae_kw" if scenario.floats else "cost"


@dataclass(frozen=True)
class Trials:
    """The training episodes that every candidate runs, each with its weight in the score."""

    scenario: Scenario
    episodes: Episodes
    weights: Array
    stressors: Sequence[Sequence[Stressor]] = ()

    @property
    def traced(self) -> bool:
        """Whether the score needs the whole trace. Adding up the cost alone is twice as fast."""
        return goal_of(self.scenario) != "cost" or bool(self.scenario.endings)

    def trace(self, controller: Controller, n: int = 1) -> Trace:
        """The episodes, `n` times over."""
        return rollout(self.scenario, controller, self._repeated(n), "train", self.stressors, 0.5)

    def scores(self, controller: Controller, n: int = 1) -> Array:
        """The score of `n` candidates, each of which has a block of the controller's worlds. Lower is better."""
        own, goal = self.scenario, parse(goal_of(self.scenario))
        found = metrics(self.trace(controller, n)) if self.traced else self._sums(controller, n)
        if absent := goal.names - found.keys():
            raise InputError(f"score: {unknown('metric', min(absent), found)}")
        with np.errstate(all="ignore"):
            means = {name: self._mean(found[name].reshape(n, -1)) for name in (*goal.names, "unserved_kwh")}
            score = goal.evaluate(means) + np.zeros((n, 1))
        if not own.floats and not own.bus.unserved_price:
            score = score + means["unserved_kwh"] * UNPRICED_KWH
        return np.where(np.isfinite(score), score, np.inf)[:, 0]

    def _repeated(self, n: int) -> Episodes:
        return self.episodes[np.tile(np.arange(len(self.episodes)), n)]

    def _mean(self, values: Array) -> Array:
        """The weighted mean over the episodes in which a metric is defined."""
        defined = ~np.isnan(values)
        return (np.where(defined, values, 0.0) @ self.weights / (defined @ self.weights))[:, None]

    def _sums(self, controller: Controller, n: int) -> dict[str, Array]:
        episodes = self._repeated(n)
        loop = ClosedLoop(self.scenario, controller, episodes, "train", self.stressors, 0.5, rewards=False)
        cost, unserved_kw = np.zeros((2, len(episodes)))
        for t in range(episodes.length.max()):
            loop.step()
            bus, running = loop.sim.signals["bus"], t < episodes.length
            cost += bus["cost"][:, 0] * running
            unserved_kw += bus["unserved_kw"][:, 0] * running
        return {"cost": cost, "unserved_kwh": unserved_kw * self.scenario.hours}


def split_trials(scenario: Scenario) -> Trials:
    """The train split as `evaluate` scores it. Of a very large one, a part."""
    episodes = scenario.timeline("train").episodes()
    episodes = replace(episodes, length=np.minimum(episodes.length, LONGEST_CHECK))
    afforded = max(400_000 // int(episodes.length.max() * size_of(scenario)), 4)
    episodes = episodes[_spread(min(len(episodes), afforded), len(episodes))]
    return Trials(scenario, episodes, np.ones(len(episodes)))


def search_trials(scenario: Scenario) -> Trials:
    """Measured days, unstressed, under the train split's stressors, and with other amounts of sources and loads."""
    own = _for_search(scenario)
    line, split = own.timeline("train"), own.splits.train
    start, length = _pieces(own, line)
    stressors = [own.stressor(text) for text in split.stressors] if split.stressed else []
    weights = [split.stressed / max(len(stressors), 1)] * len(stressors)
    if other := _other_years(own):
        stressors.append(own.stressor(other))
        weights = [*(weight * (1 - OTHER_YEARS_WEIGHT) for weight in weights), OTHER_YEARS_WEIGHT]
    counts = [len(start), *(max(round(len(start) * min(3 * weight, 1)), 2) for weight in weights)]
    piece = np.concatenate([(_spread(count, len(start)) + at) % len(start) for at, count in enumerate(counts)])
    choice, index = np.repeat(np.arange(-1, len(stressors)), counts), np.arange(len(piece))
    seeds = _seeds(own, stressors, choice, start[0], length[0])
    episodes = Episodes(seeds, start[piece], length[piece], index % line.variants, index < 0)
    return Trials(own, episodes, np.repeat(np.divide([max(1 - sum(weights), 0), *weights], counts), counts), stressors)


def size_of(scenario: Scenario) -> float:
    """The work of a step in one world, relative to that of a site with a few units."""
    return max(scenario.unit_count / 10, 1.0)


def _spread(count: int, among: int) -> Array:
    return ((np.arange(count) + 0.5) * among / count).astype(int)


def _for_search(scenario: Scenario) -> Scenario:
    """The scenario with episodes of up to a month. Its steps are joined into hours where that changes little.

    A peak charge is one thing that it does change: hourly means hide the steps that set a peak.
    """
    hours = max(scenario.episode or MONTH_HOURS, scenario.splits.train.episode or 0)
    own = scenario.override({"splits.train.episode": f"{hours}h", "splits.train.synthetic": 0})
    ramps = any(part.live_limits().ramp_kw for part in own.components.values())
    per_step = ramps or own.filters or own.endings or any(series.values for series in own.series.values())
    peaks = any(
        isinstance(part, Grid) and (part.peak_price or part.has_demand_charges()) for part in own.components.values()
    )
    if own.step_minutes < 60 and own.bus.order and goal_of(own) == "cost" and not (per_step or peaks):
        with suppress(InputError):  # Some setting, such as a stressor's window, is shorter than an hour.
            hourly = own.override({"step_minutes": 60})
            hourly.simulator("train", 1, [hourly.stressor(text) for text in hourly.splits.train.stressors])
            return hourly
    return own


def _pieces(scenario: Scenario, line: Timeline) -> tuple[Array, Array]:
    """The scenario's episodes, or else calendar months, so that a peak charge weighs as it does on a bill."""
    hours = scenario.episode
    most = min(round((hours or MONTH_HOURS) / scenario.hours) + (not hours) * line.day, LONGEST_PIECE)
    firsts = np.flatnonzero(np.diff(line.clock[:, CLOCK.index("day" if hours else "month")])) + 1
    pieces = []
    for start, end in zip(line.run_start, line.run_end, strict=True):
        while start < end:
            limit = min(start + min(most, line.steps + line.day * (not line.models)), end)
            later = firsts[(firsts > start) & (firsts <= limit)]
            stop = limit if not len(later) or (hours and limit == end) else later[-1] if hours else later[0]
            pieces.append((start, stop - start))
            start = stop
    start, length = np.array(pieces).T
    whole = np.flatnonzero(2 * length > length.max())
    afforded = max(int(STEPS_A_CANDIDATE / length.max() / size_of(scenario)), 4)
    chosen = whole[_spread(min(len(whole) * line.variants, afforded, MAX_EPISODES), len(whole))]
    return start[chosen], length[chosen]


def _seeds(own: Scenario, stressors: list[list[Stressor]], choice: Array, start: int, length: int) -> Array:
    """For each episode, a seed with which it draws the stressor that it is meant to."""
    index = np.arange(8 * len(choice) * (len(stressors) + 1) + 64)
    seeds, sim = draws.derive(0, "rule-tuned", index), own.simulator("train", len(index), stressors, 0.5)
    sim.stress.draw(Episodes(seeds, index * 0 + start, index * 0 + length, index * 0, index < 0), index)
    choices, counts = np.unique(choice, return_counts=True)
    return np.concatenate([seeds[sim.stress.choice == at][:n] for at, n in zip(choices, counts, strict=True)])


def _other_years(scenario: Scenario) -> str:
    """A stressor that scales the profiles of the sources and the loads."""
    if not scenario.bus.order or scenario.splits.in_sample:
        return ""
    lines = {}
    for part in scenario.components.values():
        if part.passive and (profile := part.series().get("profile")):
            lines[profile] = f"scale {profile} {OTHER_YEARS['sources' if part.can_be_curtailed else 'loads']}"
    return " + ".join(list(lines.values())[:8])
