"""A controller on the same episodes without and with stressors."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from marl_grid.control.base import Controller
from marl_grid.control.rules import Idle
from marl_grid.core.base import Array
from marl_grid.evaluation.bills import bills_of
from marl_grid.evaluation.metrics import join, metrics
from marl_grid.evaluation.resilience import scores
from marl_grid.evaluation.resilience.tally import Tally
from marl_grid.evaluation.rollout import rollouts
from marl_grid.evaluation.trace import Trace
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.stressors import Stressor

Metrics = dict[str, Array]

_STEPS_AT_ONCE = 100_000
"""Larger batches fall out of the processor's cache, and are slower."""
_STEPS_KEPT = 20_000
"""A trace up to this size is kept, so that a report need not run the controller again."""


def pieces(episodes: Episodes) -> Iterator[slice]:
    """Batches of bounded size."""
    size = max(_STEPS_AT_ONCE // int(episodes.length.max()), 32)
    return (slice(first, first + size) for first in range(0, len(episodes), size))


class PairedRollouts:
    """Runs each episode unstressed when it is first needed. Its stressed runs are scored against that twin."""

    def __init__(self, scenario: Scenario, split: str, controller: Controller, episodes: Episodes) -> None:
        self.scenario, self.split, self.controller, self.episodes = scenario, split, controller, episodes
        self._shortfall = np.zeros((episodes.length.max(), len(episodes)))
        self.trace: Trace | None = None
        """The trace of the last run, if it was small."""
        self.affected = 0
        """The number of stressed episodes so far that differed from their twins."""
        self.bills: list[pd.DataFrame] = []
        """The monthly bills of the unstressed episodes so far."""
        self._calm: Metrics = {}
        self._known = np.zeros(len(episodes), dtype=bool)

    @property
    def calm(self) -> Metrics:
        """The unstressed metrics of all the episodes."""
        self._run_twins(np.arange(len(self.episodes)))
        return self._calm

    def _run_twins(self, which: Array) -> None:
        new = np.unique(which[~self._known[which]])
        for place, trace in self._run(self.episodes[new], []) if len(new) else ():
            self._shortfall[: len(trace.valid), new[place]] = scores.shortfall_kw(trace)
            self.bills.append(bills_of(trace, new[place]))
            for name, values in _beside(metrics(trace), scores.reliability(trace)).items():
                self._calm.setdefault(name, np.zeros(len(self.episodes)))[new[place]] = values
        self._known[new] = True

    def calm_scores(self) -> Metrics:
        """The unstressed metrics, with the scores that compare an episode with its twin."""
        return self.calm | scores.rises(self.scenario.for_split(self.split), self.calm, self.calm)

    def under(self, stressors: Sequence[Stressor], which: Array | None = None, knobs: Array | None = None) -> Metrics:
        """The metrics and scores of some episodes, which may repeat, with ranged stressors placed at `knobs`."""
        which = np.arange(len(self.episodes)) if which is None else which
        episodes = self.episodes[which]
        return self._scored([stressors], which, episodes if knobs is None else episodes.with_knobs(knobs))

    def under_each(self, combinations: Sequence[Sequence[Stressor]], choice: Array, which: Array) -> Metrics:
        """The same in one batch, in which each episode meets the combination that `choice` gives it."""
        return self._scored(combinations, which, dataclasses.replace(self.episodes[which], choice=choice))

    def _scored(self, combinations: Sequence[Sequence[Stressor]], which: Array, episodes: Episodes) -> Metrics:
        self._run_twins(which)
        found, stressors = [], [part for combination in combinations for part in combination]
        for place, trace in self._run(episodes, combinations):
            own, twins = metrics(trace), which[place]
            calm = {name: values[twins] for name, values in self._calm.items()}
            same = [np.isclose(own[key], calm[key], 1e-7, 1e-9, equal_nan=True) for key in own.keys() - trace.results]
            extra = scores.reliability(trace) | scores.rises(trace.scenario, own, calm)
            extra |= scores.dip(trace, self._shortfall[:, twins]) | scores.survival(trace, stressors)
            extra["affected"] = 1.0 - np.all(same, axis=0)
            self.affected += int(extra["affected"].sum())
            found.append(_beside(own, extra))
        return join(found)

    def _run(self, episodes: Episodes, stressors: Sequence[Sequence[Stressor]]) -> Iterator[tuple[slice, Trace]]:
        first, small = 0, episodes.length.sum() <= _STEPS_KEPT
        for piece in pieces(episodes):
            for trace in rollouts(self.scenario, self.controller, episodes[piece], self.split, stressors):
                self.trace = trace if small and len(trace.episodes) == len(episodes) else None
                yield slice(first, first + len(trace.episodes)), trace
                first += len(trace.episodes)


def _beside(own: Metrics, extra: Metrics) -> Metrics:
    """A score gives way to a scenario's own metric of the same name. Those of format 1 cannot have one."""
    return own | {name: values for name, values in extra.items() if name not in own}


def metric_names(scenario: Scenario, split: str, stressors: Sequence[Stressor]) -> list[str]:
    """The names of the metrics that a run will have, found from one idle step."""
    first = scenario.timeline(split).episodes()[:1]
    trial = PairedRollouts(scenario, split, Idle(), dataclasses.replace(first, length=np.ones(1, dtype=int)))
    return list(Tally(np.zeros(1)).add(trial.under(stressors) if stressors else trial.calm).means)
