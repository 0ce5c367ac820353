"""The best sequence of balancing modes, found by stepping the simulator itself from many charges at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from marl_grid.components.battery import Battery
from marl_grid.control.optimise.prices import step_score
from marl_grid.control.roles import batteries_of, modes_of
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator
from marl_grid.task.rewards import RewardFunction

LEVELS = 200


@dataclass
class Schedule:
    """A mode for each step."""

    modes: Array
    score: float
    survived: int
    """The steps before an ending that no schedule avoids."""
    exact: bool
    """Whether only schedules with the very same charge were ever merged."""
    gap: float = 0.0


def best_schedule(scenario: Scenario, sim: Simulator, world: int) -> Schedule:
    """The cheapest of the schedules that last longest.

    If charges were merged, the gap is how far the score moves with half the levels, and one level left unserved.
    """
    best = _search(scenario, sim, world, LEVELS)
    if not best.exact:
        coarse = _search(scenario, sim, world, LEVELS // 2)
        sizes = [cast(Battery, scenario.components[name]).capacity_kwh for name in batteries_of(scenario)]
        gap = abs(best.score - coarse.score) + sum(sizes) / LEVELS * scenario.bus.unserved_price
        best = min(best, coarse, key=lambda schedule: (-schedule.survived, schedule.score))
        best.gap = gap
    return best


def _search(scenario: Scenario, original: Simulator, world: int, levels: int) -> Schedule:
    """Try every mode from each kept state. Keep the cheapest state at each level of charge, and both extremes."""
    modes, steps, kept = modes_of(scenario), int(original.length[world, 0]), levels + 3
    sim = original.replicas(world, kept * len(modes))
    reward_function, mode = RewardFunction({}, scenario.endings, sim), np.arange(sim.n) % len(modes)
    command, battery = Command(modes=modes, mode=mode[:, None]), next(iter(batteries_of(scenario)), None)
    score, exact, history = np.zeros(sim.n), True, []
    for _ in range(steps):
        alive = np.flatnonzero(~reward_function.step(command).failed[:, 0])
        score = score + step_score(scenario, sim.signals)
        if not len(alive):
            break
        alive = alive[np.argsort(score[alive], kind="stable")]
        soc = sim.signals[battery]["soc"][alive, 0].round(9) if battery else np.zeros(len(alive))
        level = np.where(soc == soc.min(), -1, np.where(soc == soc.max(), levels + 1, np.round(soc * levels)))
        _, first, merged = np.unique(level, return_index=True, return_inverse=True)
        exact = exact and bool((soc == soc[first][merged]).all())
        history.append(np.resize(alive[first], kept).astype(np.int16))
        parent = history[-1].repeat(len(modes))
        score = score[parent]
        sim.signals = sim.signals | {
            name: {key: x[parent] if np.shape(x)[:1] == (sim.n,) else x for key, x in sim.signals[name].items()}
            for name in scenario.components
        }

    survived, at, chosen = len(history), int(score.argmin()), np.zeros(steps, dtype=int)
    total = float(score[at])
    if survived < steps:
        chosen[survived] = mode[at]
    for t in reversed(range(survived)):
        at = int(history[t][at // len(modes)])
        chosen[t] = mode[at]
    for _ in range(survived + 1, steps):
        sim.step(command)
        bus = sim.signals["bus"]
        total += float(scenario.bus.unserved_cost(bus["demand_kw"], bus["critical_kw"])[0, 0]) * scenario.hours
    return Schedule(chosen, total, survived, exact)
