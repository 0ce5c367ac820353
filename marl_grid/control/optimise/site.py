"""The programme of a site: each component's formulation, and the bus between them."""

from __future__ import annotations

from typing import Any

import numpy as np

from marl_grid.components.builder import Role
from marl_grid.components.linear import Linear
from marl_grid.control.optimise.builder import ComponentBuilder
from marl_grid.control.optimise.couplings import couple
from marl_grid.control.optimise.plan import Plan
from marl_grid.control.optimise.prices import UNPRICED_LOSS
from marl_grid.control.optimise.programme import Programme
from marl_grid.control.optimise.window import Window
from marl_grid.core.base import Array, InputError
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Objective


class SiteProgramme(Programme):
    """The programme for one window. Grid connections come last, since their bounds follow from the others' power.

    A programme that is not `exact` is solved without integers, and its formulations may approximate.
    """

    def __init__(self, window: Window, *, exact: bool) -> None:
        super().__init__(window.steps)
        self.window, self.exact, self.hours = window, exact, window.scenario.hours
        self.weights = window.scenario.objective or Objective()
        self.zeros = np.zeros((self.steps, self.parts))
        self.setpoints: dict[str, Linear] = {}
        self.power: dict[str, Linear] = {}
        """What each component so far delivers to the bus, (steps, parts)."""
        self.supply = Linear.of(self.zeros)
        """The sum of `power`."""
        self.curtailment_prices: list[Array] = []
        self._spare: list[Linear] = []
        self._firm_kw = self.zeros
        self.imports: list[tuple[Linear, Array]] = []
        """Power that is bought, and so is never thrown away, with its price."""
        self.exports: list[Linear] = []
        self.stores: list[tuple[str, Linear, Linear]] = []
        """Each store's name, and the power that it takes and that it delivers."""
        self.cut_back: list[Linear] = []
        """What the bus takes from loads whose ramp would keep them running."""
        self.switched_off: dict[str, tuple[Linear, Linear, Array]] = {}
        """For each load with a priority: the power that is switched off, its variables, and their upper bounds."""
        self.clipped_charge: dict[str, Linear] = {}
        """By store, what it takes from a source beyond the rating of their inverter. The bus never cuts that."""
        self._flexible: list[Linear] = []
        self._demand_kw = self._sheddable_kw = self.zeros
        for name in window.components:
            if name not in window.grids:
                self._add(name)
        self._add_losses()
        self.local_supply = self.supply
        """The sum of `power` without the grids."""
        for name in window.grids:
            self._add(name)
        sources = self._sum([self.power[name] for name, part in window.components.items() if part.can_be_curtailed])
        for price in self.curtailment_prices:  # the others' power rises as the sources are curtailed
            self.pay((self.supply - sources) * price, "steering")
        self._balance()

    @property
    def parts(self) -> int:
        """The number of balances in each step. A single bus has one."""
        return 1

    def spend(self, name: str, money: Linear, role: Role = "counted") -> None:
        """Pay a component's cost, (steps, units). It does not count where the scenario has an `objective`."""
        if not self.window.scenario.objective:
            self.pay(self.total(name, money), role)

    def total(self, name: str, each: Linear) -> Linear:
        """The sum over a component's units. A single column stands for every unit."""
        count = self.window.components[name].count
        return each if count == 1 else each.total() * (count / each.shape[1])

    def by_part(self, name: str, each: Any) -> Any:
        """The sum of an expression or an array over a component's units in each part, (steps, parts)."""
        return self.total(name, each) if isinstance(each, Linear) else self.window.total(name, each)

    def outage_at(self, name: str) -> Array:
        """1 where a component is without the main supply, and else 0."""
        return self.window.outage

    def grid_reach_kw(self, name: str) -> tuple[Array, Array]:
        """The least and the most that all but the grids deliver where a grid is, (steps, 1)."""
        return self.span(self.local_supply)

    def can_trade(self, name: str, other: str) -> Any:
        """Where a plan can pass power from one grid to another."""
        return True

    def must_serve(self, spare_kw: Linear, range_kw: Array) -> None:
        """Leave no load unserved while a component has power to spare:  unserved[t] * spare[t] = 0.

        `range_kw` is the width of the component's range of power.
        """
        self._spare.append(spare_kw)
        self._firm_kw = self._firm_kw + range_kw

    def silence(self, name: str, steps: Array, holds: bool) -> None:
        """Steer a component to what it does with no command, in the steps of a mask (steps, 1)."""
        part, own, setpoint = self.window.components[name], self.window.state[name], self.setpoints[name]
        if holds or part.live_limits().ramp_kw:
            start = own["setpoint_kw"]
            error = setpoint - setpoint.before(start if setpoint.shape[1] > 1 else start.mean())
        else:
            error = setpoint - part.request(own, self.window.context, None)
        self._steer_to_zero(error * steps)

    def steer(self, name: str, steps: Array, power_kw: Array) -> None:
        """Steer a component to given set-points, in the steps of a mask (steps, 1)."""
        setpoint = self.setpoints[name]
        error = setpoint - (power_kw if setpoint.shape[1] > 1 else power_kw.mean(axis=1, keepdims=True))
        self._steer_to_zero(error * steps)

    def _steer_to_zero(self, error_kw: Linear) -> None:
        """steering += UNPRICED_LOSS * |error[t]| * hours"""
        self.pay(self.magnitude(error_kw) * (UNPRICED_LOSS * self.hours), "steering")

    def plan(self, x: Array, score: float = np.nan, gap: float = np.nan) -> Plan:
        """The set-points in a solution."""
        imbalance = (self.supply - self._sum(self.cut_back)).at(x).sum(axis=1, keepdims=True)
        shed = {name: kw.at(x) / np.maximum(most_kw, 1e-12) for name, (_, kw, most_kw) in self.switched_off.items()}
        return Plan({name: value.at(x) for name, value in self.setpoints.items()}, imbalance, score, gap, shed=shed)

    def _add(self, name: str) -> None:
        part = self.window.components[name]
        with at(f"components.{name}"):
            if (power := part.formulate(ComponentBuilder(self, name))) is None:
                raise InputError("its formulate must return its power")
            power = Linear.of(power)
            if power.shape[0] not in (1, self.steps) or power.shape[1:] not in ((1,), (part.count,)):
                raise InputError(f"its formulate returns the shape {power.shape}, not {(self.steps, part.count)}")
            if not np.isfinite(self.span(power)).all():
                raise InputError("the power that its formulate returns must be of variables with finite bounds")
        self._connect(name, power + self.window.zeros)

    def _add_losses(self) -> None:
        """Take the losses off the supply. A single bus has none."""

    def _switchable(self, name: str, sheddable_kw: Array) -> tuple[Linear, Linear, Array]:
        """The power that a command switches off in each part. Also the variables for that, and their upper bounds."""
        off = self.variables(0.0, most_kw := self.window.total(name, sheddable_kw))
        return off, off, most_kw

    def _connect(self, name: str, setpoint: Linear) -> None:
        part = self.window.components[name]
        stressed = part.passive and name in self.window.power_share
        power = self.by_part(name, setpoint * self.window.power_share[name] if stressed else setpoint)
        self.setpoints[name], self.power[name] = setpoint, power
        self.supply = self.supply + power
        low, high = self.span(setpoint * self.window.share(name) if part.passive else setpoint)
        if (needs := part.demand(low)) is not None:
            self._demand_kw = self._demand_kw + self.by_part(name, needs[0])
            if priority := part.shed_priority():
                off, *_ = self.switched_off[name] = self._switchable(name, needs[0] - needs[1])
                self.supply = self.supply + off
                self.pay(off * (0.5 + 0.4 / priority), "tie")
            else:
                self._sheddable_kw = self._sheddable_kw + self.by_part(name, needs[0] - needs[1])
        elif not (part.passive or part.storage) and part.bus_role != "grid":
            if setpoint.columns.size and (high <= 0).all():
                self._flexible.append(-power)
            else:  # it takes no command, and may draw more than there is
                self._demand_kw = self._demand_kw + self.by_part(name, np.maximum(-low, 0.0))

    def _sum(self, values: list[Linear]) -> Linear:
        return sum(values, Linear.of(self.zeros))

    def _balance(self) -> None:
        """The power balance, with the critical load that is `lost`, the load that is `shed`, and the `surplus`.

        supply[t] - surplus[t] + lost[t] + shed[t] = 0
        0 <= shed[t] <= sheddable[t],  lost[t] + shed[t] <= demand[t]
        unserved[t] * spare[t] = 0  for each grid that must serve,  where unserved = lost + shed
        surplus[t] * import[t] = 0
        cost += (unserved_price * lost[t] + shed_price * shed[t]) * hours
        objective += imbalance * (surplus[t] + unserved[t])

        Load that is switched off counts in `supply`, and costs what `shed` does. Among equal plans, that of the
        highest priority number goes first.
        """
        scenario, (low, high) = self.window.scenario, self.span(self.supply)
        bus, short = scenario.bus, np.maximum(-low - self._firm_kw, 0.0)
        deficit = short if scenario.floats else np.minimum(short, self._demand_kw)
        surplus = self.variables(0.0, np.maximum(high, 0.0))
        unserved = lost = self.variables(0.0, deficit)
        shed = Linear.of(self.zeros)
        if self._sheddable_kw.any():
            shed = self.variables(0.0, np.minimum(deficit, self._sheddable_kw))
            unserved = lost + shed
            self.require(unserved, high=deficit)
        self.require(self.supply - surplus + unserved, 0.0, 0.0)
        self.surplus, self.lost, self.shed = surplus, lost, shed
        self.pay(surplus + lost + shed * 0.5, "tie")
        for spare in self._spare:
            self.exclusive(unserved, spare)
        for bought, price in self.imports:
            self.exclusive(surplus, bought, likely=price < 0)
            if not self.exact:
                self.pay(surplus * (np.maximum(-price, 0.0) * self.hours), "steering")
        couple(self, unserved)
        if not scenario.floats:
            self._conserve(surplus, unserved, lost, short)
        for off, *_ in self.switched_off.values():
            unserved, shed = unserved + off, shed + off
        if scenario.objective:
            self.pay((surplus + unserved) * (self.weights.imbalance / self.weights.unit_kw))
        elif not bus.unserved_price:
            self.pay(unserved * (UNPRICED_LOSS * self.hours), "steering")
        else:
            shed_price = bus.unserved_price if bus.shed_price is None else bus.shed_price
            self.pay((lost * bus.unserved_price + shed * shed_price) * self.hours)

    def _conserve(self, surplus: Linear, unserved: Linear, lost: Linear, short_kw: Array) -> None:
        """Rule out what the bus would cut back. `lost` is the critical part of what is unserved.

        unserved[t] * (export[t] + flexible[t]) = 0
        lost[t] * charge[t] = 0
        surplus[t] * discharge[t] = 0
        cut[t] * surplus[t] = cut[t] * export[t] = cut[t] * spare[t] = 0,  cut[t] <= short[t]
        """
        exports = self._sum(self.exports)
        self.exclusive(unserved, exports + self._sum(self._flexible))
        self.exclusive(
            lost, self._sum([charge - self.clipped_charge.get(name, 0.0) for name, charge, _ in self.stores])
        )
        self.exclusive(surplus, self._sum([discharge for _, _, discharge in self.stores]))
        if self.cut_back:
            cut = self._sum(self.cut_back)
            self.require(cut, high=short_kw)
            self.pay(cut, "tie")
            for other in (surplus, exports, *self._spare):
                self.exclusive(cut, other)
