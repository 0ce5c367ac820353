"""Switching off sheddable load before supply is short, and which loads go without."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.components.base import Component, total
from marl_grid.core.base import Array
from marl_grid.network.balancing import sum_of_units
from marl_grid.network.base import Injections


class Shedding:
    """The sheddable loads of a plant. Those without a priority go first, and then those with the highest number."""

    def __init__(self, parts: Mapping[str, Component]) -> None:
        self._parts = parts
        self._levels: dict[float, list[str]] = {}
        for name, part in parts.items():
            if part.has_sheddable_demand():
                self._levels.setdefault(part.shed_priority() or np.inf, []).append(name)
        self._levels = dict(sorted(self._levels.items(), reverse=True))
        self.has_priorities = any(map(np.isfinite, self._levels))

    def rationed_kw(self, flows: Injections, lasting_kw: Array) -> Array:
        """The sheddable load, beyond that already switched off, that the sources and a lasting supply cannot carry."""
        net_load = -sum_of_units(flows.power_kw[name] for name, part in self._parts.items() if part.passive)
        sheddable = sum_of_units(self._sheddable_kw(flows).values())
        return np.maximum(np.minimum(net_load - lasting_kw, sheddable) - flows.shed_kw, 0.0)

    def by_load(self, flows: Injections, commanded_kw: Mapping[str, Array]) -> dict[str, Array]:
        """What each load with a priority goes without. What was switched off by command counts first."""
        sheddable, left = self._sheddable_kw(flows), np.maximum(-flows.imbalance_kw, 0.0)
        commanded = {name: commanded_kw.get(name, 0.0) + np.zeros(kw.shape) for name, kw in sheddable.items()}
        shed: dict[str, Any] = dict.fromkeys(sheddable, 0.0)
        for rooms in (commanded, {name: kw - commanded[name] for name, kw in sheddable.items()}):
            for names in self._levels.values():
                whole = sum(total(rooms[name]) for name in names)
                taken = np.minimum(left, whole)
                shed |= {name: shed[name] + rooms[name] * (taken / np.maximum(whole, 1e-12)) for name in names}
                left = left - taken
        return {name: kw for name, kw in shed.items() if self._parts[name].shed_priority()}

    def _sheddable_kw(self, flows: Injections) -> dict[str, Array]:
        names = (name for level in self._levels.values() for name in level)
        return {name: sheddable_kw(self._parts[name], flows.power_kw[name]) for name in names}


def sheddable_kw(part: Component, power_kw: Array) -> Array:
    """The part of a component's demand that is not critical."""
    whole, critical = part.demand(power_kw) or (0 * power_kw, 0.0)
    return whole - critical
