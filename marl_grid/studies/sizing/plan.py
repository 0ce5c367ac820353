"""Checking every design before any of them runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from marl_grid.control.registry import ControllerLike
from marl_grid.core.base import Array, InputError
from marl_grid.evaluation.comparison import FIGURES, SAVINGS, SURVIVAL
from marl_grid.evaluation.resilience.plan import MAX_SAMPLES, check_whole
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.resilience.trial import metric_names
from marl_grid.evaluation.survival.study import outage_steps
from marl_grid.evaluation.yearly import Coverage
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.studies.sizing import designs
from marl_grid.studies.sizing.controllers import ControllerRecipe, check_options
from marl_grid.studies.sizing.designs import Changes
from marl_grid.studies.sizing.job import DesignTask, SizingJob
from marl_grid.studies.sizing.values import Vary, fields_of


@dataclass(frozen=True)
class SizingPlan:
    """The designs by their numbers, which start at 1. Number 0, if there is one, is the baseline."""

    job: SizingJob
    fields: Mapping[str, Sequence[Any]]
    changes: Mapping[int, Changes]
    scenarios: Mapping[int, Scenario]
    suited: Sequence[int]
    """The designs that the controller can run. The others lack a component that it needs, and get `rule`."""
    once: bool
    apart: Array
    """The distances between the designs, without the baseline."""
    requirements: Sequence[Requirement]
    coverage: Coverage

    @property
    def learners(self) -> Sequence[int]:
        """The designs that need a fitted or trained controller."""
        return self.suited if self.job.recipe.learns else ()

    @property
    def modules(self) -> list[str]:
        """The user's own modules."""
        found = set(self.job.recipe.modules)
        for scenario in self.scenarios.values():
            found.update(scenario.modules(), (path.partition(":")[0] for path in scenario.training.import_paths()))
        return sorted(found)

    def whole(self) -> list[int]:
        """The suited designs that have the most components."""
        counts = {number: len(self.scenarios[number].components) for number in self.suited if number}
        return [number for number, count in counts.items() if count == max(counts.values())]

    def task(self, number: int) -> DesignTask:
        """The work on a design, before it is known where its controller comes from."""
        own, optional = self.scenarios[number], _is_optional(self.job.scenario, self.scenarios[number], number)
        return DesignTask(_name(number, self.changes[number]), own._source, optional, number not in self.suited)


def make_plan(
    scenario: Scenario,
    vary: Vary,
    controller: ControllerLike,
    require: Sequence[str],
    survival: str | float | None,
    samples: int | None,
    fit: str | None,
    steps: int | None,
    split: str,
    seed: int,
    remote: bool,
) -> SizingPlan:
    """Refuse what cannot work. For `remote` workers, all the data are read."""
    own, fields, recipe = scenario.for_split(split), fields_of(vary), ControllerRecipe.of(controller, steps, seed)
    designs.check_fields(scenario, fields, split)
    check_options(recipe, fit)
    check_whole("seed", seed, 0, 2**32 - 1)
    if survival is not None:
        outage_steps(survival, own)
    if samples is not None:
        check_whole("samples", samples, 1, MAX_SAMPLES)
        if survival is None:
            raise InputError("--samples counts outages, so it cannot go with --survival none")

    changes = dict(enumerate(designs.combinations(fields), 1))
    if (baseline := designs.baseline_of(scenario)) is not None:
        changes[0] = baseline
    scenarios = {}
    for number, each in changes.items():
        with at(_name(number, each)):
            scenarios[number] = designs.design(scenario, each)
            scenarios[number].timeline(split)
    fullest = max(scenarios.values(), key=lambda design: len(design.components))
    requirements = _requirements(require, fullest, split, priced=baseline is not None, survives=survival is not None)

    suited, refusals = [], []
    for number, design in scenarios.items():
        try:
            recipe.controller(design.for_split(split), recipe.stand_ins(design))
            suited.append(number)
        except InputError as error:
            refusals.append(error)
            if not _is_optional(scenario, design, number):
                raise error if number == 1 else type(error)(f"{_name(number, changes[number])}: {error}") from None
    if not any(suited):
        raise refusals[0]
    coverage = Coverage.of(fullest, split, fullest.timeline(split).episodes(seed))
    job, apart = SizingJob(scenario, split, seed, recipe, survival, samples), designs.distances(fields)
    plan = SizingPlan(job, fields, changes, scenarios, suited, fit == "once", apart, requirements, coverage)
    if plan.once:
        _check_one_for_all(plan)
    for number, design in scenarios.items() if remote else ():
        with suppress(InputError):  # Only some controllers look at the training days, and they say what is wrong.
            design.timeline("train")
        if number in plan.learners:
            recipe.preload(design)
    return plan


def _name(number: int, changes: Changes) -> str:
    settings = ", ".join(f"{path}={value!s:.60}" for path, value in changes.items())
    return f"design {number} ({settings})" if number else "the baseline of economics"


def _is_optional(scenario: Scenario, design: Scenario, number: int) -> bool:
    return not number or bool(scenario.components.keys() - design.components.keys())


def _requirements(
    texts: Sequence[str], scenario: Scenario, split: str, *, priced: bool, survives: bool
) -> list[Requirement]:
    known = [*FIGURES, *metric_names(scenario, split, [])] if texts else []
    needs = [Requirement.parse(text, known) for text in texts]
    for need in needs:
        with at(f"requirement {str(need)!r}"):
            if need.every and need.metric in FIGURES:
                raise InputError(f"{need.metric} is no figure of one episode. Leave out worst:")
            if need.metric in SURVIVAL and not survives:
                raise InputError("it needs outages. Give their length with --survival")
            if need.metric in SAVINGS and not priced:
                raise InputError("it needs the prices of the equipment. Give them under economics.capital")
    return needs


def _check_one_for_all(plan: SizingPlan) -> None:
    (middle,), recipe = designs.spread(plan.apart, [number - 1 for number in plan.whole()], 1), plan.job.recipe
    stand_ins = recipe.stand_ins(plan.scenarios[middle + 1])
    for task, design in ((plan.task(number), plan.scenarios[number]) for number in plan.suited):
        if not task.optional:
            with at(f"--fit once cannot serve {task.name}, so use --fit each"):
                recipe.controller(design.for_split(plan.job.split), stand_ins)
