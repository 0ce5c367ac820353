"""What a site's components are to a controller: its stores, its backup supply, its followers and its modes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from marl_grid.components.base import Component, total
from marl_grid.components.battery import Battery
from marl_grid.components.live import ChargeLimits
from marl_grid.control.base import expected_step
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import component_of
from marl_grid.task.view import View

_NEARLY_FULL = 0.999


def modes_of(scenario: Scenario) -> list[list[str]]:
    """The balancing orders that an agent chooses from, if one does."""
    return next((list(a.modes.values()) for agent in scenario.agents.values() for a in agent.act if a.modes), [])


def batteries_of(scenario: Scenario) -> list[str]:
    """The names of the storage components."""
    return [name for name, component in scenario.ranked().items() if component.storage]


def typical_charge(part: Component) -> ChargeLimits | None:
    """A store's size at its typical losses, and above its reserve. Its `live_limits` give only outer bounds."""
    charge = part.live_limits().charge
    if charge and isinstance(part, Battery) and isinstance(plain := part.linearised(), Battery):
        taken, given = plain.capacity_kwh / plain.charge_efficiency, plain.capacity_kwh * plain.discharge_efficiency
        empty = max(charge.empty, min(part.store_limits().reserve_kwh / part.capacity_kwh, _NEARLY_FULL))
        return replace(charge, charge_kwh=taken, discharge_kwh=given, empty=empty)
    return charge


def role_of(part: Component) -> str:
    """A component's `bus_role`, or `other` for a passive component or a store, whose role means nothing."""
    return "other" if part.passive or part.storage else part.bus_role


def profile_sign(part: Component) -> float:
    """The sign of the power of a component that follows a profile, or 0 if it follows none with its power."""
    if part.tracking_signals is None or (rated := part.ranges().get("power_kw")) is None:
        return 0.0
    return 1.0 if rated[1] > 0 else -1.0


def backup_order(scenario: Scenario) -> list[str]:
    """Who balances when the batteries do not: the scenario's order, then any other generator, cheapest first."""
    parts = scenario.ranked()
    order = [entry for entry in scenario.bus.order if not parts[component_of(entry)].storage]
    if not scenario.bus.order and not modes_of(scenario):
        return order
    named = {component_of(entry) for entry in order}
    others = [name for name in parts if name not in named]
    return order + [name for role in ("grid", "generator") for name in others if role_of(parts[name]) == role]


def reactive_shares(scenario: Scenario) -> dict[str, Array]:
    """Equal shares of the reactive load for the batteries' inverters."""
    inverters = [name for name in batteries_of(scenario) if "reactive_kvar" in scenario.components[name].ranges()]
    return {name: np.array(1 / len(inverters)) for name in inverters}


def present_net_load_kw(components: Mapping[str, Component], sim: View) -> Array:
    """What the passive components will draw in the step to be decided, (worlds, 1). It needs `present` foresight."""
    context, zero = expected_step(sim, sim.measured["now"]), np.zeros((sim.n, 1))
    passive = ((sim.measured[name], part) for name, part in components.items() if part.passive)
    return -sum((total(part.request(own, context, None) + zero) for own, part in passive), zero)
