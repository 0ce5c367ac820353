"""A controller on the same episodes without and with stressors."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from marl_grid.control.base import Controller
from marl_grid.control.rules import Idle
from marl_grid.core.base import Array
from marl_grid.evaluation.metrics import join
from marl_grid.evaluation.pieces import Data, Job, Work, here, parts_of, within
from marl_grid.evaluation.resilience import scores
from marl_grid.evaluation.resilience.batch import Batch, Twins
from marl_grid.evaluation.resilience.batch import Metrics as Metrics
from marl_grid.evaluation.resilience.tally import Tally
from marl_grid.evaluation.rollout import batch_size
from marl_grid.evaluation.trace import Trace
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.stressors import Stressor

_T = TypeVar("_T")
_STEPS_AT_ONCE = 100_000
"""Larger batches fall out of the processor's cache, and are slower."""
_STEPS_KEPT = 20_000
"""A trace up to this size is kept, so that a report need not run the controller again."""


def pieces(episodes: Episodes) -> Iterator[slice]:
    """Consecutive slices of some episodes, each with a bounded number of steps."""
    size = max(_STEPS_AT_ONCE // int(episodes.length.max()), 32)
    return (slice(first, min(first + size, len(episodes))) for first in range(0, len(episodes), size))


def batches(scenario: Scenario, episodes: Episodes) -> Iterator[slice]:
    """The slices of `pieces`, cut further where the site has many units or the episodes are long."""
    for piece in pieces(episodes):
        size = batch_size(scenario, episodes[piece])
        yield from (slice(first, min(first + size, piece.stop)) for first in range(piece.start, piece.stop, size))


class PairedRollouts:
    """Runs each episode unstressed when it is first needed. Its stressed runs are scored against that twin.

    The methods that begin with `run` give `Work` for a crew, whose job knows the controller by `name`. The others work
    in this process. With `cut`, the episodes are one part of a wider batch, and are not cut again.
    """

    def __init__(
        self,
        scenario: Scenario,
        split: str,
        controller: Controller,
        episodes: Episodes,
        name: str = "",
        *,
        cut: bool = False,
    ) -> None:
        self.scenario, self.split, self.controller, self.episodes = scenario, split, controller, episodes
        self.name, self._cut = name, cut
        self.trace: Trace | None = None
        """The trace of the last run, if that was asked for and is small."""
        self.affected = 0
        """The number of stressed episodes so far that differed from their twins."""
        self.bills: list[pd.DataFrame] = []
        """The monthly bills of the unstressed episodes so far, if they were asked for."""
        self.drew = False
        """Whether an unstressed episode so far drew from its seed, if that was asked for."""
        self.twins = Twins({}, np.zeros((episodes.length.max(), len(episodes))))
        """The results of the unstressed episodes that have been run so far."""
        self._known = np.zeros(len(episodes), dtype=bool)

    def here(self, work: Work[_T]) -> _T:
        """Do some of its work in this process."""
        return here(Job(self.scenario, self.split, {self.name: self.controller}), work)

    @property
    def calm(self) -> Metrics:
        """The unstressed metrics of all the episodes."""
        self.here(self.run_twins())
        return self.twins.metrics

    def calm_scores(self) -> Metrics:
        """The unstressed metrics, with the scores that compare an episode with its twin."""
        calm = self.calm
        return calm | scores.rises(self.scenario.for_split(self.split), calm, calm)

    def under(self, stressors: Sequence[Stressor], which: Array | None = None, knobs: Array | None = None) -> Metrics:
        """The metrics and scores of some episodes, which may repeat, with ranged stressors placed at `knobs`."""
        return self.here(self.run_under(stressors, which, knobs))

    def under_each(self, combinations: Sequence[Sequence[Stressor]], choice: Array, which: Array) -> Metrics:
        """Like `under`, but each episode meets the combination of stressors that `choice` gives it."""
        return self.here(self._scored(combinations, which, dataclasses.replace(self.episodes[which], choice=choice)))

    def run_twins(
        self, which: Array | None = None, extras: tuple[str, ...] = ("shortfall",), *, counted: bool = False
    ) -> Work[None]:
        """Run the unstressed twins that are still missing. Scoring a stressed run needs the extra `shortfall`."""
        new = np.flatnonzero(~self._known) if which is None else np.unique(which[~self._known[which]])
        if not len(new):
            return
        places, asked = self._batches(self.episodes[new], [], extras, None, counted)
        for place, data in zip(places, self._traced(asked, (yield asked)), strict=True):
            for name, values in within("metrics", data).items():
                blank = np.zeros((len(self.episodes), *values.shape[1:]))
                self.twins.metrics.setdefault(name, blank)[new[place]] = values
            if "shortfall" in extras:
                self.twins.shortfall_kw[: len(data["shortfall"]), new[place]] = data["shortfall"]
            self.drew |= bool(data.get("drew", False))
            if "bills" in extras:
                bills = within("bills", data)
                self.bills.append(pd.DataFrame(bills and bills | {"episode": new[place][bills["episode"]]}))
        self._known[new] = True

    def run_under(
        self,
        stressors: Sequence[Stressor],
        which: Array | None = None,
        knobs: Array | None = None,
        *,
        keep: Sequence[str] | None = None,
        traced: bool = False,
        counted: bool = False,
    ) -> Work[Metrics]:
        """The work of `under`. `keep` limits its metrics, and episodes that are `counted` move the progress bar."""
        which = np.arange(len(self.episodes)) if which is None else which
        episodes = self.episodes[which] if knobs is None else self.episodes[which].with_knobs(knobs)
        return self._scored([stressors], which, episodes, ("trace",) * traced, keep, counted)

    def run_under_each(self, stressors: Sequence[Stressor]) -> Work[list[Metrics]]:
        """All the episodes under each of some stressors alone, in shared batches. Ranges fall alike for them all."""
        count = len(self.episodes)
        choice, which = np.divmod(np.arange(len(stressors) * count), count)
        knobs = np.repeat(Stressor.knobs(self.episodes, 0)[which, None], len(stressors), axis=1)
        episodes = dataclasses.replace(self.episodes[which], choice=choice, knobs=knobs)
        found = yield from self._scored([[stressor] for stressor in stressors], which, episodes, counted=True)
        return [{name: values[choice == at] for name, values in found.items()} for at in range(len(stressors))]

    def _scored(
        self,
        combinations: Sequence[Sequence[Stressor]],
        which: Array,
        episodes: Episodes,
        extras: tuple[str, ...] = (),
        keep: Sequence[str] | None = None,
        counted: bool = False,
    ) -> Work[Metrics]:
        yield from self.run_twins(which)
        places, asked = self._batches(episodes, combinations, extras, keep, counted)
        asked = [
            dataclasses.replace(batch, twins=(self.twins, which[place]))
            for place, batch in zip(places, asked, strict=True)
        ]
        found = []
        for data in self._traced(asked, (yield asked)):
            self.affected += int(data["affected"])
            found.append(within("metrics", data))
        return join(found)

    def _batches(
        self,
        episodes: Episodes,
        combinations: Sequence[Sequence[Stressor]],
        extras: tuple[str, ...],
        keep: Sequence[str] | None,
        counted: bool,
    ) -> tuple[list[slice], list[Batch]]:
        """The pieces for some episodes, and where each lies among them."""
        wholes, own = list(batches(self.scenario, episodes)), self.scenario.for_split(self.split)
        if len(wholes) > 1 or episodes.length.sum() > _STEPS_KEPT:
            extras = tuple(extra for extra in extras if extra != "trace")
        places, asked = [], []
        for whole in wholes:
            for part in [whole] if self._cut else parts_of(whole, self.controller, own):
                cut, count = self._cut or part != whole, counted * (part.stop - part.start)
                places.append(part)
                asked.append(Batch(self.name, episodes[part], combinations, extras, keep, cut, None, count))
        return places, asked

    def _traced(self, asked: list[Batch], results: Iterator[Data]) -> Iterator[Data]:
        """Pass the results on, and keep any trace in them."""
        own, traces = self.scenario.for_split(self.split), []
        for batch, data in zip(asked, results, strict=True):
            if "trace" in batch.extras:
                traces.append(Trace.from_arrays(own, batch.episodes, within("trace", data)))
            yield data
        self.trace = Trace.joined(traces) if traces else None


def metric_names(scenario: Scenario, split: str, stressors: Sequence[Stressor]) -> list[str]:
    """The names of the metrics that a run will have, found from one idle step."""
    first = scenario.timeline(split).episodes()[:1]
    trial = PairedRollouts(scenario, split, Idle(), dataclasses.replace(first, length=np.ones(1, dtype=int)))
    return list(Tally(np.zeros(1)).add(trial.under(stressors) if stressors else trial.calm).means)
