"""Walking a balancing order: each component in turn takes as much of the imbalance as it can."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid._base import Array
from marl_grid.sim.command import Order, component_of
from marl_grid.sim.components.base import Component


def total(values: Array) -> Array:
    """The sum over a component's units, (worlds, 1)."""
    return values if values.shape[1] == 1 else values.sum(axis=1, keepdims=True)


def balance(
    components: Mapping[str, Component],
    power_kw: dict[str, Array],
    limits: Mapping[str, tuple[Any, Any]],
    imbalance_kw: Array,
    order: Order,
    worlds: Array | None = None,
) -> Array:
    """Update `power_kw` in some `worlds` (a mask; all by default) and return the imbalance that is left.

    Units of one component share the work by the room that each has. A generator that starts at its minimum output
    can overshoot, and then those before it get a second turn.
    """
    entries = list(order)
    stepped = [at for at, entry in enumerate(entries) if getattr(components[component_of(entry)], "min_kw", 0)]
    for entry in entries + entries[: max(stepped, default=0)]:
        name = component_of(entry)
        before, (low, high) = power_kw[name], limits[name]
        change = -imbalance_kw if worlds is None else -imbalance_kw * worlds
        if entry != name:
            change = np.maximum(change, 0.0) if entry[-1] == "+" else np.minimum(change, 0.0)
        if before.shape[1] > 1:
            room = np.where(change > 0, high - before, before - low)
            change = change * room / np.maximum(total(room), 1e-12)
        power_kw[name] = components[name].project(before + change, low, high, balancing=True)
        imbalance_kw = imbalance_kw + total(power_kw[name] - before)
    return imbalance_kw
