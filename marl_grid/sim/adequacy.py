"""Whether a site can leave load unserved at no cost, which makes `cost` a misleading score."""

from __future__ import annotations

import logging

import numpy as np

from marl_grid.components.base import UNLIMITED_KW
from marl_grid.sim.simulator import Simulator

_log = logging.getLogger("marl_grid")


def warn_if_loss_is_free(sim: Simulator, who: str, consequence: str) -> bool:
    """Warn, and return True, if load can go unserved in the simulator's episodes and that costs nothing."""
    plant, bus = sim.plant, sim.plant.bus
    sheddable = any(part.has_sheddable_demand() for part in plant.components.values())
    key = "unserved_price" if not bus.unserved_price else "shed_price" if sheddable and bus.shed_price == 0 else None
    if key is None or getattr(plant, "objective", None) or _firm_kw(sim) >= _peak_kw(sim):
        return False
    _log.warning("%s: load can go unserved here, and that costs nothing, since bus.%s is 0. %s", who, key, consequence)
    return True


def _peak_kw(sim: Simulator) -> float:
    """The most that the loads can draw together. It is a large bound where the data do not tell."""
    line = sim.timeline

    def highest(given: float | str) -> float:
        if not isinstance(given, str):
            return given
        if given in line.models or sim.stress.touches(given):
            return np.inf
        spread = line.series[given].spread
        return line.tables[given].max() * (1 + spread.size if spread else 1)

    peak = 0.0
    for name, part in sim.plant.components.items():
        most = part.peak_demand_kw(highest)
        peak += np.inf if most and sim.stress.touches(name) else most * part.count
    return min(peak, UNLIMITED_KW)


def _firm_kw(sim: Simulator) -> float:
    """The power that the bus's order can always call on. After an ending there is none."""

    def lowest(given: float | str) -> float:
        if not isinstance(given, str):
            return given
        return 0.0 if sim.stress.touches(given) else sim.timeline.tables[given].min()

    order = [] if getattr(sim.plant, "endings", None) else sim.plant.bus.order
    return sum(
        part.firm_supply_kw(lowest) * part.count
        for name, part in sim.plant.components.items()
        if (name in order or f"{name}+" in order) and not sim.stress.touches(name)
    )
