"""`rule`, with the switching by which an operator restores supply after a fault."""

from __future__ import annotations

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.rules import rule_for
from marl_grid.core.base import Array, InputError
from marl_grid.network.feeder import Feeder
from marl_grid.network.restoration import faults_in, restored, ties_of
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.task.view import View


class RestoringRule(Controller):
    """Closes tie switches that join up dark buses and islands, and opens them after the repair. `rule` runs the rest.

    It learns of a fault or a repair a step after it happens. It then decides by a power flow at the last step's loads,
    and keeps to that until the faults change or the network collapses.
    """

    def check(self, scenario: Scenario) -> None:
        switches = scenario.network.switches.values() if scenario.network else ()
        if not any(switch.takes_commands and not switch.closed for switch in switches):
            raise InputError("it needs a network with an open switch that takes commands. Here, use rule")
        self.foresight = rule_for(scenario).foresight

    def start(self, scenario: Scenario, sim: View) -> None:
        self._others, self._network = rule_for(scenario), sim.network
        self._others.start(scenario, sim)
        self._normal = np.array([switch.closed for switch in self._network.layout.switches], dtype=bool)
        self._faults = np.zeros(faults_in(sim.measured).shape, dtype=bool)
        self._closed = np.tile(self._normal, (sim.n, 1))

    def command(self, sim: View) -> Command:
        network, faults, links = self._network, faults_in(sim.measured), sim.measured["network"]["_tripped"].shape[1]
        changed = (faults != self._faults).any(axis=1) | (sim.measured["network"]["collapsed"][:, 0] > 0)
        self._closed[changed] = self._normal
        if len(worlds := np.flatnonzero(changed & faults.any(axis=1))):
            injected = _passive_powers(network, sim)
            for world in worlds:
                self._closed[world] = restored(
                    network, faults[world, :links], ~faults[world, links:], injected[[world]]
                )
        self._faults = faults
        command = self._others.command(sim)
        for tie in ties_of(network.layout):
            command.closed[network.layout.switches[tie].name] = self._closed[:, [tie]] * 1.0
        return command


def _passive_powers(network: Feeder, sim: View) -> Array:
    """What the loads asked for and the sources gave in the last step, as the power flow takes it."""
    parts, units = sim.plant.components, network.units
    kw = {name: sim.measured[name]["power_kw"] for name, part in parts.items() if part.passive}
    kvar = {name: drawn for name in kw if (drawn := parts[name].reactive(kw[name], None)) is not None}
    return units.injected(units.joined(kw, sim.n), units.joined(kvar, sim.n))
