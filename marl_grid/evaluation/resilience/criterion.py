"""When an episode fails, when it breaks, and which of two episodes is worse."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from marl_grid.core.base import Array
from marl_grid.evaluation.metrics import definitions
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.resilience.scores import (
    BEYOND,
    LIMIT_RISES,
    LIMITS,
    SURVIVED,
    VIOLATED,
    breaking_kwh,
    main_metric,
)
from marl_grid.scenario.schema import Scenario


class Criterion:
    """An episode *fails* by its absolute scores, and verdicts rest on that.

    It *breaks* if it misses a requirement, or without any if it is `broken`. Sweeps and searches look for that.
    On a network, a violation of a limit fails an episode too, and one that the stressor adds breaks it.
    """

    def __init__(self, scenario: Scenario, requirements: Sequence[Requirement]) -> None:
        self._stated = bool(requirements)
        self.limits = list(LIMITS) if scenario.network else []
        """The scores of a network's limits, if there is one."""
        self._added = ["dip_area_kwh", *(LIMIT_RISES if scenario.network else ())]
        self.requirements = list(requirements) or [
            Requirement(name, "<=", 0.0 if name in LIMIT_RISES else breaking_kwh(scenario)) for name in self._added
        ]
        self.rise = f"{main_metric(scenario)}_rise"
        names = [*(need.episode_metric for need in self.requirements), *self._added, self.rise, BEYOND, SURVIVED]
        self.metrics = list(dict.fromkeys([*names, *self.limits]))
        """The metrics that it reads, the most important first."""
        beyond = BEYOND.removeprefix("_")
        limits = [need.limit for need in requirements if need.metric == beyond and need.relation[0] != ">"]
        self.allowed_kwh = min(limits) if limits and beyond not in definitions(scenario) else breaking_kwh(scenario)
        """The shortfall beyond the tolerance that an episode may have."""
        hours = VIOLATED.removeprefix("_")
        limits = [need.limit for need in requirements if need.metric == hours and need.relation[0] != ">"]
        self.allowed_hours = min(limits) if limits and hours not in scenario.metrics else 0.0
        """The time that an episode may spend beyond a network's limits."""
        self.guards_critical = not scenario.floats
        """Whether losing critical load fails an episode. On a floating bus, no controller can always prevent that."""

    def __str__(self) -> str:
        return " and ".join(map(str, self.requirements))

    def fails(self, metrics: Mapping[str, Array]) -> Array:
        """Whether each episode fails."""
        return self.falls_short(metrics) | (bool(self.limits) and metrics[VIOLATED] > self.allowed_hours + 1e-9)

    def falls_short(self, metrics: Mapping[str, Array]) -> Array:
        """Whether each episode fails for its supply."""
        return (metrics[BEYOND] > self.allowed_kwh + 1e-9) | (self.guards_critical & (metrics[SURVIVED] == 0))

    def breaks(self, metrics: Mapping[str, Array]) -> Array:
        """Whether each episode breaks."""
        return np.any([need.fails(metrics[need.episode_metric]) for need in self.requirements], axis=0)

    def telling(self, figures: Mapping[Requirement, Array]) -> Requirement:
        """The requirement to show: the first that the user states, or else the first that any of its figures fails."""
        failed = [] if self._stated else [need for need in self.requirements if need.fails(figures[need]).any()]
        return (failed or self.requirements)[0]

    def by_breakage(self, metrics: Mapping[str, Array]) -> Array:
        """The episodes from worst to best: by the excess over a limit, then the added harm, then the rise in cost."""
        return _ranking([*self._excess(metrics), *(metrics[name] for name in (*self._added, self.rise, BEYOND))])

    def by_failure(self, metrics: Mapping[str, Array]) -> Array:
        """The episodes from worst to best: by the absolute scores, and then by those that compare with the twin."""
        return _ranking(self._failure(metrics))

    def worst(self, metrics: Mapping[str, Array]) -> int:
        """The first of `by_failure`, found without sorting."""
        keys = self._failure(metrics)
        best = np.arange(len(keys[0]))
        for key in keys:
            ranks = _ranks(key[best])
            best = best[ranks == ranks.min()]
        return int(best[0])

    def worst_unstressed(self, metrics: Mapping[str, Array]) -> int:
        """The episode with the largest shortfall, and then the most collapses and violations."""
        return int(_ranking([metrics[name] for name in (BEYOND, *self.limits)])[0])

    def _failure(self, metrics: Mapping[str, Array]) -> list[Array]:
        missed = [np.where(self.breaks(metrics), key, 0.0) for key in self._excess(metrics)] if self._stated else []
        names = (BEYOND, *self.limits, "dip_area_kwh", self.rise)
        return [*missed, self.fails(metrics), *(metrics[name] for name in names)]

    def _excess(self, metrics: Mapping[str, Array]) -> list[Array]:
        needs = self.requirements if self._stated else self.requirements[:1]
        excess = np.fmax.reduce([need.excess(metrics[need.episode_metric]) for need in needs])
        return [self.breaks(metrics), excess]


def _ranking(keys: Sequence[Array]) -> Array:
    """From the highest to the lowest by the first key, with ties settled by the next. An undefined value is lowest."""
    return np.lexsort([_ranks(key) for key in reversed(keys)])


def _ranks(key: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.where(np.isnan(key), np.inf, -np.round(key * 1.0, 9))
