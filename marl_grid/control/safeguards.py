"""What `rule` and `mpc` leave to the site's own relays, which act on the present step as the bus's order does."""

from __future__ import annotations

from typing import Any

import numpy as np

from marl_grid.components.base import UNLIMITED_KW, Component, total
from marl_grid.control.charging import cars_of
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command, Relays
from marl_grid.sim.simulator import Simulator
from marl_grid.task.view import View

OUTAGE_HOURS = 72
"""How long the storage should carry the critical load that the grids and generators cannot."""
PEAK_HOURS = 6
"""The same while the main supply still carries most of that load."""
SUNRISE_HOUR = 10
"""A site that lives on its sources alone expects them back by this hour of the day."""


def has_sheddable_load(scenario: Scenario) -> bool:
    """Whether any load is less than wholly critical."""
    return any(part.has_sheddable_demand() for part in scenario.components.values())


def _import_is_limited(grid: Component) -> bool:
    return grid.firm_supply_kw(lambda given: 0.0 if isinstance(given, str) else given) < UNLIMITED_KW


class Safeguards:
    """Stops exports at a loss and needless generators, and in an outage keeps the storage for the critical load."""

    def __init__(self, scenario: Scenario) -> None:
        parts = scenario.ranked()
        grids = [part for part in parts.values() if part.bus_role == "grid"]
        self._conserves = not scenario.floats
        self._batteries = {name: part for name, part in parts.items() if part.storage}
        self._sheds = has_sheddable_load(scenario)
        lesser = self._sheds or bool(cars_of(scenario))
        generates = any(part.bus_role == "generator" for part in parts.values())
        # There is something to decide where lesser uses can wait, or where some supply outlasts a grid's failure.
        partial = any(generates or len(grids) > 1 or _import_is_limited(grid) for grid in grids)
        self._protects = (lesser or partial) and any(part.storage for part in parts.values())
        sunlit = any(part.can_be_curtailed for part in parts.values())
        self._lives_on_sources = sunlit and not (grids or generates)

    @property
    def acts_in_outages(self) -> bool:
        """Whether they can change what the storage does while a supply is out."""
        return self._conserves and self._protects

    def apply(self, command: Command, sim: View | Simulator, foreseen_kw: Any = 0.0) -> Command:
        """Add them to a command. `foreseen_kw` is the part of an outage that its plan already provides for."""
        if not self._conserves:
            return command
        command.relays = self._relays(sim, foreseen_kw) if self._protects else Relays()
        if not self._sheds:
            command.shed_kw = None
        elif command.shed_kw is None:  # no command to charge is meant to shed load
            command.shed_kw = np.zeros((sim.n, 1))
        return command

    def _relays(self, sim: View | Simulator, foreseen_kw: Any) -> Relays:
        measured, stored_kwh = sim.measured, np.zeros((sim.n, 1))
        for name, part in self._batteries.items():
            stored_kwh = stored_kwh + total(part.deliverable_kwh(measured[name]) + np.zeros((1, part.count)))
        outage_kw = stored_kwh / OUTAGE_HOURS
        if self._lives_on_sources:
            bus, night_hours = measured["bus"], 24 - (measured["clock"]["hour"] - SUNRISE_HOUR) % 24
            dark = bus["demand_kw"] - bus["net_load_kw"] <= bus["critical_kw"]
            outage_kw = np.where(dark, stored_kwh / night_hours, np.inf)
        return Relays(outage_kw + foreseen_kw, stored_kwh / PEAK_HOURS + foreseen_kw)
