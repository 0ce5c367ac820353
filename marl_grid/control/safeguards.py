"""What `rule` and `mpc` leave to the site's own relays, which act on the present step as the bus's order does."""

from __future__ import annotations

from typing import Any

import numpy as np

from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.components.base import UNLIMITED_KW, total
from marl_grid.sim.components.battery import Battery
from marl_grid.sim.components.car import Car
from marl_grid.sim.components.grid import Grid
from marl_grid.sim.components.profiled import Load, Source
from marl_grid.sim.simulator import Simulator

OUTAGE_HOURS = 72
"""How long the storage should carry the critical load that the grids and generators cannot."""
NIGHT_HOURS = 24
"""The same on a site that lives on its sources alone, and expects them back."""


def has_sheddable_load(scenario: Scenario) -> bool:
    """Whether any load is less than wholly critical."""
    return any(isinstance(part, Load) and part.critical_share < 1 for part in scenario.components.values())


class Safeguards:
    """Stops exports at a negative price, and in an outage keeps the storage for the critical load."""

    def __init__(self, scenario: Scenario) -> None:
        parts = scenario.ranked()
        grids = [part for part in parts.values() if isinstance(part, Grid)]
        self._conserves = not scenario.floats
        self._may_lose = any(isinstance(grid.sell_price, str) or grid.sell_price < 0 for grid in grids)
        self._batteries = {name: part for name, part in parts.items() if isinstance(part, Battery)}
        self._sheds = has_sheddable_load(scenario)
        lesser = self._sheds or any(isinstance(part, Car) for part in parts.values())
        generates = any(part.bus_role == "generator" for part in parts.values())
        # There is something to decide where lesser uses can wait, or where some supply outlasts a grid's failure.
        partial = any(generates or len(grids) > 1 or grid.max_import_kw != UNLIMITED_KW for grid in grids)
        self._protects = (lesser or partial) and any(part.storage for part in parts.values())
        sunlit = any(isinstance(part, Source) for part in parts.values())
        self._hours = NIGHT_HOURS if sunlit and not (grids or generates) else OUTAGE_HOURS

    def apply(self, command: Command, sim: Simulator, foreseen_kw: Any = 0.0) -> Command:
        """Add them to a command. `foreseen_kw` is the part of an outage that its plan already provides for."""
        if not self._conserves:
            return command
        command.exports_at_a_loss = not self._may_lose
        if not self._sheds:
            command.shed_kw = None
        elif command.shed_kw is None:  # no command to charge is meant to shed load
            command.shed_kw = np.zeros((sim.n, 1))
        if self._protects:
            usable = (
                total(np.maximum(sim.measured[name]["stored_kwh"] - part.min_kwh, 0.0)) * part.discharge_efficiency
                for name, part in self._batteries.items()
            )
            command.backup_kw = sum(usable, np.zeros((sim.n, 1))) / self._hours + foreseen_kw
        return command
