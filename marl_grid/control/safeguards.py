"""What `rule` and `mpc` leave to the site's own relays, which act on the present step as the bus's order does."""

from __future__ import annotations

from typing import Any

import numpy as np

from marl_grid.components.base import UNLIMITED_KW, total
from marl_grid.components.battery import Battery
from marl_grid.components.car import Car
from marl_grid.components.grid import Grid
from marl_grid.components.load import Load
from marl_grid.components.source import Source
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
    return any(isinstance(part, Load) and part.critical_share < 1 for part in scenario.components.values())


class Safeguards:
    """Stops exports at a loss and needless generators, and in an outage keeps the storage for the critical load."""

    def __init__(self, scenario: Scenario) -> None:
        parts = scenario.ranked()
        grids = [part for part in parts.values() if isinstance(part, Grid)]
        self._conserves = not scenario.floats
        self._batteries = {name: part for name, part in parts.items() if isinstance(part, Battery)}
        self._sheds = has_sheddable_load(scenario)
        lesser = self._sheds or any(isinstance(part, Car) for part in parts.values())
        generates = any(part.bus_role == "generator" for part in parts.values())
        # There is something to decide where lesser uses can wait, or where some supply outlasts a grid's failure.
        partial = any(generates or len(grids) > 1 or grid.max_import_kw != UNLIMITED_KW for grid in grids)
        self._protects = (lesser or partial) and any(part.storage for part in parts.values())
        sunlit = any(isinstance(part, Source) for part in parts.values())
        self._lives_on_sources = sunlit and not (grids or generates)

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
            usable = np.maximum(measured[name]["stored_kwh"] - part.min_kwh, 0.0)
            stored_kwh = stored_kwh + total(usable) * part.discharge_efficiency
        outage_kw = stored_kwh / OUTAGE_HOURS
        if self._lives_on_sources:
            bus, night_hours = measured["bus"], 24 - (measured["clock"]["hour"] - SUNRISE_HOUR) % 24
            dark = bus["demand_kw"] - bus["net_load_kw"] <= bus["critical_kw"]
            outage_kw = np.where(dark, stored_kwh / night_hours, np.inf)
        return Relays(outage_kw + foreseen_kw, stored_kwh / PEAK_HOURS + foreseen_kw)
