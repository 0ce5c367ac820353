"""Perturb and observe: the usual way to track a PV array's maximum power point."""

from __future__ import annotations

import numpy as np

from marl_grid.components.base import TINY_KW
from marl_grid.components.thermal_store import ThermalStore
from marl_grid.control.base import Controller, Overlay
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.task.view import View

STEP = 0.0025
"""The best step on the validation days of `tracker`."""


def settable(scenario: Scenario) -> list[str]:
    """The components that take a setting, other than a thermostat's."""
    parts = scenario.components.items()
    return [name for name, part in parts if "setting" in part.ranges() and not isinstance(part, ThermalStore)]


class PerturbAndObserve(Overlay):
    """Moves each setting by a `step`, and turns back unless the power rose. `others` runs the rest of the site.

    In the dark it therefore stays in place. An array that shows a voltage but gives no power is at open circuit, and
    its duty cycle is raised.
    """

    def __init__(self, others: Controller, step: float = STEP) -> None:
        super().__init__(others)
        self._step = step

    def start(self, scenario: Scenario, sim: View) -> None:
        self._others.start(scenario, sim)
        self._last_kw = {name: sim.measured[name]["power_kw"] for name in settable(scenario)}
        self._heading = {name: np.ones_like(power) for name, power in self._last_kw.items()}

    def command(self, sim: View) -> Command:
        command = self._others.command(sim)
        for name, before in self._last_kw.items():
            own = sim.measured[name]
            heading = self._heading[name] * np.where(own["power_kw"] > before + TINY_KW, 1, -1)
            open_circuit = (own["power_kw"] < TINY_KW) & (own.get("voltage_v", 0.0) > 0)
            self._heading[name], self._last_kw[name] = np.where(open_circuit, 1, heading), own["power_kw"]
            command.setting[name] = own["setting"] + self._step * self._heading[name]
        return command
