"""Charging cars by a timer, as wall boxes with a tariff table and a shared import limit do."""

from __future__ import annotations

import numpy as np

from marl_grid.components.base import UNLIMITED_KW, Component, total
from marl_grid.components.grid import Grid
from marl_grid.control.base import Overlay, expected_step
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.task.view import View

PLANNED_SHARE = 0.8
"""The share of the room under an import limit that the timers count on. The rest is for load that is still unseen."""


def cars_of(scenario: Scenario) -> dict[str, Component]:
    """The cars by name: the components that declare an energy which is due by some time."""
    signals = {"due_kwh", "hours_left", "slack_hours"}
    parts = scenario.ranked().items()
    return {
        name: part for name, part in parts if signals <= part.declared_units().keys() and "power_kw" in part.ranges()
    }


def _usual_peak_kw(scenario: Scenario) -> float:
    """The sum of the loads' peaks on the training days."""
    tables = scenario.timeline("train").tables

    def highest(given: float | str) -> float:
        return tables[given].max() if isinstance(given, str) else given

    peaks = (part.count * part.peak_demand_kw(highest) for part in scenario.ranked().values())
    return sum(peak for peak in peaks if np.isfinite(peak))


class OffPeak(Overlay):
    """Spreads each car's energy over the cheap steps of its stay, and what does not fit over the other steps.

    A step is cheap if its published price is at most the mean of the coming day. Where an import limit cannot carry all
    chargers at once, each car counts only on its share of the cheap steps, and charges as early as it can. The cars
    with the least slack then come first. `others` runs the rest of the site.
    """

    def start(self, scenario: Scenario, sim: View) -> None:
        self._others.start(scenario, sim)
        self._cars, self._parts = cars_of(scenario), scenario.ranked()
        self._published = {name for name, spec in scenario.series.items() if spec.foreseeable}
        self._grids = [part for part in self._parts.values() if isinstance(part, Grid)]
        self._limited = all(grid.max_import_kw != UNLIMITED_KW for grid in self._grids)
        prices = ([grid.buy_price, grid.series().get("tariff_buy_price", 0.0)] for grid in self._grids)
        self._tariff = next(filter(None, ([name for name in own if name in self._published] for own in prices)), [0.0])
        self._max_kw = {name: -car.ranges()["power_kw"][0] for name, car in self._cars.items()}
        self._fleet_kw = sum(self._max_kw[name] * car.count for name, car in self._cars.items())
        self._highest_load_kw = np.full((sim.n, 1), _usual_peak_kw(scenario) if self._limited and self._grids else 0.0)

    def command(self, sim: View) -> Command:
        command, cheap, hours = self._others.command(sim), self._cheap(sim), sim.plant.hours
        share = self._planned_share(sim)
        tight = (share < 1).any(axis=1, keepdims=True)
        cheap_within = np.pad((share * cheap).cumsum(axis=1), ((0, 0), (1, 0)))
        for name, max_kw in self._max_kw.items():
            own = sim.measured[name]
            left = np.clip(np.round(own["hours_left"] / hours), 0, cheap.shape[1]).astype(int)
            steps, need = np.take_along_axis(cheap_within, left, axis=1), own["due_kwh"] / hours
            wanted = np.where(cheap[:, :1], need, need - steps * max_kw)
            spread = np.where(tight, 1, np.maximum(np.where(cheap[:, :1], steps, left - steps), 1))
            command.power_kw[name] = -np.clip(wanted / spread, 0, max_kw)
        if self._limited:
            self._ration(command, sim)
        return command

    def _coming(self, given: float | str, sim: View) -> Array:
        """A setting over the coming day, (worlds, steps). A series that is not published stays at its last value."""
        day = np.arange(sim.timeline.day)
        if isinstance(given, str) and given in self._published:
            return sim.feed.ahead(given, sim.t + day[:, None, None])[..., 0].T
        return (sim.measured["series"][given] if isinstance(given, str) else given) + np.zeros((sim.n, len(day)))

    def _cheap(self, sim: View) -> Array:
        """(worlds, steps of the coming day). With no published price, all are cheap."""
        prices = np.sum([self._coming(part, sim) for part in self._tariff], axis=0)
        return prices <= prices.mean(axis=1, keepdims=True) + 1e-12

    def _planned_share(self, sim: View) -> Array:
        """The share of its rating that every charger can have at once, in each step of the coming day."""
        if not (self._limited and self._grids):
            return self._coming(1.0, sim)
        self._highest_load_kw = np.maximum(self._highest_load_kw, sim.measured["bus"]["net_load_kw"])
        room = sum(self._coming(grid.max_import_kw, sim) for grid in self._grids) - self._highest_load_kw
        return np.clip(room * (PLANNED_SHARE / self._fleet_kw), 0.0, 1.0)

    def _ration(self, command: Command, sim: View) -> None:
        """Give the supply that is to be expected to the cars with the least slack, if it is not enough for all."""
        measured = sim.measured
        context = expected_step(sim, dict(measured["series"]) | {key: measured["now"][key] for key in self._published})
        supply = -measured["bus"]["net_load_kw"]
        for name, part in self._parts.items():
            if part.storage or part.bus_role in ("grid", "generator"):
                supply = supply + total(part.limits(measured[name], context)[1] + np.zeros((sim.n, part.count)))
        wanted = -np.hstack([command.power_kw[name] for name in self._cars])
        urgent = np.hstack([measured[name]["slack_hours"] for name in self._cars]).argsort(axis=1, kind="stable")
        asked = np.take_along_axis(wanted, urgent, axis=1)
        given = np.take_along_axis(np.clip(supply + asked - asked.cumsum(axis=1), 0.0, asked), urgent.argsort(1), 1)
        ends = np.cumsum([car.count for car in self._cars.values()])
        command.power_kw |= dict(zip(self._cars, np.hsplit(-given, ends[:-1]), strict=True))
