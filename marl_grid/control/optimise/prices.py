"""Prices that every planner shares."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from marl_grid.components.base import Signals, total
from marl_grid.components.battery import Battery
from marl_grid.components.flexible_load import FlexibleLoad
from marl_grid.components.follower import Follower
from marl_grid.components.generator import Generator
from marl_grid.components.grid import Grid
from marl_grid.control.optimise.window import Window
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario

UNPRICED_LOSS = 1e3
"""Steers a plan, for each kWh unserved, where the scenario puts no price on that."""
SERVES_ANYWAY = "Its plan still serves all the load it can, so a controller that does not may seem cheaper."


def step_score(scenario: Scenario, signals: Mapping[str, Signals]) -> Array:
    """What the last step adds to each world's `objective`, or else `cost`."""
    if (weights := scenario.objective) is None:
        return signals["bus"]["cost"][:, 0]
    score = weights.imbalance * np.abs(signals["bus"]["imbalance_kw"])
    for name, part in scenario.components.items():
        if isinstance(part, Follower):
            score = score + weights.tracking * total(signals[name]["deviation_kw"])
        elif isinstance(part, Generator | FlexibleLoad):
            score = score + weights.control * total(np.abs(signals[name]["power_kw"]))
    return score[:, 0] / weights.unit_kw


def buy_price(window: Window, grid: Grid) -> Array:
    """The cost of an imported kWh in each step, with that of its emissions."""
    return window.value(grid.buy_price) + window.value(grid.co2_kg_per_kwh) * grid.co2_price


def grid_must_serve(scenario: Scenario, name: str) -> bool:
    """Whether a grid takes up any deficit by itself. Then no controller can save by shedding load, so no plan may."""
    return name in scenario.bus.order or f"{name}+" in scenario.bus.order


def stored_value(window: Window, battery: Battery) -> float:
    """What a kWh is worth that is still stored when the horizon ends before the episode does.

    It will replace at least the cheapest supply in sight. So surplus is stored, but nothing is bought only to be kept.
    """
    offers = []
    for part in window.components.values():
        if isinstance(part, Grid):
            offers.append(float(buy_price(window, part).min()))
        elif isinstance(part, Generator):
            power = np.linspace(max(part.min_kw, part.max_kw / 20), part.max_kw, 20)
            offers.append(float((part.cost_per_hour(power) / power).min()))
    cheapest = min(offers, default=window.scenario.bus.shed_price or window.scenario.bus.unserved_price)
    return 0.99 * max(cheapest - battery.wear_price, 0.0) * battery.discharge_efficiency
