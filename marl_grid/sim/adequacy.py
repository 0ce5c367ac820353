"""Whether a site can leave load unserved at no cost, which makes `cost` a misleading score."""

from __future__ import annotations

import logging

import numpy as np

from marl_grid.components.base import UNLIMITED_KW
from marl_grid.components.generator import Generator
from marl_grid.components.grid import Grid
from marl_grid.components.load import Load
from marl_grid.sim.simulator import Simulator

_log = logging.getLogger("marl_grid")


def warn_if_loss_is_free(sim: Simulator, who: str, consequence: str) -> bool:
    """Warn, and return True, if load can go unserved in the simulator's episodes and that costs nothing."""
    plant, bus = sim.plant, sim.plant.bus
    sheddable = any(isinstance(part, Load) and part.critical_share < 1 for part in plant.components.values())
    key = "unserved_price" if not bus.unserved_price else "shed_price" if sheddable and bus.shed_price == 0 else None
    if key is None or getattr(plant, "objective", None) or _firm_kw(sim) >= _peak_kw(sim):
        return False
    _log.warning("%s: load can go unserved here, and that costs nothing, since bus.%s is 0. %s", who, key, consequence)
    return True


def _peak_kw(sim: Simulator) -> float:
    """The most that the loads can draw together. It is a large bound where the data do not tell."""
    peak, line = 0.0, sim.timeline
    for name, part in sim.plant.components.items():
        if isinstance(part, Load) and not isinstance(part.profile, str):
            most = part.profile
        elif isinstance(part, Load) and isinstance(series := part.profile, str):
            spread = line.series[series].spread
            most = line.tables[series].max() * (1 + spread.size if spread else 1)
            most = np.inf if series in line.models or sim.stress.touches(series) else most
        else:
            most = np.inf if getattr(part, "consumes", False) else 0.0
        peak += np.inf if most and sim.stress.touches(name) else most * part.count
    return min(peak, UNLIMITED_KW)


def _firm_kw(sim: Simulator) -> float:
    """The power that the bus's order can always call on. After an ending there is none."""
    firm, order = 0.0, [] if getattr(sim.plant, "endings", None) else sim.plant.bus.order
    for name, part in sim.plant.components.items():
        if (name not in order and f"{name}+" not in order) or sim.stress.touches(name):
            continue
        if isinstance(part, Grid) and not isinstance(part.max_import_kw, str):
            firm += part.max_import_kw
        elif isinstance(part, Grid) and isinstance(limit := part.max_import_kw, str) and not sim.stress.touches(limit):
            firm += max(sim.timeline.tables[limit].min(), 0.0)
        elif isinstance(part, Generator):
            firm += min(part.max_kw, part.ramp_kw or np.inf) * part.count
    return firm
