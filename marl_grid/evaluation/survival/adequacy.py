"""The load that is lost in a year of random failures: LOLE and EENS."""

from __future__ import annotations

import numpy as np

from marl_grid.components.base import TINY_KW
from marl_grid.control.base import Controller
from marl_grid.control.loop import ClosedLoop
from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.evaluation.resilience.intervals import mean_interval
from marl_grid.evaluation.yearly import HOURS
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario

FIGURES = ("lole_hours_per_year", "eens_kwh_per_year", "critical_lole_hours_per_year", "critical_eens_kwh_per_year")


class Replicates:
    """The episodes once with nothing failing, and then `count` times with other draws of the failures, in one batch."""

    def __init__(self, scenario: Scenario, split: str, controller: Controller, episodes: Episodes, count: int) -> None:
        replicate, episode = np.divmod(np.arange((1 + count) * len(episodes)), len(episodes))
        sim = scenario.simulator(split, len(episode))
        sim.failures.enabled = replicate[:, None] > 0 if count else False
        sim.failures.seeds = draws.derive(episodes.seed[episode], "replicate", replicate)[:, None]
        self.loop = ClosedLoop(scenario, controller, episodes[episode], split, rewards=False, sim=sim)
        self._count = count
        self._lost = np.zeros((len(FIGURES), len(episode), 1))
        self._ended = np.zeros((len(episode), 1), dtype=bool)

    def step(self) -> None:
        """Advance all worlds. After an ending, all load counts as unserved, as it does in `evaluate`."""
        sim, tolerance_kw = self.loop.sim, max(self.loop.scenario.bus.tolerance_kw, TINY_KW)
        running, failed = sim.t < sim.length, self.loop.step().failed
        bus = sim.signals["bus"]
        lost: Array = np.array([bus["unserved_kw"], bus["critical_unserved_kw"]])
        if self.loop.scenario.endings:
            lost, self._ended = (
                np.where(self._ended, [bus["demand_kw"], bus["critical_kw"]], lost),
                self._ended | failed,
            )
        if lost.max() > TINY_KW:
            self._lost[::2] += (lost > tolerance_kw) * running
            self._lost[1::2] += (lost > TINY_KW) * lost * running

    @property
    def lost(self) -> Array:
        """The steps or the kW that each of the `FIGURES` has added up, (figures, 1 + count, episodes)."""
        return self._lost.reshape(len(FIGURES), 1 + self._count, -1)


def figures(lost: Array, episodes: Episodes) -> dict[str, tuple[float, float, float]]:
    """Each figure's mean, and the ends of its 95% interval. Those are NaN if too few replicates lost anything."""
    yearly, count = lost.sum(axis=2) * (HOURS / int(episodes.length.sum())), lost.shape[1] - 1
    if not count:
        return {name: (float(values[0]),) * 3 for name, values in zip(FIGURES, yearly, strict=True)}
    found, weights = {}, np.full(count, 1 / count)
    for name, values in zip(FIGURES, yearly[:, 1:], strict=True):
        low, high = mean_interval(values, weights, TINY_KW)
        found[name] = float(values.mean()), float(np.maximum(low, 0.0)), high
    return found
