"""Where in a network an imbalance falls: which units go without, and whose production is thrown away."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from marl_grid.components.base import Component, total
from marl_grid.core.base import Array
from marl_grid.network.base import Injections, Limits
from marl_grid.network.units import Units


class Shortfalls(NamedTuple):
    """Each is (worlds, units), in kW."""

    demand: Any
    unserved: Any
    critical_unserved: Any
    surplus: Any
    dumped: Any
    """The generators' part of the surplus."""


class Allocation:
    """Shares out each part's imbalance. Within a class of demand or production, every unit bears the same share."""

    def __init__(self, components: Mapping[str, Component], units: Units) -> None:
        self._parts, self._units = components, units
        self._prioritised = units.where(lambda part: part.shed_priority())
        self._generators = units.where(lambda part: part.bus_role == "generator" and not part.passive)
        self._loads = {name for name, part in components.items() if part.demand(np.zeros((1, 1))) is not None}

    def in_the_dark(self, name: str, power_kw: Array, limits: Limits) -> Any:
        """A component's power without supply. It feeds nothing, and what it still asks for is unserved."""
        part = self._parts[name]
        if name in self._loads:
            return np.minimum(power_kw, 0.0)
        if part.storage or part.bus_role != "other":
            return 0.0
        return np.minimum(part.cut_back(power_kw, *limits[name]), 0.0)

    def share_out(
        self, power_kw: Mapping[str, Array], limits: Limits, parts: Sequence[tuple[Array, Injections]], dark: Array
    ) -> Shortfalls:
        """The shortfalls at some powers. `parts` has each part's units as a mask, with its balanced injections."""
        units, worlds = self._units, len(dark)
        whole, critical = {}, {}
        for name, part in self._parts.items():
            if (needs := part.demand(power_kw[name])) is None:
                needs = (-self.in_the_dark(name, power_kw[name], limits),) * 2
            whole[name], critical[name] = needs
        demand, needed = units.joined(whole, worlds), units.joined(critical, worlds)
        fed, sheddable = np.maximum(units.joined(power_kw, worlds), 0.0), demand - needed
        unserved, lost = demand * dark, needed * dark
        surplus = dumped = np.zeros(dark.shape)
        for inside, flows in parts:
            shed = units.joined(flows.shed, worlds) if flows.shed else 0.0
            classes = shed, sheddable * ~self._prioritised, (sheddable - shed) * self._prioritised, needed
            *lesser, last = _in_turn(np.maximum(-flows.imbalance_kw, 0.0), classes, inside)
            unserved, lost = unserved + sum(lesser) + last, lost + last
            classes_fed = fed * ~self._generators, fed * self._generators
            curtailed, burnt = _in_turn(np.maximum(flows.imbalance_kw, 0.0), classes_fed, inside)
            surplus, dumped = surplus + curtailed + burnt, dumped + burnt
        return Shortfalls(demand, unserved, lost, surplus, dumped)


def _in_turn(amount: Any, classes: Sequence[Any], inside: Array) -> list[Any]:
    """What each unit bears of an amount (worlds, 1), when each class takes all that it can before the next."""
    borne = []
    for each in classes:
        room = each * inside
        taken = np.minimum(amount, whole := total(room))
        borne.append(room * (taken / np.maximum(whole, 1e-12)))
        amount = amount - taken
    return borne
