"""The order of the work: controllers that others start from, then the other designs, then `optimum`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from marl_grid.cluster.tasks import Workers
from marl_grid.core.progress import counting
from marl_grid.evaluation.comparison import Comparison, Design, Outcome
from marl_grid.studies.sizing.controllers import TUNED
from marl_grid.studies.sizing.designs import spread
from marl_grid.studies.sizing.job import DesignTask, SizingJob, assess, year_under_optimum
from marl_grid.studies.sizing.plan import SizingPlan

FULL_FITS = 5
"""The designs for which `rule-tuned` is fitted in full. The others start from those."""
OPTIMUM_ON_ALL, NEIGHBOURS = 12, 6
"""`optimum` runs on every acceptable design if there are so few, and otherwise on this many around its best so far."""


def compare(plan: SizingPlan, pool: Workers[SizingJob], optimum: bool | None, progress: bool) -> Comparison:
    """Assess every design. Number 0 is the baseline."""
    recipe = plan.job.recipe
    first: dict[int, DesignTask] = {}
    if plan.once or TUNED in recipe.learns:
        among = [number - 1 for number in (plan.whole() if plan.once else plan.learners) if number]
        full = spread(plan.apart, among, 1 if plan.once else FULL_FITS)
        first = {at + 1: replace(plan.task(at + 1), learns=True) for at in full}
    with counting("Designs", len(plan.changes), progress, after=0) as count:
        outcomes = _map(pool, assess, first, count)
        later = {number: _task(plan, number, outcomes) for number in plan.changes if number not in first}
        outcomes |= _map(pool, assess, later, count)

    def design(number: int) -> Design:
        task, outcome = (first | later)[number], outcomes[number]
        fitted: Any = "refined" if task.others else "own" if task.learns else "shared"
        return Design(
            number, plan.changes[number], plan.scenarios[number], outcome, fitted if outcome.learned else None
        )

    found = Comparison(
        scenario=plan.job.scenario,
        split=plan.job.split,
        controller=recipe.label,
        fields=plan.fields,
        designs=[design(number) for number in plan.changes if number],
        baseline=design(0) if 0 in plan.changes else None,
        requirements=plan.requirements,
        coverage=plan.coverage,
    )
    if optimum is False or recipe.label == "optimum":
        return found
    return _with_optimum(found, plan, pool, bool(optimum), progress)


def _task(plan: SizingPlan, number: int, first: Mapping[int, Outcome]) -> DesignTask:
    task = plan.task(number)
    if number not in plan.learners:
        return task
    if plan.once:
        return replace(task, shared=next(iter(first.values())).learned)
    if not (first and number):
        return replace(task, learns=True)
    others = [({TUNED: it.learned[TUNED]}, float(plan.apart[number - 1, other - 1])) for other, it in first.items()]
    return replace(task, learns=True, others=others)


def _with_optimum(
    found: Comparison, plan: SizingPlan, pool: Workers[SizingJob], on_all: bool, progress: bool
) -> Comparison:
    """Run `optimum` on the featured design, and then on those around its best so far. A failure ends that."""
    wanted = [found.featured]
    while wanted:
        with counting("Designs under optimum", len(wanted), progress, after=0) as count:
            years = _map(
                pool, year_under_optimum, {design.number: plan.task(design.number) for design in wanted}, count
            )
        solved = {number: year for number, year in years.items() if not isinstance(year, str)}
        found = replace(found, optimum={**found.optimum, **solved})
        if failures := [year for year in years.values() if isinstance(year, str)]:
            return replace(found, no_optimum=failures[0])
        near = found.designs if on_all else _around(found.optimum_choice, found.acceptable, plan)
        wanted = [design for design in near if design.number not in found.optimum]
    return found


def _around(centre: Design | None, among: Sequence[Design], plan: SizingPlan) -> list[Design]:
    if centre is None or len(among) <= OPTIMUM_ON_ALL:
        return list(among)
    distances = plan.apart[centre.number - 1, [design.number - 1 for design in among]]
    return [among[at] for at in np.argsort(distances.round(9), kind="stable")[: NEIGHBOURS + 1]]


def _map(
    pool: Workers[SizingJob],
    function: Callable[[SizingJob, DesignTask], Any],
    tasks: Mapping[int, DesignTask],
    count: Callable[[], None],
) -> dict[int, Any]:
    return dict(zip(tasks, pool.map(function, list(tasks.values()), count), strict=True))
