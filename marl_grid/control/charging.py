"""Charging cars by a timer, as a wall box with a tariff table does."""

from __future__ import annotations

import numpy as np

from marl_grid._base import Array
from marl_grid.control.base import Controller
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.components.car import Car
from marl_grid.sim.components.grid import Grid
from marl_grid.sim.simulator import Simulator


def cars_of(scenario: Scenario) -> dict[str, Car]:
    """The cars by name."""
    return {name: part for name, part in scenario.components.items() if isinstance(part, Car)}


class OffPeak(Controller):
    """Spreads each car's energy evenly over the cheap steps of its stay, and what does not fit over the other steps.

    A step is cheap if its published price is at most the mean of the coming day. `others` runs the rest of the site.
    """

    def __init__(self, others: Controller) -> None:
        self._others, self.foresight = others, others.foresight

    def start(self, scenario: Scenario, sim: Simulator) -> None:
        self._others.start(scenario, sim)
        self._cars = cars_of(scenario)
        prices = (part.series().get("buy_price") for part in scenario.components.values() if isinstance(part, Grid))
        self._tariff = next((name for name in prices if name and scenario.series[name].foreseeable), None)

    def command(self, sim: Simulator) -> Command:
        command, cheap, hours = self._others.command(sim), self._cheap(sim), sim.plant.hours
        cheap_within = np.pad(cheap.cumsum(axis=1), ((0, 0), (1, 0)))
        for name, car in self._cars.items():
            own = sim.measured[name]
            left = np.clip(np.round(own["hours_left"] / hours), 0, cheap.shape[1]).astype(int)
            steps, need = np.take_along_axis(cheap_within, left, axis=1), own["due_kwh"] / hours
            overflow = (need - steps * car.max_kw) / np.maximum(left - steps, 1)
            command.power_kw[name] = -np.clip(
                np.where(cheap[:, :1], need / np.maximum(steps, 1), overflow), 0, car.max_kw
            )
        return command

    def _cheap(self, sim: Simulator) -> Array:
        """(worlds, steps of the coming day). With no published price, all are cheap."""
        if self._tariff is None:
            return np.ones((sim.n, sim.timeline.day), dtype=bool)
        prices = sim.feed.ahead(self._tariff, sim.t + np.arange(sim.timeline.day)[:, None, None])[..., 0].T
        return prices <= prices.mean(axis=1, keepdims=True) + 1e-12
