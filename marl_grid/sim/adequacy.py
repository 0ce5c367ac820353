"""Whether a site can leave load unserved at no cost, which makes `cost` a misleading score."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from marl_grid.components.base import UNLIMITED_KW
from marl_grid.profiles.timeline import Timeline
from marl_grid.sim.plant import Plant
from marl_grid.sim.stress import Stress

_log = logging.getLogger("marl_grid")


def warn_if_loss_is_free(sim: Any, who: str, consequence: str) -> bool:
    """Warn, and return True, if load can go unserved in the simulator's episodes and that costs nothing.

    `sim` is a scenario's simulator, or a view of it.
    """
    plant, bus = sim.plant, sim.plant.bus
    sheddable = any(part.has_sheddable_demand() for part in plant.components.values())
    key = "unserved_price" if not bus.unserved_price else "shed_price" if sheddable and bus.shed_price == 0 else None
    can_shed = any(part.shed_priority() for part in plant.components.values())
    if key is None or plant.objective or not (can_shed or sim.may_fall_short(can_end=bool(plant.endings))):
        return False
    _log.warning("%s: load can go unserved here, and that costs nothing, since bus.%s is 0. %s", who, key, consequence)
    return True


def peak_kw(plant: Plant, line: Timeline, stress: Stress) -> float:
    """The most that the loads can draw together. It is a large bound where the data do not tell."""

    def highest(given: float | str) -> float:
        if not isinstance(given, str):
            return given
        if given in line.models or stress.touches(given):
            return np.inf
        spread = line.origin(given).spread
        return line.tables[given].max() * (spread.most if spread else 1)

    peak = 0.0
    for name, part in plant.components.items():
        most = part.peak_demand_kw(highest)
        peak += np.inf if most and stress.touches(name) else most * part.count
    return min(peak, UNLIMITED_KW)


def firm_kw(plant: Plant, line: Timeline, stress: Stress) -> float:
    """The power that the bus's order can always call on. A network can lose any of it on the way."""
    if plant.network:
        return 0.0

    def lowest(given: float | str) -> float:
        if not isinstance(given, str):
            return given
        return 0.0 if stress.touches(given) else line.tables[given].min()

    order = plant.bus.order
    return sum(
        part.firm_supply_kw(lowest) * part.count
        for name, part in plant.components.items()
        if (name in order or f"{name}+" in order) and not (stress.touches(name) or part.reliability())
    )
