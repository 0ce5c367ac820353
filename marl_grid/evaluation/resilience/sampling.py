"""Monte Carlo over days and stressors."""

from __future__ import annotations

import dataclasses

import numpy as np

from marl_grid import _random
from marl_grid._base import Array
from marl_grid.control.base import Controller
from marl_grid.evaluation.resilience.plan import Plan
from marl_grid.evaluation.resilience.tally import Tally
from marl_grid.evaluation.resilience.trial import Trial, pieces
from marl_grid.profiles.splits import Episodes

ALL_METRICS_UP_TO = 2000
"""Of more samples than this, only the main scores are kept for each episode."""
_MAIN_SCORES = ("dip_depth_kw", "recovery_hours", "broken", "beyond_tolerance_kwh", "critical_survived", "_worst_step")


def draw(plan: Plan) -> dict[str | None, tuple[Episodes, Array]]:
    """The episodes of each stressor with their groups, and under None all of them.

    The samples are dealt out evenly over the stressors, and each stressor's over the same episodes of the split.
    """
    index, pool, count = np.arange(plan.budget), plan.episodes, len(plan.stressors)
    seeds = _random.derive(plan.seed, "sample", index)
    edges = np.arange(count + 1) * plan.budget // count
    turn = index - np.repeat(edges[:-1], np.diff(edges))
    day = np.argsort(_random.uniform(pool.seed, "sample/order"))[turn % len(pool)]
    synthetic = _random.uniform(seeds, "synthetic") < plan.scenario.timeline(plan.split).split.synthetic
    episodes = dataclasses.replace(pool[day], seed=seeds, synthetic=synthetic)
    groups = index if len(pool) == 1 else np.where(synthetic, len(pool) + index, day)
    drawn: dict[str | None, tuple[Episodes, Array]] = {None: (episodes, groups)}
    for at, (name, bounds) in enumerate(plan.bounds.items()):
        own = slice(edges[at], edges[at + 1])
        points = _random.uniform(seeds[own, None], "sample/place", np.arange(len(bounds.axes)))
        drawn[name] = episodes[own].with_knobs(bounds.knobs(points)), groups[own]
    return drawn


def sample(plan: Plan, controller: Controller, drawn: dict[str | None, tuple[Episodes, Array]]) -> list[Tally]:
    """The tallies of the unstressed twins, and of each stressor."""
    keep = None if plan.budget <= ALL_METRICS_UP_TO else _MAIN_SCORES
    tallies = {name: Tally(groups, keep, plan.criterion.metrics, plan.shares) for name, (_, groups) in drawn.items()}
    for name, stressors in plan.stressors.items():
        episodes = drawn[name][0]
        for piece in pieces(episodes):
            trial = Trial(plan.scenario, plan.split, controller, episodes[piece])
            tallies[None].add(trial.calm_scores())
            tallies[name].add(trial.under(stressors))
    return list(tallies.values())
