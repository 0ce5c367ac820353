"""Monte Carlo over days and stressors."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.evaluation.metrics import join
from marl_grid.evaluation.pieces import Data, Job, Work, filed, parts_of, within
from marl_grid.evaluation.resilience.plan import StudyPlan
from marl_grid.evaluation.resilience.tally import Sheet, Tally
from marl_grid.evaluation.resilience.trial import PairedRollouts, batches, pieces
from marl_grid.profiles.splits import Episodes
from marl_grid.sim.stressors import Stressor

_SIDES = ("calm", "stressed")
ALL_METRICS_UP_TO = 2000
"""Of more samples than this, only the main scores are kept for each episode."""
_MAIN_SCORES = ("dip_depth_kw", "recovery_hours", "broken", "beyond_tolerance_kwh", "critical_survived", "_worst_step")


def draw(plan: StudyPlan) -> dict[str | None, tuple[Episodes, Array]]:
    """The episodes of each stressor with their groups, and under None all of them.

    The samples are dealt out evenly over the stressors, and each stressor's over the steps at which it may start.
    """
    edges = np.arange(len(plan.slots) + 1) * plan.budget // len(plan.slots)
    drawn: dict[str | None, tuple[Episodes, Array]] = {
        name: _deal(plan, name, np.arange(*edges[at : at + 2])) for at, name in enumerate(plan.slots)
    }
    episodes, groups = zip(*drawn.values(), strict=True)
    fields = [key for key in vars(episodes[0]) if key not in ("knobs", "choice")]
    twins = Episodes(**join([{key: getattr(one, key) for key in fields} for one in episodes]))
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

    @property
    def progress(self) -> int:
        return len(self.episodes)

    def run(self, job: Job) -> Data:
        trial = PairedRollouts(job.scenario, job.split, job.controllers[self.controller], self.episodes, cut=self.cut)
        found = [trial.calm_scores(), trial.under(self.stressors)]
        if self.sheets:
            found = [sheet.subtotal(metrics) for sheet, metrics in zip(self.sheets, found, strict=True)]
        return filed(_SIDES[0], found[0]) | filed(_SIDES[1], found[1])


def blank_tallies(plan: StudyPlan, drawn: dict[str | None, tuple[Episodes, Array]]) -> dict[str | None, Tally]:
    """Empty tallies for the unstressed twins, and for each stressor."""
    keep = None if plan.budget <= ALL_METRICS_UP_TO else _MAIN_SCORES
    overlap = any(starts.slide for starts in plan.slots.values())
    return {
        name: Tally(groups, keep, plan.criterion.metrics, plan.shares, overlap) for name, (_, groups) in drawn.items()
    }


def sample(
    plan: StudyPlan, controller: str, drawn: dict[str | None, tuple[Episodes, Array]], blank: dict[str | None, Tally]
) -> Work[dict[str | None, Tally]]:
    """A controller's tallies. Rounding depends on what is added up at once, so a batch's parts are joined first."""
    own, tallies = plan.scenario.for_split(plan.split), {name: tally.blank() for name, tally in blank.items()}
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
                sheets = blank[None].sheet(slice(before + piece.start, before + piece.stop)), blank[name].sheet(piece)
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
    return tallies
