"""What a trace shows after an episode has met an ending.

Nothing runs and nobody is served for the rest of the episode, so that ending early never looks cheap.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from marl_grid.components.car import Car
from marl_grid.components.context import Context
from marl_grid.components.thermal_store import ThermalStore
from marl_grid.core.base import Array
from marl_grid.evaluation.trace import ADDITIVE
from marl_grid.scenario.schema import Scenario


def shut_down(scenario: Scenario, signals: dict[str, dict[str, Array]], down: Array) -> None:
    """Overwrite the signals, (steps, episodes), in the steps that are `down` because they follow an ending."""
    last = np.argmax(down, axis=0) - 1, np.arange(down.shape[1])
    bus = signals["bus"]
    cars = {name: part for name, part in scenario.components.items() if isinstance(part, Car)}
    owed = {name: signals[name]["charged_kwh"] + signals[name]["missed_kwh"] for name in cars}
    for owner in ("reward", "ending", "bus", *scenario.components):
        for key, values in signals.get(owner, {}).items():
            if key not in ("demand_kw", "critical_kw", "net_load_kw"):
                flows = owner in ("reward", "ending", "bus") or key.endswith(("_kw", "_kvar", "_kg", "cost"))
                np.copyto(values, 0.0 if flows else values[last], where=down)
    cost = scenario.bus.unserved_cost(bus["demand_kw"], bus["critical_kw"]) * scenario.hours
    outage = {
        "unserved_kw": bus["demand_kw"],
        "critical_unserved_kw": bus["critical_kw"],
        "imbalance_kw": -bus["demand_kw"],
    }
    for key, values in (outage | {"unserved_cost": cost, "cost": cost}).items():
        np.copyto(bus[key], values, where=down)
    if scenario.network:
        _black_out(signals["network"], bus["demand_kw"], down)
    for name, car in cars.items():
        own = signals[name]
        np.copyto(own["missed_kwh"], owed[name] - own["charged_kwh"], where=down)
        np.copyto(own["missed_cost"], np.diff(owed[name], axis=0, prepend=0.0) * car.missed_price, where=down)
        bus["cost"] += own["missed_cost"] * down
    for name, part in scenario.components.items():
        if isinstance(part, ThermalStore):
            _cool_down(scenario, part, signals[name], signals["series"], down)
            bus["cost"] += (signals[name]["discomfort_cost"] + signals[name]["reheat_cost"]) * down


def _cool_down(
    scenario: Scenario, part: ThermalStore, own: dict[str, Array], series: Mapping[str, Array], down: Array
) -> None:
    """Let a store drift without power in the steps that are `down`. Its units are taken to be at their mean."""
    widths, nothing = scenario.widths(), np.zeros(down.shape[1])
    for t in np.flatnonzero(down.any(axis=1)):
        inputs = {key: values[t] / (widths[key] if key.endswith(ADDITIVE) else 1) for key, values in series.items()}
        units = {key: part.count if key.endswith(ADDITIVE) else 1 for key in own}
        before = {key: values[t - 1] / units[key] for key, values in own.items()}
        for key, value in part.advance(before, Context(scenario.hours, inputs, {}, nothing, down[t]), nothing).items():
            np.copyto(own[key][t], value * units[key], where=down[t])


def _black_out(network: dict[str, Array], demand_kw: Array, down: Array) -> None:
    """The network's signals after an ending: it is dark, and all its customers are interrupted."""
    for key, values in network.items():
        np.copyto(values, demand_kw if key == "unserved_kw" else key in ("interrupted", "customers_out"), where=down)
    for share, rise in ("interrupted", "interruptions"), ("customers_out", "customers_cut"):
        np.copyto(network[rise], np.diff(network[share], axis=0, prepend=0.0), where=down)
