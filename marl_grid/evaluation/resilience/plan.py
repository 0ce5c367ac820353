"""Checking everything about a study before any of it runs."""

from __future__ import annotations

import logging
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.registry import ControllerLike, controller_for, label_of
from marl_grid.core.base import InputError
from marl_grid.core.text import counted
from marl_grid.evaluation.controller_kinds import holds, solves
from marl_grid.evaluation.resilience import effects
from marl_grid.evaluation.resilience.bounds import Bounds, Mode, cut_days, line
from marl_grid.evaluation.resilience.contingencies import Contingency
from marl_grid.evaluation.resilience.criterion import Criterion
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.resilience.scores import SHARES
from marl_grid.evaluation.resilience.starts import Starts, whole
from marl_grid.evaluation.resilience.sweep import affordable
from marl_grid.evaluation.resilience.trial import metric_names
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.stressors import Stressor
from marl_grid.task.view import Foresight, declared, greatest

Controllers = ControllerLike | Sequence[ControllerLike] | Mapping[str, ControllerLike]

MAX_SAMPLES = 1_000_000
FEWEST = {"sweep": 4, "search": 16}
_BUDGET = {"sweep": 8192, "search": 4096}
_SMALL_BUDGET, _STEPS_AN_EPISODE, _UNITS = 256, 100, 20
_log = logging.getLogger("marl_grid")


@dataclass(frozen=True)
class StudyPlan:
    """The controllers, the episodes and the stressors of a study."""

    scenario: Scenario
    """The scenario, with shorter episodes if they were `cut`."""
    split: str
    seed: int
    mode: Mode
    budget: int
    """The stressed episodes of each controller: in all when sampling, and for each stressor in a sweep or search."""
    episodes: Episodes
    """The episodes that run unstressed, unless the study samples, and under each stressor that has no `slots`."""
    remainders: int
    """The number of the split's episodes that are too short to be among `episodes`."""
    controllers: dict[str, Controller]
    rule: str | None
    """The name under which the rule to compare with runs, if one does: `ieee1547`, or else `rule`."""
    stressors: dict[str, list[Stressor]]
    """The stressors by name, with the ranges that the mode gave them."""
    bounds: dict[str, Bounds]
    slots: dict[str, Starts]
    """Where each stressor falls, when sampling or searching."""
    requirements: list[Requirement]
    criterion: Criterion
    cut: bool
    """Whether long episodes were cut into short ones."""
    contingencies: Mapping[str, Contingency]
    """In a study of contingencies, the failure that each stressor stands for."""

    @property
    def shares(self) -> frozenset[str]:
        """The metrics that are known to lie between 0 and 1. A user's metric of the same name is not."""
        return SHARES.difference(self.scenario.for_split(self.split).metrics)

    def foresight(self, controller: str) -> Foresight:
        """What a controller knows, together with the scenario's filters."""
        filters = self.scenario.for_split(self.split).make_filters()
        return greatest(map(declared, (self.controllers[controller], *filters)))

    def method(self) -> Iterator[str]:
        """Sentences on how the study differs from running the split's episodes under the stressors as stated."""
        if self.cut:
            days = self.scenario.timeline(self.split).steps * self.scenario.hours / 24
            yield f"Long episodes are cut to {days:g} days, and each begins in the scenario's start state."
        if self.mode == "samples":
            yield (
                f"{self.budget:,} stressed episodes are shared among the stressors. "
                "Each is compared with the same episode without the stressor."
            )
        elif self.mode == "search":
            yield f"Each search tried {self.budget:,} episodes. A stressed row is its worst one."
        elif self.mode == "sweep":
            yield f"A cell is the mean of {len(self.episodes)} episodes, and a stressed row that of all cells."
        if self.remainders and (fixed := [name for name, room in self.bounds.items() if room.roaming is None]):
            yield f"The runs under {', '.join(fixed)} leave out {counted(self.remainders, 'shorter episode')}."
        if varied := [f"{name} ({line(it.stressors)})" for name, it in self.bounds.items() if it.widened]:
            who = "The stressors are" if varied[1:] else "The stressor is"
            yield f"{who} varied within these ranges, where a..b means from a to b: {'; '.join(varied)}."


def by_name(given: Controllers) -> Mapping[str, ControllerLike]:
    """Controllers by name: the key of a mapping, or else what was typed."""
    if not isinstance(given, Mapping):
        items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        names = [label_of(item) for item in items]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two controllers are called {repeated[0]!r}")
        given = dict(zip(names, items, strict=True))
    if not given:
        raise InputError("name at least one controller, such as rule")
    return given


