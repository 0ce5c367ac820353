"""What can be known before a run about stressors that would do nothing."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.outside.policy import Trained
from marl_grid.core.plugins import is_built_in
from marl_grid.evaluation.controller_kinds import is_fixed_rule
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.stressors import SENSOR_KINDS, Stressor
from marl_grid.task.view import view_for


class _Watched(dict[str, Any]):
    """An owner's signals, which note down those that are looked up."""

    def __init__(self, owner: str, signals: Mapping[str, Any], seen: set[str]) -> None:
        super().__init__(signals)
        self._owner, self._seen = owner, seen

    def __getitem__(self, key: str) -> Any:
        self._seen.add(f"{self._owner}.{key}")
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        """With this, a copy looks up every signal."""
        return super().__iter__()


def signals_read(controller: Controller, scenario: Scenario, split: str) -> set[str] | None:
    """The measured signals that a controller reads, or None if only a run can tell."""
    if scenario.for_split(split).filters or controller._wrapped():
        return None
    if isinstance(controller, Trained):
        terms = [term for agent in controller.agents.values() for term in agent.observe.values()]
        if any(term.function for term in terms):
            return None
        return {name for term in terms if not term.looks_ahead for name in term.names()}
    seen: set[str] = set()
    if not is_fixed_rule(controller):
        return seen if is_built_in(type(controller)) and controller.foresight == "full" else None
    sim = scenario.simulator(split, 1)
    sim.reset(sim.timeline.episodes()[:1])
    view = view_for(controller, sim)
    controller.start(scenario.for_split(split), view)
    sim.measured = {owner: _Watched(owner, own, seen) for owner, own in sim.measured.items()}
    controller.command(view)
    return seen


def unread(
    combination: Iterable[Stressor], controllers: Mapping[str, Controller], scenario: Scenario, split: str
) -> str | None:
    """Why a sensor fault among these can reach none of the controllers."""
    for part in (part for part in combination if part.kind in SENSOR_KINDS):
        read = [signals_read(controller, scenario, split) for controller in controllers.values()]
        if all(names is not None and part.target not in names for names in read):
            others = ", ".join(sorted(set(itertools.chain(*filter(None, read))))) or "none"
            return (
                f"{part.target} is not read by {' or '.join(controllers)}, so '{part}' can do nothing. "
                f"The signals that are read: {others}"
            )
    return None


def idle_parts(combination: Sequence[Stressor], scenario: Scenario, split: str, episodes: Episodes) -> list[Stressor]:
    """The parts that leave their series as it is, such as a cloud at night. The others would hide that in a run."""
    own, idle = scenario.for_split(split), []
    for part in combination:
        what, (name, *_) = part.touches(own)
        profile = own.components[name].series().get("profile") if what == "power" else None
        if what == "series" or profile:
            sim = scenario.simulator(split, len(episodes), [[part]])
            sim.reset(episodes)
            calm, stressed = (sim.outlook(int(episodes.length.max()), stressed=flag) for flag in (False, True))
            after = stressed.series[profile or name] * stressed.power_share.get(name, 1.0)
            if np.array_equal(after, calm.series[profile or name]):
                idle.append(part)
    return idle
