"""Monte Carlo over days and stressors."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.evaluation.controller_kinds import solves
from marl_grid.evaluation.metrics import join
from marl_grid.evaluation.pieces import Data, Job, Work, filed, parts_of, within
from marl_grid.evaluation.resilience import scores
from marl_grid.evaluation.resilience.batch import Batch, Twins
from marl_grid.evaluation.resilience.plan import StudyPlan
from marl_grid.evaluation.resilience.repeats import distinct, may_repeat
from marl_grid.evaluation.resilience.tally import Sheet, Tally
from marl_grid.evaluation.resilience.trial import PairedRollouts, batches, pieces
from marl_grid.profiles.splits import Episodes
from marl_grid.sim.stressors import Stressor

Drawn = dict[str | None, tuple[Episodes, Array]]
"""The episodes of each stressor with their groups, and under None the unstressed twins of them all."""
Tallies = dict[str | None, Tally]

_MOST_REPEATING = 10_000
"""The most samples in a piece whose episodes repeat each other, unless one batch is larger. It bounds the memory."""
_SIDES = ("calm", "stressed")
ALL_METRICS_UP_TO = 2000
"""Of more samples than this, only the main scores are kept for each episode."""
_MAIN_SCORES = ("dip_depth_kw", "recovery_hours", "broken", "beyond_tolerance_kwh", "critical_survived", "_worst_step")


def draw(plan: StudyPlan) -> Drawn:
    """Deal the samples out evenly over the stressors, and each stressor's over the steps at which it may start."""
    edges = np.arange(len(plan.slots) + 1) * plan.budget // len(plan.slots)
    drawn: Drawn = {name: _deal(plan, name, np.arange(*edges[at : at + 2])) for at, name in enumerate(plan.slots)}
    episodes, groups = zip(*drawn.values(), strict=True)
    twins = Episodes.joined([dataclasses.replace(some, knobs=None) for some in episodes])
    return {None: (twins, np.concatenate(groups)), **drawn}


def _deal(plan: StudyPlan, stressor: str, index: Array) -> tuple[Episodes, Array]:
    starts, bounds = plan.slots[stressor], plan.bounds[stressor]
    pool, seeds = starts.episodes, draws.derive(plan.seed, "sample", index)
    points = draws.uniform(seeds[:, None], "sample/place", np.arange(len(bounds.axes)))
    turns = np.arange(len(index)) % len(pool) + (0.5 if bounds.roaming is None else points[:, bounds.roaming])
    order = np.argsort(draws.uniform(pool.seed, "sample/order", starts.shift), kind="stable")
    slots, within = starts.pick(turns / len(pool), bounds.room(points, pool.length[:1])[0], order)
    if bounds.roaming is not None:
        points[:, bounds.roaming] = within
    synthetic = draws.uniform(seeds, "synthetic") < plan.scenario.timeline(plan.split).split.synthetic
    episodes = dataclasses.replace(pool[slots], seed=seeds, synthetic=synthetic)
    alone = synthetic | (len(plan.episodes) + plan.remainders == 1)
    groups = np.where(alone, -1 - index, starts.source[slots])
    return episodes.with_knobs(bounds.knobs(starts.place(slots, points))), groups


@dataclasses.dataclass(frozen=True)
class Samples:
    """The piece that runs some episodes unstressed and stressed. Its result has `calm/` and `stressed/`."""

    controller: str
    episodes: Episodes
    stressors: Sequence[Stressor]
    cut: bool
    """Whether it is a part of a wider batch."""
    sheets: tuple[Sheet, Sheet] | None
    """With these it gives subtotals, and otherwise each episode's metrics."""
    twins: tuple[Twins, Array] | None = dataclasses.field(default=None, compare=False)
    """With `sheets`: unstressed episodes that have been run already, and which of them is each episode's twin."""

    @property
    def progress(self) -> int:
        return len(self.episodes)

    def run(self, job: Job) -> Data:
        if self.twins and self.sheets:
            found = self._run_distinct(job, self.sheets, *self.twins)
        else:
            controller = job.controllers[self.controller]
            trial = PairedRollouts(job.scenario, job.split, controller, self.episodes, cut=self.cut)
            found = [trial.calm_scores(), trial.under(self.stressors)]
            if self.sheets:
                found = [sheet.subtotal(metrics) for sheet, metrics in zip(self.sheets, found, strict=True)]
        return filed(_SIDES[0], found[0]) | filed(_SIDES[1], found[1])

    def _run_distinct(self, job: Job, sheets: tuple[Sheet, Sheet], twins: Twins, twin_of: Array) -> list[Data]:
        """Run one stressed episode of each kind. If those turn out to draw from their seeds, run every episode."""

        def run(which: Array | slice) -> Data:
            own = twins, twin_of[which]
            return Batch(self.controller, self.episodes[which], [self.stressors], ("drew",), None, True, own).run(job)

        site = job.scenario.for_split(job.split)
        first, kinds = distinct(self.episodes, self.stressors, site.hours)
        stressed = within("metrics", data := run(first))
        if data["drew"] and len(first) < len(kinds):
            stressed = join([within("metrics", run(part)) for part in batches(job.scenario, self.episodes)])
            kinds = np.arange(len(kinds))
        calm = twins.metrics | scores.rises(site, twins.metrics, twins.metrics)
        return [sheets[0].subtotal(calm, twin_of), sheets[1].subtotal(stressed, kinds)]


