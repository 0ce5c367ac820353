"""What rules, optimisers and trained policies have in common."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from marl_grid.components.base import Context
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator
from marl_grid.task.agent import AgentSpec
from marl_grid.task.filters import Filter, merged_results
from marl_grid.task.view import Foresight, View

__all__ = ["Controller", "Filter", "Foresight", "Overlay", "View", "expected_step", "members"]


class Controller:
    """Decides the commands of a batch of worlds. Subclass it, and write `command`.

    `sim` is a `View`: the measurements, the clock, and as much of the future as `foresight` declares.
    """

    foresight: Foresight = "none"
    """`none`: the past alone. `present`: also the inputs of the step being decided. `forecast`: also future inputs,
    but no stressor. `full`: everything, stressors included."""

    def check(self, scenario: Scenario) -> None:
        """Raise `InputError` if the controller does not suit the scenario. This is called before anything runs."""

    def start(self, scenario: Scenario, sim: Any) -> None:
        """Prepare for the episodes that have just begun in all worlds, and forget any earlier ones."""

    def command(self, sim: Any) -> Command:
        """The command for the next step. Worlds whose episode is over are still stepped, and ignored."""
        raise NotImplementedError

    def results(self) -> dict[str, Array]:
        """The controller's own metrics for the episodes just run, such as a solver's gap. Each is (worlds,)."""
        return {}

    def _ready_for(self, scenario: Scenario) -> None:
        """Do the fitting and reading that `start` would, so that copies in other processes need not repeat it."""
        for inner in self._wrapped():
            inner._ready_for(scenario)

    def _label(self) -> str:
        """The controller's name in results, unless the caller gives it one."""
        return type(self).__name__.lower()

    def _trained_agents(self) -> Mapping[str, AgentSpec] | None:
        """The agents of the trained policies in it, or None if it has none."""
        found = [agents for inner in self._wrapped() if (agents := inner._trained_agents())]
        return {name: agent for agents in found for name, agent in agents.items()} or None

    def _guard_signals(self) -> dict[str, Array]:
        """What a guard in it did in the last step."""
        return merged_results([inner._guard_signals() for inner in self._wrapped()])

    def _memory(self) -> dict[str, Array] | None:
        """All that a built-in rule remembers, with the worlds as each array's first axis. Updating it restores that.

        It is None for any other controller, whose state is not known.
        """
        return None

    def _wrapped(self) -> list[Controller]:
        """The controllers that a mix or a filter passes the work to."""
        return []


class Overlay(Controller):
    """Commands some components itself, on top of the command of `others`, which runs the rest of the site."""

    def __init__(self, others: Controller) -> None:
        self._others, self.foresight = others, others.foresight

    def check(self, scenario: Scenario) -> None:
        self._others.check(scenario)
        self.foresight = self._others.foresight

    def results(self) -> dict[str, Array]:
        return self._others.results()

    def _ready_for(self, scenario: Scenario) -> None:
        self._others._ready_for(scenario)


def members(controller: Controller) -> Iterator[Controller]:
    """A controller, and all those inside it."""
    yield controller
    for inner in controller._wrapped():
        yield from members(inner)


def expected_step(sim: View | Simulator, inputs: Mapping[str, Array]) -> Context:
    """The step to be decided, with the inputs that a controller expects. It is never taken for the episode's last."""
    return Context(sim.plant.hours, inputs, sim.measured["clock"], sim.seeds, last=np.zeros((sim.n, 1), dtype=bool))
