"""A controller, the scenario's filters and a batch of worlds, stepped together."""

from __future__ import annotations

from collections.abc import Sequence

from marl_grid.control.base import Controller
from marl_grid.control.policy import Policy
from marl_grid.core.base import Array
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator
from marl_grid.sim.stressors import Stressor
from marl_grid.task.filters import FilterChain, checked_command, merged_results
from marl_grid.task.observations import foresight_needed
from marl_grid.task.rewards import RewardFunction, StepRewards
from marl_grid.task.view import declared, greatest, view_for


def settled(controller: Controller, scenario: Scenario) -> Controller:
    """The controller, with a valid foresight. That of a policy grows to what its observations need in this scenario."""
    if isinstance(controller, Policy):
        controller.foresight = greatest([declared(controller), foresight_needed(controller.agents, scenario)])
    declared(controller)
    return controller


class ClosedLoop:
    """One world for each episode. A `stressed` share of them each draws one of the combinations of `stressors`.

    A `sim` takes the place of the scenario's own simulator, and brings its own stressors.
    """

    def __init__(
        self,
        scenario: Scenario,
        controller: Controller,
        episodes: Episodes,
        split: str,
        stressors: Sequence[Sequence[Stressor]] = (),
        stressed: float = 1.0,
        *,
        rewards: bool = True,
        sim: Simulator | None = None,
    ) -> None:
        self.scenario = own = scenario.for_split(split)
        self.sim = sim = sim or scenario.simulator(split, len(episodes), stressors, stressed)
        sim.reset(episodes)
        self._filters = FilterChain(own.make_filters(), sim, controller._trained_agents())
        self._filters.reset()
        self.controller, self._view = settled(controller, own), view_for(controller, self._filters.seen)
        controller.start(own, self._view)
        self._rewards = RewardFunction(own.agents if rewards else {}, own.endings, sim)
        self.guard_signals: dict[str, Array] = {}
        """What a guard did in the last step."""

    def step(self, command: Command | None = None) -> StepRewards:
        """Carry out the controller's command, or another in its place. The controller is asked in either case."""
        asked = self.ask()
        return self.carry_out(asked if command is None else command)

    def ask(self) -> Command:
        """The controller's command for the next step. Call it once in each step."""
        return checked_command(self.controller.command(self._view), self.controller, self.scenario, self.sim.n)

    def carry_out(self, command: Command) -> StepRewards:
        """Take a step with a command, behind the filters."""
        given = self._filters(command)
        self.guard_signals = merged_results([self.controller._guard_signals(), self._filters.signals()])
        rewards = self._rewards.step(given)
        self._filters.sense()
        return rewards

    def results(self) -> dict[str, Array]:
        """The figures of the controller and the filters."""
        return merged_results([self.controller.results(), self._filters.results()])
