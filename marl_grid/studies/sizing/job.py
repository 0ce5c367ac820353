"""The work on one design. It runs in any process, and reads no file."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.control.base import Controller
from marl_grid.control.optimise.optimum import Optimum
from marl_grid.control.registry import controller_for
from marl_grid.core.base import InputError
from marl_grid.evaluation.bills import bills_of
from marl_grid.evaluation.comparison import Outcome
from marl_grid.evaluation.metrics import metrics
from marl_grid.evaluation.resilience.scores import reliability
from marl_grid.evaluation.resilience.tally import Tally
from marl_grid.evaluation.rollout import rollouts
from marl_grid.evaluation.survival import run_survival
from marl_grid.evaluation.yearly import Coverage, Year, gifted_kwh, year_of
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.studies.sizing.controllers import ControllerRecipe, Learned
from marl_grid.task.view import declared, greatest

OPTIMUM_SECONDS = 60.0
"""For each episode. The optimum is only a comparison here, so it is not waited for as long as in `evaluate`."""


@dataclass(frozen=True)
class SizingJob:
    """What the work on all designs shares."""

    scenario: Scenario
    """The scenario as it was given. It carries the data of all the designs."""
    split: str
    seed: int
    recipe: ControllerRecipe
    survival: str | float | None
    samples: int | None


@dataclass(frozen=True)
class DesignTask:
    """One design, and where its controller comes from."""

    name: str
    source: dict[str, Any]
    optional: bool
    """Whether `rule` may stand in for a controller that does not suit it."""
    by_rule: bool
    """Whether the plan has already found that the controller does not suit it."""
    learns: bool = False
    others: Sequence[tuple[Learned, float]] = ()
    shared: Learned = field(default_factory=dict)

    def scenario(self, job: SizingJob) -> Scenario:
        """The design, with the job's data."""
        built = Scenario.build(self.source)
        built._timelines = job.scenario._timelines
        return built


def assess(job: SizingJob, task: DesignTask) -> Outcome:
    """Give a design its controller, and score it without an outage and then in outages."""
    with at(task.name):
        scenario = task.scenario(job)
        learned = job.recipe.learn(scenario, task.others) if task.learns else task.shared
        label, controller = _controller(job, task, scenario.for_split(job.split), learned)
        found = _run(job, scenario, label, controller)
        if label == job.recipe.label:
            found = replace(found, learned=learned)
        if job.survival is None:
            return found
        with _without_notes():  # They differ from design to design, and those of the chosen one are shown.
            options: dict[str, Any] = {"split": job.split, "seed": job.seed, "samples": job.samples, "lole": False}
            survival = run_survival(scenario, {label: controller}, job.survival, **options)
        return replace(found, survival=replace(survival, outages=survival.outages[:0].copy()))


def year_under_optimum(job: SizingJob, task: DesignTask) -> Year | str:
    """A design's year under `optimum`, or why it has none."""
    scenario = task.scenario(job)
    try:
        optimum = controller_for(Optimum(OPTIMUM_SECONDS), scenario.for_split(job.split))
        return _run(job, scenario, "optimum", optimum).year
    except InputError as error:
        return f"{task.name}: {error}"


def _controller(job: SizingJob, task: DesignTask, own: Scenario, learned: Learned) -> tuple[str, Controller]:
    if not task.by_rule:
        try:
            return job.recipe.label, job.recipe.controller(own, learned)
        except InputError:
            if not task.optional:
                raise
    return "rule", controller_for("rule", own)


def _run(job: SizingJob, scenario: Scenario, label: str, controller: Controller) -> Outcome:
    """Score a controller on the same episodes as `evaluate` would."""
    own, episodes = scenario.for_split(job.split), scenario.timeline(job.split).episodes(job.seed)
    tally, bills, gifted = Tally(np.arange(len(episodes))), [], np.zeros(2)
    for trace in rollouts(scenario, controller, episodes, job.split):
        bills.append(bills_of(trace, tally.episodes + np.arange(len(trace.episodes))))
        found = metrics(trace)
        tally.add(found | {name: values for name, values in reliability(trace).items() if name not in found})
        gifted += gifted_kwh(trace)
    year = year_of(own, Coverage.of(scenario, job.split, episodes), tally.means)
    foresight = greatest(map(declared, (controller, *own.make_filters())))
    return Outcome(label, foresight, year, tally, pd.concat(bills), None, gifted)


@contextmanager
def _without_notes() -> Iterator[None]:
    log = logging.getLogger("marl_grid")
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before