def blank_tallies(plan: StudyPlan, drawn: Drawn) -> Tallies:
    """Empty tallies for the unstressed twins, and for each stressor."""
    keep = None if plan.budget <= ALL_METRICS_UP_TO else _MAIN_SCORES
    overlap = any(starts.slide for starts in plan.slots.values())
    return {
        name: Tally(groups, keep, plan.criterion.metrics, plan.shares, overlap) for name, (_, groups) in drawn.items()
    }


def sample(plan: StudyPlan, controller: str, drawn: Drawn, blank: Tallies) -> Work[Tallies]:
    """A controller's tallies, from those of `blank_tallies`."""
    tallies = {name: tally.blank() for name, tally in blank.items()}
    if twins := (yield from _shared_twins(plan, controller, drawn[None][0])):
        yield from _sample_distinct(plan, controller, drawn, tallies, *twins)
    else:
        yield from _sample_each(plan, controller, drawn, tallies)
    return tallies


def _shared_twins(plan: StudyPlan, name: str, episodes: Episodes) -> Work[tuple[Twins, Array] | None]:
    """The distinct unstressed episodes, and which of them is each sample's. It is None if that would save little."""
    controller, stressors = plan.controllers[name], [part for parts in plan.stressors.values() for part in parts]
    if next(pieces(episodes)).stop == len(episodes) and not solves(controller):
        return None
    if not may_repeat(plan.scenario, plan.split, controller, stressors, episodes):
        return None
    first, kinds = distinct(episodes)
    if 2 * len(first) > len(episodes):
        return None
    trial = PairedRollouts(plan.scenario, plan.split, controller, episodes[first], name)
    yield from trial.run_twins(None, ("shortfall", "drew"))
    return None if trial.drew else (trial.twins, kinds)


def _sample_distinct(
    plan: StudyPlan, controller: str, drawn: Drawn, tallies: Tallies, twins: Twins, twin_of: Array
) -> Work[None]:
    """Put the samples of each kind into one piece, which runs them once."""
    asked, places, before = [], [], 0
    for name, stressors in plan.stressors.items():
        episodes = drawn[name][0]
        for place in _places_by_kind(plan, plan.controllers[controller], episodes, stressors):
            needed, which = np.unique(twin_of[before + place], return_inverse=True)
            sheets = tallies[None].sheet(before + place), tallies[name].sheet(place)
            asked.append(Samples(controller, episodes[place], stressors, True, sheets, (twins.only(needed), which)))
            places.append((name, before, place))
        before += len(episodes)
    for (name, before, place), data in zip(places, (yield asked), strict=True):
        tallies[None].merge(within(_SIDES[0], data), before + place)
        tallies[name].merge(within(_SIDES[1], data), place)


def _places_by_kind(
    plan: StudyPlan, controller: Controller, episodes: Episodes, stressors: Sequence[Stressor]
) -> Iterator[Array]:
    """The indices of the samples in each piece. A piece has at most one batch of kinds."""
    site = plan.scenario.for_split(plan.split)
    first, kinds = distinct(episodes, stressors, site.hours)
    order = np.argsort(kinds, kind="stable")
    edges = np.searchsorted(kinds[order], np.arange(len(first) + 1))
    most = max(next(batches(plan.scenario, episodes)).stop, _MOST_REPEATING)
    for whole in batches(plan.scenario, episodes[first]):
        for part in parts_of(whole, controller, site):
            place = order[edges[part.start] : edges[part.stop]]
            yield from np.array_split(place, math.ceil(len(place) / most))


def _sample_each(plan: StudyPlan, controller: str, drawn: Drawn, tallies: Tallies) -> Work[None]:
    """Run each sample and its twin. Rounding depends on what is added up at once, so a batch's parts are joined."""
    own = plan.scenario.for_split(plan.split)
    sums: list[tuple[str, list[Samples]]] = []
    before = 0
    for name, stressors in plan.stressors.items():
        for piece in pieces(episodes := drawn[name][0]):
            some, wholes = episodes[piece], list(batches(plan.scenario, episodes[piece]))
            parts = [
                (part, part != whole) for whole in wholes for part in parts_of(whole, plan.controllers[controller], own)
            ]
            if len(parts) > len(wholes):
                sums.append((name, [Samples(controller, some[part], stressors, cut, None) for part, cut in parts]))
            else:
                sheets = (
                    tallies[None].sheet(slice(before + piece.start, before + piece.stop)),
                    tallies[name].sheet(piece),
                )
                sums.append((name, [Samples(controller, some, stressors, False, sheets)]))
        before += len(episodes)
    results = yield [part for _, asked in sums for part in asked]
    for name, asked in sums:
        found = [next(results) for _ in asked]
        for side, tally in zip(_SIDES, (tallies[None], tallies[name]), strict=True):
            if asked[0].sheets:
                tally.merge(within(side, found[0]))
            else:
                tally.add(join([within(side, data) for data in found]))
