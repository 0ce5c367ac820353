"""The rule's logic as a controller of the simulator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.roles import present_net_load_kw, reactive_shares
from marl_grid.control.rules import with_timers
from marl_grid.control.safeguards import Safeguards
from marl_grid.control.tuned.logic import Rule, State
from marl_grid.control.tuned.site import Site
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.task.view import View


def driver(scenario: Scenario, site: Site, numbers: Mapping[str, Any]) -> Controller:
    """The rule with some numbers. Cars, trackers, inverters and relays act as they do under `rule`."""
    driven = _Driver(site, numbers)
    return driven if site.kind == "modes" else with_timers(driven, scenario)


class _Driver(Controller):
    def __init__(self, site: Site, numbers: Mapping[str, Any]) -> None:
        self._site, self._kind = site, site.kind
        self._rule = rule = Rule(site.model_dump(), numbers)
        self.foresight = "present" if site.kind == "modes" else "none"
        self._inputs = {name: name.split(".") for name in rule.inputs}
        self._ahead = np.array(rule.ahead)[:, None, None]

    def start(self, scenario: Scenario, sim: View) -> None:
        self._state: State = {}
        self._safeguards = Safeguards(scenario)
        self._reactive = {} if self._kind == "floating" else reactive_shares(scenario)
        self._fleets = [store.name for store in self._site.stores if store.count > 1 and store.group == "main"]
        self._parts = scenario.components

    def command(self, sim: View) -> Command:
        readings = {name: self._read(sim, *path) for name, path in self._inputs.items()}
        (power_kw, order), orders = self._rule.decide(readings, self._state), self._rule.orders
        if self._kind == "modes":
            return Command(modes=orders, mode=order)
        command = Command(power_kw, reactive_share=self._reactive, order=orders[0] or None)
        if self._kind == "grid":  # A store that is one of many starts from its own household's net load.
            command.share = dict.fromkeys(self._fleets, (order == 0) * 1.0)
        if len(orders) > 1:
            command.modes, command.mode = orders, order
        return self._safeguards.apply(command, sim)

    def _memory(self) -> State:
        return self._state

    def _read(self, sim: View, owner: str, name: str) -> Array:
        if owner == "forecast":
            return sim.feed.ahead(name, sim.t + self._ahead)[..., 0].T
        return present_net_load_kw(self._parts, sim) if owner == "present" else sim.measured[owner][name]
