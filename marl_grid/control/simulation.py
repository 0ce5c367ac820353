"""Stepping a controller through episodes by hand, and branching from any step."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.loop import ClosedLoop
from marl_grid.control.registry import ControllerLike, controller_for
from marl_grid.core.base import Array, InputError
from marl_grid.scenario.loader import ScenarioLike, load
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.task.filters import checked_command
from marl_grid.task.readings import Readings, read_only

_T = TypeVar("_T")


class Simulation:
    """A controller on the episodes that `evaluate` scores, one world for each, before their first step.

    Args:
        scenario: A scenario, or the name or path of one.
        controller: Anything that `evaluate` takes as a controller.
        stressor: The name or the line of a stressor for all worlds.
        split: `train`, `validation` or `test`.
        seed: As in `evaluate`.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        controller: ControllerLike,
        stressor: str | None = None,
        *,
        split: str = "test",
        seed: int = 0,
    ) -> None:
        self._scenario = load(scenario)
        own, episodes = self._scenario.for_split(split), self._scenario.timeline(split).episodes(seed)
        stressors = [] if stressor is None else [own.stressor(stressor)]
        self._loop = ClosedLoop(self._scenario, controller_for(controller, own), episodes, split, stressors)
        self._failed = np.zeros(len(episodes), dtype=bool)

    @property
    def controller(self) -> Controller:
        """The controller. A branch has a copy of its own."""
        return self._loop.controller

    @property
    def t(self) -> Array:
        """The steps taken in each world's episode, (worlds, 1)."""
        return read_only(self._loop.sim.t)

    @property
    def running(self) -> Array:
        """Whether each world has steps left and has met no ending, (worlds,). The others' signals mean nothing."""
        return (self._loop.sim.t < self._loop.sim.length)[:, 0] & ~self._failed

    @property
    def signals(self) -> Mapping[str, Mapping[str, Array]]:
        """The true signals after the last step, read-only: `signals[owner][name]`, (worlds, units)."""
        return {owner: Readings(own) for owner, own in self._loop.sim.signals.items()}

    def step(self, command: Command | None = None) -> None:
        """Advance all worlds by a step. A `command` replaces the controller's, and passes the scenario's filters."""
        if not self.running.any():
            raise InputError("every episode is over")
        if command is not None:
            checked_command(command, self, self._loop.scenario, self._loop.sim.n)
        self._failed = self._failed | self._loop.step(command).failed[:, 0]

    def branch(self) -> Simulation:
        """A copy of the worlds, the controller and the filters, as `copy.deepcopy` gives.

        It continues exactly as this one would, and neither affects the other.
        """
        return copy.deepcopy(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Simulation:
        """The scenario and its data never change, so the copy shares them."""
        memo |= _sharing(self._scenario, self._loop.scenario, self._loop.sim.timeline)
        memo[id(self)] = made = copy.copy(self)
        vars(made).update(copy.deepcopy(vars(self), memo))
        return made


def branch_of(running: _T, *shared: object) -> _T:
    """A copy of a controller or a loop that continues as it would. It shares some scenarios and other objects."""
    return copy.deepcopy(running, _sharing(*shared))


def _sharing(*shared: object) -> dict[int, Any]:
    """The memo with which `copy.deepcopy` leaves some objects, and all that a scenario holds, as they are."""
    memo = {id(each): each for each in shared}
    for scenario in (each for each in shared if isinstance(each, Scenario)):
        memo |= {id(each): each for each in (*vars(scenario).values(), *(scenario.__pydantic_private__ or {}).values())}
    return memo
