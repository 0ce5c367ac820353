"""The bus's accounts: what was produced, demanded and left unserved in a step, and what it all cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from marl_grid.components.base import Component, Signals, total
from marl_grid.core.base import Array
from marl_grid.sim.plant import Plant


def bus_signals(
    plant: Plant,
    components: Mapping[str, Component],
    signals: Mapping[str, Signals],
    imbalance: Array,
    balancers: Array,
    hours: float,
    unyielding_kw: Sequence[Array] = (),
) -> Signals:
    """The signals of the bus, from those of the `components`, which are added up in their order."""
    zero = production = net_load = cost = np.zeros_like(imbalance)
    demand = critical = sum(unyielding_kw, zero)
    generated = None
    for name, component in components.items():
        own = signals[name]
        fed = total(np.maximum(own["power_kw"], 0.0))
        production = production + fed
        if component.passive:
            net_load = net_load - total(own["power_kw"])
        elif component.bus_role == "generator":
            generated = fed if generated is None else generated + fed
        if (needs := component.demand(own["power_kw"])) is not None:
            demand, critical = demand + total(needs[0]), critical + total(needs[1])
        for key in own:
            if key.endswith("_cost"):
                cost = cost + total(own[key])
    unserved = np.maximum(-imbalance, 0.0)
    surplus = imbalance + unserved
    critical_unserved = np.maximum(unserved - (demand - critical), 0.0)
    unserved_cost = unserved_cost_of(plant, unserved, critical_unserved) * hours
    found = {
        "imbalance_kw": imbalance,
        "production_kw": production,
        "consumption_kw": production - imbalance,
        "net_load_kw": net_load,
        "demand_kw": demand,
        "critical_kw": critical,
        "unserved_kw": unserved,
        "critical_unserved_kw": critical_unserved,
        "surplus_kw": surplus,
        "balancers": balancers,
        "unserved_cost": unserved_cost,
        "cost": cost + unserved_cost,
    }
    if generated is not None:  # the other producers are curtailed first
        found["dumped_kw"] = np.maximum(surplus - (production - generated), 0.0)
    return found


def unserved_cost_of(plant: Plant, unserved_kw: Array, critical_kw: Array) -> Array:
    """The cost per hour of unserved power, of which a part is critical."""
    price, shed_price = plant.bus.unserved_price, plant.bus.shed_price
    return unserved_kw * price if shed_price is None else critical_kw * price + (unserved_kw - critical_kw) * shed_price
