"""What `rule` and `mpc` leave to the site's own relays, which act on the present step as the bus's order does."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from marl_grid.components.base import TINY_KW, UNLIMITED_KW, Component, Signals, total
from marl_grid.components.thermal_store import ThermalStore
from marl_grid.control.charging import cars_of
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command, Relays
from marl_grid.sim.simulator import Simulator
from marl_grid.task.view import View

OUTAGE_HOURS = 72
"""How long the storage should carry the critical load that the grids and generators cannot."""
PEAK_HOURS = 6
"""How long the storage should carry that load while the main supply still carries most of it."""
REFILL_HOURS = 4
"""An empty reserve is refilled in this time. Any faster would make a peak of its own."""
SUNRISE_HOUR = 10
"""A site that lives on its sources alone expects them back by this hour of the day."""


def has_sheddable_load(scenario: Scenario) -> bool:
    """Whether any load is less than wholly critical."""
    return any(part.has_sheddable_demand() for part in scenario.components.values())


def _import_is_limited(grid: Component) -> bool:
    return grid.firm_supply_kw(lambda given: 0.0 if isinstance(given, str) else given) < UNLIMITED_KW


def _of_working_units(part: Component, own: Signals, each: Any) -> Array:
    """The sum of a figure over the units that were in service in the last step."""
    return total((each * own["in_service"] if "in_service" in own else each) + np.zeros((1, part.count)))


class Safeguards:
    """Stops exports at a loss and needless generators, and in an outage keeps the storage for the critical load."""

    def __init__(self, scenario: Scenario) -> None:
        parts = scenario.ranked()
        grids = [part for part in parts.values() if part.bus_role == "grid"]
        self._conserves = not scenario.floats
        self._batteries = {name: part for name, part in parts.items() if part.storage}
        self._sheds = has_sheddable_load(scenario)
        heats = any(isinstance(part, ThermalStore) for part in parts.values())
        lesser = self._sheds or heats or bool(cars_of(scenario))
        generates = any(part.bus_role == "generator" for part in parts.values())
        # There is something to decide where lesser uses can wait, or where some supply outlasts a grid's failure.
        partial = any(generates or len(grids) > 1 or _import_is_limited(grid) for grid in grids)
        self._protects = (lesser or partial) and any(part.storage for part in parts.values())
        sunlit = any(part.can_be_curtailed for part in parts.values())
        self._lives_on_sources = sunlit and not (grids or generates)
        self._generators = {name: part for name, part in parts.items() if part.bus_role == "generator"}
        self._reserves = {n: kwh for n, part in self._batteries.items() if (kwh := part.store_limits().reserve_kwh)}
        self._rations = self._sheds and any(part.shed_priority() or part.has_tank() for part in parts.values())
        self._stands_by = bool(self._batteries) and any(part.reliability() for part in self._generators.values())
        self._sunlit, self._hours = sunlit, scenario.hours

    @property
    def acts_in_outages(self) -> bool:
        """Whether the safeguards can change what the storage does while a supply is out."""
        return self._conserves and (self._protects or self._rations or self._stands_by)

    def apply(self, command: Command, sim: View | Simulator, foreseen_kw: Any = 0.0) -> Command:
        """Add the safeguards to a command. `foreseen_kw` is the part of an outage that the plan already covers."""
        if not self._conserves:
            return command
        command.relays = self._relays(sim, foreseen_kw) if self._protects else Relays()
        if self._reserves or self._rations or self._stands_by:
            self._provide_for_outages(command.relays, sim.measured)
        if not self._sheds:
            command.shed_kw = None
        elif command.shed_kw is None:  # no command to charge is meant to shed load
            command.shed_kw = np.zeros((sim.n, 1))
        return command

    def _stored_kwh(self, measured: Mapping[str, Signals]) -> Any:
        """What the storage could deliver in an outage."""
        stored_kwh: Any = 0.0
        for name, part in self._batteries.items():
            own: Any = ChainMap({"_outage": 1.0}, measured[name]) if name in self._reserves else measured[name]
            stored_kwh = stored_kwh + _of_working_units(part, own, part.deliverable_kwh(own))
        return stored_kwh

    def _fuelled_kw(self, measured: Mapping[str, Signals], hours: Any) -> Any:
        """The power that the generators could keep up for so long."""
        parts = self._generators.items()
        return sum(_of_working_units(p, measured[name], p.lasting_kw(measured[name], hours)) for name, p in parts)

    def _provide_for_outages(self, relays: Relays, measured: Mapping[str, Signals]) -> None:
        """Refill reserves, ration sheddable load, and keep the storage full while a generator may fail."""
        for name, reserve_kwh in self._reserves.items():
            own = measured[name]
            if (missing_kwh := reserve_kwh * own.get("health", 1.0) - own["stored_kwh"]).max() > TINY_KW:
                relays.refill_kw[name] = total(np.clip(missing_kwh / self._hours, 0.0, reserve_kwh / REFILL_HOURS))
        if self._rations:
            relays.lasting_kw = partial(self._lasting_kw, measured)
        if self._stands_by:
            relays.stand_by = partial(self._has_fuel_to_stand_by, measured)

    def _lasting_kw(self, measured: Mapping[str, Signals]) -> Array:
        return self._stored_kwh(measured) / OUTAGE_HOURS + self._fuelled_kw(measured, OUTAGE_HOURS)

    def _has_fuel_to_stand_by(self, measured: Mapping[str, Signals]) -> Any:
        """A full store takes nothing from the sources. So it stands by only while the fuel would last without them."""
        if not (self._sunlit and any(part.has_tank() for part in self._generators.values())):
            return True
        hours = np.maximum(OUTAGE_HOURS - measured["bus"]["outage_hours"], PEAK_HOURS)
        needed_kw = np.minimum(measured["bus"]["critical_kw"], self._fuelled_kw(measured, self._hours))
        return self._fuelled_kw(measured, hours) >= needed_kw

    def _relays(self, sim: View | Simulator, foreseen_kw: Any) -> Relays:
        measured = sim.measured
        stored_kwh = self._stored_kwh(measured) + np.zeros((sim.n, 1))
        outage_kw = stored_kwh / OUTAGE_HOURS
        if self._lives_on_sources:
            bus, night_hours = measured["bus"], 24 - (measured["clock"]["hour"] - SUNRISE_HOUR) % 24
            dark = bus["demand_kw"] - bus["net_load_kw"] <= bus["critical_kw"]
            outage_kw = np.where(dark, stored_kwh / night_hours, np.inf)
        return Relays(outage_kw + foreseen_kw, stored_kwh / PEAK_HOURS + foreseen_kw)
