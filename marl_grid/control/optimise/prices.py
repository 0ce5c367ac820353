"""Prices that every planner shares."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from marl_grid.components.base import Signals, total
from marl_grid.control.optimise.window import Window, planned_in_role
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario

UNPRICED_LOSS = 1e3
"""The steering price of an unserved kWh, where the scenario has no `unserved_price`."""
SERVES_ANYWAY = "Its plan still serves all the load it can, so a controller that does not may seem cheaper."


def objective_terms(scenario: Scenario) -> list[tuple[str, str, float]]:
    """The owner, signal and weight of each magnitude that a scenario's `objective` adds up."""
    assert scenario.objective is not None
    weights = {"tracking": scenario.objective.tracking, "control": scenario.objective.control}
    terms = [("bus", "imbalance_kw", scenario.objective.imbalance)]
    for name, part in scenario.components.items():
        terms += [(name, signal, weights[weight]) for weight, signal in part.objective_signals.items()]
    return terms


def step_score(scenario: Scenario, signals: Mapping[str, Signals]) -> Array:
    """What the last step adds to each world's `objective`, or else `cost`."""
    if scenario.objective is None:
        return signals["bus"]["cost"][:, 0]
    terms = [weight * total(np.abs(signals[owner][signal])) for owner, signal, weight in objective_terms(scenario)]
    return sum(terms[1:], terms[0])[:, 0] / scenario.objective.unit_kw


def grid_must_serve(scenario: Scenario, name: str) -> bool:
    """Whether a grid takes up any deficit by itself. Then no controller can save by shedding load, so no plan may."""
    holds_voltage = scenario.network is not None and scenario.components[name].forms_grid()
    return holds_voltage or name in scenario.bus.order or f"{name}+" in scenario.bus.order


def replacement_price(window: Window) -> float:
    """The lowest cost of a kWh from any grid or generator in a window, or else the price of unserved load."""
    suppliers, bus = planned_in_role(window.components, "grid", "generator"), window.scenario.bus
    offers = (float(np.min(window.components[name].supply_price_in(window.context))) for name in suppliers)
    return min(offers, default=bus.shed_price or bus.unserved_price)