def make_plan(
    scenario: Scenario,
    controllers: Controllers,
    texts: Sequence[str] | None,
    split: str,
    seed: int,
    mode: Mode,
    samples: int | None,
    require: Sequence[str],
    contingencies: Mapping[str, Contingency] = {},
) -> StudyPlan:
    """Refuse what cannot work. `texts` are names or lines of stressors, and None means all the scenario's."""
    own = scenario.for_split(split)
    stressors = {text: own.stressor(text) for text in (own.stressors if texts is None else texts)}
    stressors |= {name: [each.stressor] for name, each in contingencies.items()}
    if texts is None and not stressors:
        raise InputError(
            "stressors: the scenario has none. Add some, or give one such as 'scale pv 0.5 at 10:00 for 2h'"
        )
    if samples is not None:
        check_whole("samples", samples, FEWEST.get(mode, len(stressors)), MAX_SAMPLES)
    check_whole("seed", seed, 0, 2**32 - 1)
    given = by_name(controllers)
    named = {name: controller_for(item, own) for name, item in given.items()}
    scenario.simulator(split, 1, list(stressors.values()))  # refuses a window outside the episode
    for name, combination in stressors.items():
        if reason := effects.unread(combination, named, scenario, split):
            if texts is not None:
                raise InputError(reason)
            _log.warning("stressor %s: %s.", name, reason)
    _check_picked_units([part for parts in stressors.values() for part in parts if part.units], named, own)
    known = metric_names(scenario, split, next(iter(stressors.values()), [])) if require else []
    requirements = [Requirement.parse(text, known) for text in require]

    timeline, days = scenario.timeline(split), None
    brief_failures = any(each.stressor.duration for each in contingencies.values())
    if (mode != "plain" or brief_failures) and not (timeline.split.only or timeline.split.shift_days):
        days = cut_days(stressors.values(), mode, timeline.steps * own.hours)
    if days:
        scenario = scenario.override({f"splits.{split}.episode": f"{days}d"})
        timeline = scenario.timeline(split)
    episodes = timeline.episodes(seed)
    budget = samples or _default_budget(mode, own, timeline.steps, named)
    chosen, bounds, starts, remainders = np.arange(len(episodes)), {}, {}, 0
    if mode == "plain":
        _note_idle_parts(stressors, scenario, split, episodes)
    else:
        chosen = np.flatnonzero(whole(episodes))
        remainders = len(episodes) - len(chosen)
        chosen = chosen[affordable(len(chosen), budget)] if mode == "sweep" else chosen
        bounds = {name: Bounds(parts, mode, own.hours, timeline.steps) for name, parts in stressors.items()}
        stressors = {name: room.stressors for name, room in bounds.items()}
    if mode in ("samples", "search"):
        starts = {name: Starts(timeline, episodes, room, bool(days)) for name, room in bounds.items()}
    return StudyPlan(
        scenario=scenario,
        split=split,
        seed=seed,
        mode=mode,
        budget=budget,
        episodes=episodes[chosen],
        remainders=remainders,
        controllers=named,
        rule=next((name for rule in ("ieee1547", "rule") for name, item in given.items() if item == rule), None),
        stressors=stressors,
        bounds=bounds,
        slots=starts,
        requirements=requirements,
        criterion=Criterion(own, requirements),
        cut=days is not None,
        contingencies=contingencies,
    )


def _check_picked_units(picking: list[Stressor], controllers: Mapping[str, Controller], scenario: Scenario) -> None:
    """The dynamic programme of `optimum` cannot tell the units of a component apart."""
    if picking and any(holds(controller, "Optimum") for controller in controllers.values()):
        from marl_grid.control.optimise.methods import needs_dynamic

        if needs_dynamic(scenario, scenario.components):
            raise InputError(f"optimum plans like units as one, so it cannot plan for '{picking[0]}'. Use mpc-perfect")


def check_whole(name: str, value: object, least: int, most: int) -> None:
    """Refuse an argument that is not a whole number within some limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name}: give a whole number from {least:,} to {most:,}, not {value!r}")


def _default_budget(mode: Mode, scenario: Scenario, steps: int, controllers: Mapping[str, Controller]) -> int:
    """Fewer episodes where each costs more: if they are long, have many units, or a controller solves for each."""
    if mode not in _BUDGET:
        return 0
    if any(map(solves, controllers.values())):
        return _SMALL_BUDGET
    length, size = max(steps / _STEPS_AN_EPISODE, 1), max(scenario.unit_count / _UNITS, 1)
    return max(int(_BUDGET[mode] / length / size), _SMALL_BUDGET)


def _note_idle_parts(stressors: Mapping[str, list[Stressor]], scenario: Scenario, split: str, on: Episodes) -> None:
    for name, combination in stressors.items():
        if len(combination) > 1:
            for part in effects.idle_parts(combination, scenario, split, on):
                _log.warning("stressor %s: its part '%s' changes nothing in these episodes.", name, part)
