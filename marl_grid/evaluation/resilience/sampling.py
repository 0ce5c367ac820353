"""Monte Carlo over days and stressors."""

from __future__ import annotations

import dataclasses

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.evaluation.metrics import join
from marl_grid.evaluation.resilience.plan import StudyPlan
from marl_grid.evaluation.resilience.tally import Tally
from marl_grid.evaluation.resilience.trial import PairedRollouts, pieces
from marl_grid.profiles.splits import Episodes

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


def sample(plan: StudyPlan, controller: Controller, drawn: dict[str | None, tuple[Episodes, Array]]) -> list[Tally]:
    """The tallies of the unstressed twins, and of each stressor."""
    keep = None if plan.budget <= ALL_METRICS_UP_TO else _MAIN_SCORES
    overlap = any(starts.slide for starts in plan.slots.values())
    tallies = {
        name: Tally(groups, keep, plan.criterion.metrics, plan.shares, overlap) for name, (_, groups) in drawn.items()
    }
    for name, stressors in plan.stressors.items():
        episodes = drawn[name][0]
        for piece in pieces(episodes):
            trial = PairedRollouts(plan.scenario, plan.split, controller, episodes[piece])
            tallies[None].add(trial.calm_scores())
            tallies[name].add(trial.under(stressors))
    return list(tallies.values())
