"""Reactive power for a plan whose active power is settled."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from marl_grid.components.base import Component
from marl_grid.components.grid import Grid
from marl_grid.control.optimise.window import Plan, Window
from marl_grid.core.base import Array
from marl_grid.physics.voltage import kvar_per_kw, voltage_pu

_INSIDE = 1 - 1e-6


def reactive_shares(components: Mapping[str, Component]) -> dict[str, Array]:
    """Each inverter's share of the reactive load, by its rating."""
    kva = {name: part.ranges().get("reactive_kvar", (0, 0))[1] * part.count for name, part in components.items()}
    return {name: np.array(size / sum(kva.values())) for name, size in kva.items() if size}


def reactive_setpoints(window: Window, plan: Plan, *, beyond_load: bool = False) -> dict[str, Array]:
    """The inverters' reactive power, shared by the room that each has.

    They cancel the site's own, unless the voltage needs more. A voltage that they can bring into its band comes before
    the power factor. One that they cannot is helped as far as the power factor allows. With `beyond_load` the
    result is what they add to their `reactive_shares`.
    """
    parts = window.components
    grids = [name for name, part in parts.items() if isinstance(part, Grid) and (part.line or part.min_power_factor)]
    if not grids:
        return {}
    rooms, drawn = {}, window.zeros
    for name, part in parts.items():
        power = plan.power_kw[name] * (window.share(name) if part.passive else 1.0)
        if "reactive_kvar" in part.ranges():
            rooms[name] = np.asarray(part.reactive(power, np.array(np.inf)))
        elif (kvar := part.reactive(power, None)) is not None:
            drawn = drawn - window.total(name, kvar)
    if not rooms:
        return {}
    grid, import_kw = parts[grids[0]], plan.power_kw[grids[0]]
    assert isinstance(grid, Grid)
    room = sum((window.total(name, each) for name, each in rooms.items()), window.zeros)
    wanted = window.zeros
    if (line := grid.line) and line.reactance_pu:
        rise = voltage_pu(import_kw, window.zeros, line.resistance_pu, line.reactance_pu, line.base_kva) - 1
        band = line.dead_band_pu * _INSIDE
        wanted = (rise - np.clip(rise, -band, band)) * (line.base_kva / line.reactance_pu)
        if grid.min_power_factor:
            allowed = kvar_per_kw(grid.min_power_factor) * np.abs(import_kw) * _INSIDE
            wanted = np.where(np.abs(drawn - wanted) <= room, wanted, np.clip(wanted, -allowed, allowed))
    used = np.clip((drawn * (not beyond_load) - wanted) / np.maximum(room, 1e-12), -1.0, 1.0)
    return {name: each * used for name, each in rooms.items()}
