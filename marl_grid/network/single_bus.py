"""The simplest network: one bus with no losses, and its accounts of what was served and what it cost."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.base import Component, Signals, total
from marl_grid.core.base import Array, InputError, Spec
from marl_grid.network.balancing import Balancer, anywhere, on_host, sum_of_units
from marl_grid.network.base import Injections, Limits, Network, PowerFlow
from marl_grid.network.orders import BalancingCommand, Order
from marl_grid.network.shedding import Shedding

_NOMINAL_PU, _NO_BRANCHES = np.ones((1, 1)), np.zeros((1, 0))


class Bus(Spec):
    """How the site covers the imbalance between production and consumption, and what unserved demand costs."""

    order: list[str] = []
    """The balancing order: the components that cover the imbalance, one after another. A component written as `name+`
    may only raise its power, and one written as `name-` may only lower it."""
    unserved_price: float = Field(0, ge=0)
    """The cost per kWh of demand that is not served. Surplus production is curtailed at no cost."""
    shed_price: float | None = Field(None, ge=0)
    """The cost per kWh of sheddable load that is not served. It may not exceed `unserved_price`, its default."""
    tolerance_kw: float = Field(0, ge=0)
    """The largest imbalance in kW at which a step still counts as balanced."""

    @model_validator(mode="after")
    def _shedding_is_cheaper(self) -> Self:
        if (self.shed_price or 0) > self.unserved_price:
            raise InputError("shed_price is above unserved_price, but sheddable load is the first to go")
        return self

    def unserved_cost(self, unserved_kw: Array, critical_kw: Array) -> Array:
        """The cost per hour of unserved power, of which a part is critical."""
        if self.shed_price is None:
            return unserved_kw * self.unserved_price
        return critical_kw * self.unserved_price + (unserved_kw - critical_kw) * self.shed_price


class SingleBus(Network):
    """All components share one bus. Its voltage is set by the first grid that has a line, and is otherwise 1 pu.

    A bus that `floats` leaves its imbalance as it is. Any other cuts back what has no source or no use.
    """

    def __init__(self, components: Mapping[str, Component], bus: Bus, *, floats: bool) -> None:
        self._parts, self._bus, self._floats = components, bus, floats
        self._balancer = Balancer(components, conserves=not floats, prices_shedding=bus.shed_price is not None)
        self._grids = {name: part for name, part in components.items() if part.bus_role == "grid"}
        self._shedding = Shedding(components)

    def inject(self, power_kw: dict[str, Array], reach: Limits, limits: Limits) -> Injections:
        return Injections(power_kw, sum_of_units(power_kw.values()) + 0.0, reach, limits)

    def balance(
        self, injections: Injections, command: BalancingCommand, shares: Mapping[str, Array], islanded: Array | None
    ) -> None:
        self._check_finite(injections, command)
        self._balancer.share_inverters(injections)
        sheds = self._switch_off(injections, command)
        if command.mode is None:
            order = self._bus.order if command.order is None else command.order
            self._balancer.walk(injections, order)
            if command.order is None and islanded is not None:
                self._balancer.walk(injections, self._balancer.island_order, islanded)
            injections.balancers = len(order)
        else:
            for index, order in enumerate(command.modes):
                chosen = command.mode == index
                self._balancer.walk(injections, order, chosen)
                injections.balancers = injections.balancers + chosen * len(order)
        self._hold_voltage(injections, islanded)
        self._balancer.conserve(injections, command, shares)
        self._balancer.limit_trade(injections)
        if sheds:
            injections.imbalance_kw = injections.imbalance_kw - injections.shed_kw
        if self._shedding.has_priorities:
            injections.shed = self._shedding.by_load(injections, injections.shed)

    def _check_finite(self, injections: Injections, command: BalancingCommand) -> None:
        if on_host(injections.imbalance_kw) and not np.isfinite(injections.imbalance_kw).all():
            name = next(name for name, kw in injections.power_kw.items() if not np.isfinite(kw).all())
            raise InputError(f"the power requested of components.{name} is NaN")
        if command.shed_kw is not None and np.isnan(command.shed_kw).any():
            raise InputError("the command's shed_kw is NaN")

    def _hold_voltage(self, injections: Injections, islanded: Array | None) -> None:
        """Let the units that hold the voltage take what the order has left. A single bus has none."""

    def _switch_off(self, injections: Injections, command: BalancingCommand) -> bool:
        """Take the load that a command or its relays shed out of the imbalance. Returns whether there can be any."""
        lasting_kw = command.relays.lasting_kw if command.relays and np.any(injections.outage) else None
        if lasting_kw is None and not injections.shed:
            return False
        injections.shed_kw = sum_of_units(injections.shed.values())
        if lasting_kw is not None:
            rationed_kw = self._shedding.rationed_kw(injections, lasting_kw())
            injections.shed_kw = injections.shed_kw + rationed_kw * injections.outage
        injections.imbalance_kw = injections.imbalance_kw + injections.shed_kw
        return True

    def walk(self, injections: Injections, order: Order) -> None:
        self._balancer.walk(injections, order)

    def solve(self, injections: Injections, reactive_kvar: Mapping[str, Array]) -> PowerFlow:
        def import_kvar() -> Array:
            return -sum_of_units(reactive_kvar.values())

        for name, grid in self._grids.items():
            if (voltage := grid.bus_voltage_pu(total(injections.power_kw[name]), import_kvar)) is not None:
                return PowerFlow(injections.imbalance_kw, voltage, _NO_BRANCHES)
        return PowerFlow(injections.imbalance_kw, _NOMINAL_PU, _NO_BRANCHES)

    def voltage_at(self, flow: PowerFlow, name: str) -> Array:
        return flow.voltage_pu

    def signals(self, injections: Injections, flow: PowerFlow, owned: Mapping[str, Signals], hours: float) -> Signals:
        imbalance = flow.imbalance_kw
        zero = net_load = np.zeros(imbalance.shape)
        fed, generated, costs = [], [], []
        needs = [(kw, kw) for kw in self._balancer.unyielding_kw(injections)]
        for name, power in injections.power_kw.items():
            component = self._parts[name]
            fed.append(np.maximum(power, 0.0))
            if component.passive:
                net_load = net_load - total(power)
            elif component.bus_role == "generator":
                generated.append(fed[-1])
            if (need := component.demand(power)) is not None:
                needs.append(need)
            for key in (own := owned[name]):
                if key.endswith("_cost"):
                    costs.append(own[key])
        production = sum_of_units(fed)
        wholes, criticals = zip(*needs, strict=True) if needs else ((zero,), (zero,))
        demand = sum_of_units(wholes)
        critical = demand if all(map(operator.is_, wholes, criticals)) else sum_of_units(criticals)
        unserved = surplus = critical_unserved = unserved_cost = zero
        if self._floats or anywhere(imbalance != 0):
            unserved = np.maximum(-imbalance, 0.0)
            surplus = imbalance + unserved
            critical_unserved = unserved if critical is demand else np.maximum(unserved - (demand - critical), 0.0)
            unserved_cost = self._bus.unserved_cost(unserved, critical_unserved) * hours
        found = {
            "imbalance_kw": imbalance,
            "production_kw": production,
            "consumption_kw": production - imbalance,
            "net_load_kw": net_load,
            "demand_kw": demand,
            "critical_kw": critical,
            "unserved_kw": unserved,
            "critical_unserved_kw": critical_unserved,
            "surplus_kw": surplus,
            "balancers": zero + injections.balancers,
            "unserved_cost": unserved_cost,
            "cost": sum_of_units(costs) + unserved_cost,
        }
        if generated:  # the other producers are curtailed first
            found["dumped_kw"] = np.maximum(surplus - (production - sum_of_units(generated)), 0.0)
        return found
