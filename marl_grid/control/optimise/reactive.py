"""Reactive power for a plan whose active power is settled."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from marl_grid.components.base import Component
from marl_grid.control.optimise.plan import Plan
from marl_grid.control.optimise.window import Window
from marl_grid.core.base import Array


def shares_by_rating(components: Mapping[str, Component]) -> dict[str, Array]:
    """Each inverter's share of the reactive load, by its rating."""
    kva = {name: part.ranges().get("reactive_kvar", (0, 0))[1] * part.count for name, part in components.items()}
    return {name: np.array(size / sum(kva.values())) for name, size in kva.items() if size}


def reactive_setpoints(window: Window, plan: Plan, *, beyond_load: bool = False) -> dict[str, Array]:
    """The inverters' reactive power, shared by the room that each has.

    They bring the reactive import to what the first grid with reactive limits asks for. With `beyond_load` the result
    is what they add to their `shares_by_rating`.
    """
    parts = window.components
    if not window.grids or not shares_by_rating(parts):
        return {}
    rooms, drawn = {}, window.zeros
    for name, part in parts.items():
        power = plan.power_kw[name] * (window.share(name) if part.passive else 1.0)
        if "reactive_kvar" in part.ranges():
            rooms[name] = np.asarray(part.reactive(power, np.array(np.inf)))
        elif (kvar := part.reactive(power, None)) is not None:
            drawn = drawn - window.total(name, kvar)
    room = sum((window.total(name, each) for name, each in rooms.items()), window.zeros)
    for grid in window.grids:
        if (wanted := parts[grid].best_import_kvar(plan.power_kw[grid], drawn, room)) is not None:
            used = np.clip((drawn * (not beyond_load) - wanted) / np.maximum(room, 1e-12), -1.0, 1.0)
            return {name: each * used for name, each in rooms.items()}
    return {}
