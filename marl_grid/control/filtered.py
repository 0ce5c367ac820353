"""A controller behind filters."""

from __future__ import annotations

from marl_grid.control.base import Controller
from marl_grid.control.registry import ControllerLike, controller_for
from marl_grid.core.base import Array, InputError
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.task.filters import Filter, FilterChain, checked_command, make_filter, merged_results
from marl_grid.task.guard.filter import Guard
from marl_grid.task.view import View, declared, greatest, view_for

__all__ = ["Filtered", "Guard"]


class Filtered(Controller):
    """A controller whose commands pass through filters: `Filtered("rule", Reserve(0.3))`.

    Its foresight is the greatest of the controller's and the filters', and each of them sees only its own.

    Args:
        controller: Anything that `evaluate` takes as a controller.
        filters: Instances of `Filter`, `"guard"`, or import paths. The first is next to the controller, and the
            scenario's own `filters` follow the last.
    """

    def __init__(self, controller: ControllerLike, *filters: Filter | str) -> None:
        if not filters:
            raise InputError("Filtered needs at least one filter")
        self._given, self._filters = controller, [make_filter(each) for each in filters]
        self._inner = [controller] if isinstance(controller, Controller) else []
        self.foresight = greatest(map(declared, (*self._inner, *self._filters)))
        self._checked_for: Scenario | None = None

    def check(self, scenario: Scenario) -> None:
        self._inner = [controller_for(self._given, scenario)]
        for each in self._filters:
            each.check(scenario)
        self.foresight, self._checked_for = greatest(map(declared, (*self._inner, *self._filters))), scenario

    def _ready_for(self, scenario: Scenario) -> None:
        if scenario is not self._checked_for:
            self.check(scenario)
        super()._ready_for(scenario)

    def start(self, scenario: Scenario, sim: View) -> None:
        if scenario is not self._checked_for:
            self.check(scenario)
        self._chain, self._first = FilterChain(self._filters, sim, self._trained_agents()), True
        self._chain.reset()
        self._view = view_for(self._inner[0], self._chain.seen)
        self._inner[0].start(scenario, self._view)

    def command(self, sim: View) -> Command:
        if not self._first:
            self._chain.sense()
        self._first = False
        return self._chain(checked_command(self._inner[0].command(self._view), self._inner[0], sim.plant, sim.n))

    def results(self) -> dict[str, Array]:
        return merged_results([self._inner[0].results(), self._chain.results()])

    def _guard_signals(self) -> dict[str, Array]:
        return merged_results([super()._guard_signals(), self._chain.signals()])

    def _wrapped(self) -> list[Controller]:
        return self._inner
