"""Carrying out plans that were made with full foresight."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from marl_grid.components.base import TINY_KW, total
from marl_grid.control.base import Controller, expected_step
from marl_grid.control.optimise.plan import Plan, Setpoints
from marl_grid.control.optimise.window import best_settings
from marl_grid.control.roles import backup_order, batteries_of
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command, component_of
from marl_grid.sim.simulator import Simulator


class Replay(Controller):
    """Commands the set-points of a plan for each world."""

    foresight = "full"

    def __init__(self, plans: Sequence[Plan]) -> None:
        self._plans = plans

    def start(self, scenario: Scenario, sim: Simulator) -> None:
        self.setpoints, self._steps = Setpoints(self._plans, int(sim.length.max())), 0
        self._order = [*backup_order(scenario), *scenario.bus.order]
        if scenario.network:  # a small error in the losses must start no generator
            grids = [entry for entry in self._order if scenario.components[component_of(entry)].bus_role == "grid"]
            self._order = [*grids, *(f"{name}+" for name in batteries_of(scenario)), *self._order]
        ordered = dict.fromkeys(map(component_of, scenario.bus.order))
        reached = [name for name in ordered if sim.stress.silences(name, sim.t)]
        self._reached = sorted(reached, key=lambda name: not scenario.components[name].storage)

    def command(self, sim: Simulator) -> Command:
        t, self._steps = self._steps, self._steps + 1
        command, imbalance = self.setpoints.command(t), self.setpoints.imbalance_kw[t]
        command.setting = best_settings(sim, sim.signals, sim.signals["now"])
        command.power_kw = {name: kw for name, kw in command.power_kw.items() if name not in command.setting}
        for name, loss_kw in self.setpoints.loss_kw.items():  # a slack adds the losses to what it is told
            command.power_kw[name] = command.power_kw[name] - loss_kw[t]
        command.shed_kw = np.maximum(-imbalance, 0.0)
        # The order takes up rounding errors, and what a silenced component fails to do, but no imbalance that is meant.
        # It still reaches a silent component of the bus's own order. Put first, that takes what the plan left to it.
        meant = np.abs(imbalance) > TINY_KW
        silent = [self._must_move(name, command.power_kw.get(name, np.inf), sim) for name in self._reached]
        if not silent:
            command.modes, command.mode = (self._order, ()), meant.astype(int)
            return command
        cases, mode = np.unique(np.hstack([meant, *silent]), axis=0, return_inverse=True)
        command.mode = mode.reshape(-1, 1)
        command.modes = [
            [name for name, quiet in zip(self._reached, case[1:], strict=True) if quiet] + self._order * (not case[0])
            for case in cases
        ]
        return command

    @staticmethod
    def _must_move(name: str, planned_kw: Array | float, sim: Simulator) -> Array:
        """Where a component is silent, and would not go to its planned power by itself."""
        own, power = sim.signals[name], planned_kw
        default = sim.plant.components[name].request(own, expected_step(sim, sim.signals["now"]), None)
        for silent, holds in sim.stress.silences(name, sim.t):
            power = np.where(silent, own["setpoint_kw"] if holds else default, power)
        return total(1.0 - np.isclose(power, planned_kw, rtol=0, atol=TINY_KW)) > 0
