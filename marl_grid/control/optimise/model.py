"""The programme of a site: one family of constraints for each component, and the bus between them."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from marl_grid._base import Array
from marl_grid.control.optimise.linear import Linear
from marl_grid.control.optimise.prices import UNPRICED_LOSS
from marl_grid.control.optimise.programme import Programme, Role
from marl_grid.control.optimise.window import Plan, Window
from marl_grid.scenario.schema import Objective
from marl_grid.sim.components.base import Component
from marl_grid.sim.components.grid import Grid

MODULES = ("families", "car", "market")
"""The modules of this package that define families."""

Family = Callable[["Model", str, Any], Any]
"""Adds a component's variables, constraints and costs, and returns its set-point: a `Linear` or an array."""

_F = TypeVar("_F", bound=Family)
_families: dict[type, Family] = {}


def family(kind: type[Component]) -> Callable[[_F], _F]:
    """Register the function that states exactly this class of component. Its subclasses need their own."""

    def register(function: _F) -> _F:
        _families[kind] = function
        return function

    return register


@cache
def families() -> dict[type, Family]:
    """The families by component class."""
    for module in MODULES:
        importlib.import_module(f"{__package__}.{module}")
    return _families


class Model(Programme):
    """The programme for one window. Grid connections come last, so that they can read the others' `power`.

    One that is not `exact` is solved without integers, and its families may approximate.
    """

    def __init__(self, window: Window, *, exact: bool) -> None:
        super().__init__(window.steps)
        self.window, self.exact, self.hours = window, exact, window.scenario.hours
        self.weights = window.scenario.objective or Objective()
        self.setpoints: dict[str, Linear] = {}
        self.power: dict[str, Linear] = {}
        """What each component so far delivers to the bus, (steps, 1)."""
        self.supply = Linear.of(window.zeros)
        """The sum of `power`."""
        self._spare: list[Linear] = []
        self._firm_kw = window.zeros
        self.imports: list[tuple[Linear, Array]] = []
        """Power that is bought, and so is never thrown away, with its price."""
        self._sheddable = Linear.of(window.zeros)
        for name, part in sorted(window.components.items(), key=lambda item: isinstance(item[1], Grid)):
            add = next(families()[kind] for kind in type(part).__mro__ if kind in families())
            self._connect(name, part, Linear.of(add(self, name, part)) + window.zeros)
        self._balance()

    def spend(self, name: str, money: Linear, role: Role = "counted") -> None:
        """Pay a component's cost, (steps, units). It does not count where the scenario has an `objective`."""
        if not self.window.scenario.objective:
            self.pay(self.total(name, money), role)

    def penalise(self, name: str, power_kw: Linear, weight: float) -> None:
        """Pay a component's part of the scenario's `objective`, with one of its `weights`."""
        if weight:
            self.pay(self.total(name, power_kw) * (weight / self.weights.unit_kw))

    def total(self, name: str, each: Linear) -> Linear:
        """The sum over a component's units. A single column stands for every unit."""
        count = self.window.components[name].count
        return each if count == 1 else each.total() * (count / each.shape[1])

    def must_serve(self, spare_kw: Linear, range_kw: Array) -> None:
        """Leave no load unserved while a component, whose power spans `range_kw`, has some to spare."""
        self._spare.append(spare_kw)
        self._firm_kw = self._firm_kw + range_kw

    def silence(self, name: str, steps: Array, holds: bool) -> None:
        """Steer a component, in some (steps, 1), to what it does with no command."""
        part, own, setpoint = self.window.components[name], self.window.state[name], self.setpoints[name]
        if holds or getattr(part, "ramp_kw", None):
            start = own["setpoint_kw"]
            error = setpoint - setpoint.before(start if setpoint.shape[1] > 1 else start.mean())
        else:
            error = setpoint - part.request(own, self.window.context, None)
        self.pay(self.magnitude(error * steps) * (UNPRICED_LOSS * self.hours), "steering")

    def plan(self, x: Array, score: float = np.nan, gap: float = np.nan) -> Plan:
        """The set-points in a solution."""
        return Plan({name: value.at(x) for name, value in self.setpoints.items()}, self.supply.at(x), score, gap)

    def _connect(self, name: str, part: Component, setpoint: Linear) -> None:
        power = self.total(name, setpoint)
        if part.passive and name in self.window.power_share:
            power = power * self.window.power_share[name]
        self.setpoints[name], self.power[name] = setpoint, power
        self.supply = self.supply + power
        if (needs := part.demand(np.full((1, 1), -1.0))) is not None and (share := float((needs[0] - needs[1]).mean())):
            self._sheddable = self._sheddable - power * share

    def _balance(self) -> None:
        bus, (low, high) = self.window.scenario.bus, self.span(self.supply)
        deficit = np.maximum(-low - self._firm_kw, 0.0)
        surplus, unserved = self.variables(0.0, np.maximum(high, 0.0)), self.variables(0.0, deficit)
        self.require(self.supply - surplus + unserved, 0.0, 0.0)
        self.pay(surplus + unserved, "tie")
        for spare in self._spare:
            self.exclusive(unserved, spare)
        for bought, price in self.imports:
            self.exclusive(surplus, bought, tempting=price < 0)
            if not self.exact:
                self.pay(surplus * (np.maximum(-price, 0.0) * self.hours), "steering")
        if self.window.scenario.objective:
            self.pay((surplus + unserved) * (self.weights.imbalance / self.weights.unit_kw))
        elif not bus.unserved_price:
            self.pay(unserved * (UNPRICED_LOSS * self.hours), "steering")
        else:
            self.pay(unserved * (bus.unserved_price * self.hours))
            if bus.shed_price is not None:
                shed = self.variables(0.0, deficit)
                self.require(shed - unserved, high=0.0)
                self.require(shed - self._sheddable, high=np.maximum(-self.span(self._sheddable)[0], 0.0))
                self.pay(shed * ((bus.shed_price - bus.unserved_price) * self.hours))
