"""When an episode fails, when it breaks, and which of two episodes is worse."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from marl_grid.core.base import Array
from marl_grid.evaluation.metrics import definitions
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.resilience.scores import BEYOND, SURVIVED, breaking_kwh, main_metric
from marl_grid.scenario.schema import Scenario


class Criterion:
    """An episode *fails* by its absolute scores, and verdicts rest on that.

    It *breaks* if it misses a requirement, or without any if it is `broken`. Sweeps and searches look for that.
    """

    def __init__(self, scenario: Scenario, requirements: Sequence[Requirement]) -> None:
        self._stated = bool(requirements)
        self.requirements = list(requirements) or [Requirement("dip_area_kwh", "<=", breaking_kwh(scenario))]
        self.rise = f"{main_metric(scenario)}_rise"
        names = [*(need.episode_metric for need in self.requirements), "dip_area_kwh", self.rise, BEYOND, SURVIVED]
        self.metrics = list(dict.fromkeys(names))
        """What it reads, the weightiest first."""
        beyond = BEYOND.removeprefix("_")
        limits = [need.limit for need in requirements if need.metric == beyond and need.relation[0] != ">"]
        self.allowed_kwh = min(limits) if limits and beyond not in definitions(scenario) else breaking_kwh(scenario)
        """The shortfall beyond the tolerance that an episode may have."""
        self.guards_critical = not scenario.floats
        """Whether losing critical load fails an episode. On a floating bus, no controller can always prevent that."""

    def __str__(self) -> str:
        return " and ".join(map(str, self.requirements))

    def fails(self, metrics: Mapping[str, Array]) -> Array:
        """Whether each episode fails."""
        return (metrics[BEYOND] > self.allowed_kwh + 1e-9) | (self.guards_critical & (metrics[SURVIVED] == 0))

    def breaks(self, metrics: Mapping[str, Array]) -> Array:
        """Whether each episode breaks."""
        return np.any([need.fails(metrics[need.episode_metric]) for need in self.requirements], axis=0)

    def by_breakage(self, metrics: Mapping[str, Array]) -> Array:
        """The episodes from worst to best: by the excess over a limit, then the dip's area, then the rise in cost."""
        return _ranking([*self._excess(metrics), metrics["dip_area_kwh"], metrics[self.rise], metrics[BEYOND]])

    def by_failure(self, metrics: Mapping[str, Array]) -> Array:
        """The same, but by the absolute scores before any that compares an episode with its unstressed twin."""
        return _ranking(self._failure(metrics))

    def worst(self, metrics: Mapping[str, Array]) -> int:
        """The first of `by_failure`, found without sorting."""
        keys = self._failure(metrics)
        best = np.arange(len(keys[0]))
        for key in keys:
            ranks = _ranks(key[best])
            best = best[ranks == ranks.min()]
        return int(best[0])

    def _failure(self, metrics: Mapping[str, Array]) -> list[Array]:
        missed = [np.where(self.breaks(metrics), key, 0.0) for key in self._excess(metrics)] if self._stated else []
        return [*missed, self.fails(metrics), metrics[BEYOND], metrics["dip_area_kwh"], metrics[self.rise]]

    def _excess(self, metrics: Mapping[str, Array]) -> list[Array]:
        excess = np.fmax.reduce([need.excess(metrics[need.episode_metric]) for need in self.requirements])
        return [self.breaks(metrics), excess]


def _ranking(keys: Sequence[Array]) -> Array:
    """From the highest to the lowest by the first key, with ties settled by the next. An undefined value is lowest."""
    return np.lexsort([_ranks(key) for key in reversed(keys)])


def _ranks(key: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.where(np.isnan(key), np.inf, -np.round(key * 1.0, 9))
