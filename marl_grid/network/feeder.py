"""A network of buses and branches: each connected part is balanced as a single bus is, and its AC power flow solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from marl_grid.components.base import TINY_KW, Component, Signals, total
from marl_grid.core.arrays import to_numpy
from marl_grid.core.base import Array
from marl_grid.network.balancing import sum_of_units
from marl_grid.network.base import Injections, PowerFlow, Reactive, Switching
from marl_grid.network.islands import DARK, Flows, Islands, Parts
from marl_grid.network.layout import Layout, layout_of
from marl_grid.network.orders import BalancingCommand, component_of
from marl_grid.network.readings import Meters
from marl_grid.network.shortfalls import Allocation, Shortfalls
from marl_grid.network.single_bus import Bus, SingleBus
from marl_grid.network.spec import NetworkSpec
from marl_grid.network.units import Units

_ROUNDS = 30
"""The most times that a step is balanced anew because its losses have changed."""
_NOISE_KW, _CLOSE = 1e-8, 1e-8


@dataclass(slots=True)
class FeederFlow(PowerFlow):
    """The state of a feeder after a step."""

    unit_voltage_pu: Any
    """(worlds, units)."""
    live: Array
    """Whether each bus is supplied, (worlds, buses)."""
    shortfalls: Shortfalls | None
    """None where all demand is served and all production used."""
    readings: Signals


@dataclass(slots=True)
class _Round:
    """One try at a step: its parts balanced for the losses that are expected, and the flows that this gives."""

    power_kw: dict[str, Array]
    reactive_kvar: dict[str, Array]
    parts: list[tuple[Array, Injections]]
    """Each part's units as a mask, and its injections."""
    dark: Array
    """The units that are in no part."""
    shortfalls: Shortfalls | None
    flows: Flows


class Feeder(SingleBus):
    """Buses, lines, transformers and switches.

    The unit that holds a part's voltage is its slack, and supplies its losses. Where the slack cannot, the losses join
    the part's demand, and the part is balanced and solved again until they no longer change.
    """

    layout: Layout

    def __init__(self, components: Mapping[str, Component], bus: Bus, network: NetworkSpec) -> None:
        super().__init__(components, bus, floats=False)
        self._settings, self.layout = network, layout_of(network, components)
        self._units = units = Units(components, self.layout)
        self._islands = Islands(self.layout, units.attached, units.sources)
        self._allocation, self._meters = Allocation(components, units), Meters(network, self.layout)
        signed = {component_of(entry): entry for entry in bus.order}
        forming = [name for name in components if name in units.forming]
        self._grid_order = [signed.get(name, name) for name in forming if name in self._grids]
        self._forming_order = sorted(
            (n for n in forming if n not in self._grids), key=lambda n: not components[n].storage
        )
        limits = [part.store_limits() for part in components.values()]
        self._limits_trade = not all(each.charges_from_grid and each.exports_to_grid for each in limits)
        self._switches = {switch.name: at for at, switch in enumerate(self.layout.switches)}
        self._branches = {branch.name: at for at, branch in enumerate(self.layout.branches)}
        self._closed = np.array([switch.closed for switch in self.layout.switches], dtype=bool)

    @property
    def units(self) -> Units:
        """Its units, for planners."""
        return self._units

    @property
    def islands(self) -> Islands:
        """Its power flow, for planners."""
        return self._islands

    def settle(
        self,
        injections: Injections,
        command: BalancingCommand,
        shares: Mapping[str, Array],
        islanded: Array | None,
        reactive: Reactive,
    ) -> tuple[PowerFlow, dict[str, Array]]:
        worlds, units = len(injections.imbalance_kw), self._units
        self._check_finite(injections, command)
        able = {name: self._is_able(part, *injections.limits[name]) for name, part in units.forming.items()}
        parts = self._split(injections.switching, able, worlds)
        of_source = np.where(parts.holds, parts.of_bus[:, units.sources.bus], DARK)
        slacks = [of_source == at for at in range(parts.most)]
        expected_kw: list[Any] = [np.zeros((worlds, 1))] * parts.most
        dead = collapsed = np.zeros((worlds, parts.most), dtype=bool)
        rounds = 0
        while True:
            tried = self._balance_parts(injections, command, shares, reactive, parts, slacks, expected_kw, dead)
            if (falling := (tried.flows.failed | self._exhausted(tried)) & ~dead).any():
                dead, collapsed = dead | falling, collapsed | tried.flows.failed
                continue
            rounds += 1
            missing_kw = [total(tried.flows.added_kw * slack) for slack in slacks]
            checks = [
                self._convergence(tried, at, slacks[at], missing_kw[at], expected_kw[at]) for at in range(parts.most)
            ]
            if rounds == _ROUNDS or all(settled.all() for settled, _ in checks):
                break
            expected_kw = [kw + missing_kw[at] * ~checks[at][0] for at, kw in enumerate(expected_kw)]

        taken = np.zeros(of_source.shape, dtype=bool)
        for (_, takes), slack, missing, (_, flows) in zip(checks, slacks, missing_kw, tried.parts, strict=True):
            taken |= slack & takes
            flows.imbalance_kw = flows.imbalance_kw - missing * ~takes
        if not all(takes.all() for _, takes in checks):
            tried.shortfalls = self._allocation.share_out(tried.power_kw, injections.limits, tried.parts, tried.dark)
        flow = self._conclude(injections, tried, parts, taken, _by_bus(collapsed, parts.of_bus))
        flow.readings |= self._faults(injections.switching, able, worlds)
        return flow, tried.reactive_kvar

    def _faults(self, switching: Switching | None, able: Mapping[str, Array], worlds: int) -> Signals:
        """The status that a control room gets: of each branch and then each switch, and of each grid-forming unit."""
        tripped = np.zeros((worlds, len(self._branches) + len(self._switches)))
        for name, where in switching.tripped.items() if switching else ():
            at = len(self._branches) + self._switches[name] if name in self._switches else self._branches[name]
            tripped[:, at, None] = where
        unable = np.zeros((worlds, len(self._units.sources.bus)))
        for name, where in able.items():
            unable[:, self._units.forming_columns[name]] = ~where
        return {"_tripped": tripped, "_unable": unable}

    def _is_able(self, part: Component, low: Any, high: Any) -> Array:
        """Whether a unit can hold a voltage. An empty store can, for as long as others supply its part."""
        return (np.asarray(to_numpy(high)) > TINY_KW) | (np.asarray(to_numpy(low)) < -TINY_KW)

    def _split(self, switching: Switching | None, able: Mapping[str, Any], worlds: int) -> Parts:
        closed, tripped = np.tile(self._closed, (worlds, 1)), np.zeros((worlds, len(self._branches)), dtype=bool)
        for name, where in switching.closed.items() if switching else ():
            closed[:, self._switches[name], None] = where
        for name, where in switching.tripped.items() if switching else ():
            if name in self._switches:
                closed[:, self._switches[name], None] &= ~where
            else:
                tripped[:, self._branches[name], None] = where
        sources = np.zeros((worlds, len(self._units.sources.bus)), dtype=bool)
        for name, where in able.items():
            sources[:, self._units.forming_columns[name]] = where
        return self._islands.split(closed, tripped, sources)

    def cut_off(self, switching: Switching, working: Mapping[str, Array]) -> dict[str, Array]:
        able = {name: where for name, where in working.items() if name in self._units.forming}
        parts = self._split(switching, able, len(next(iter(working.values()))))
        off = (parts.of_bus == DARK)[:, self._units.bus] * 1.0
        return {name: off[:, columns] for name, columns in self._units.columns.items()}

    def _balance_parts(
        self,
        asked: Injections,
        command: BalancingCommand,
        shares: Mapping[str, Array],
        reactive: Reactive,
        parts: Parts,
        slacks: list[Array],
        expected_kw: list[Any],
        dead: Array,
    ) -> _Round:
        units, worlds = self._units, len(dead)
        of_unit = np.where(_by_bus(dead, parts.of_bus), DARK, parts.of_bus)[:, units.bus]
        power, balanced, dark = dict(asked.power_kw), [], of_unit == DARK
        for name, columns in units.columns.items() if dark.any() else ():
            if dark[:, columns].any():
                without = self._allocation.in_the_dark(name, power[name], asked.limits)
                power[name] = np.where(dark[:, columns], without, power[name])
        for at, slack in enumerate(slacks):
            inside, islanded = of_unit == at, total(slack * 1 * units.sources.is_grid) == 0
            flows, left = self._within_part(asked, shares, inside)
            flows.imbalance_kw = flows.imbalance_kw - expected_kw[at] * ~dead[:, at, None]
            if flows.outage is not None and self._grid_order:
                flows.outage = islanded
            self.balance(flows, command, left, islanded if islanded.any() else None)
            flows.imbalance_kw = flows.imbalance_kw * (np.abs(to_numpy(flows.imbalance_kw)) > _NOISE_KW)
            if inside.all():
                power = dict(flows.power_kw)
            else:
                for name, columns in units.columns.items():
                    if inside[:, columns].any():
                        power[name] = np.where(inside[:, columns], flows.power_kw[name], power[name])
            balanced.append((inside, flows))

        kvar, shortfalls = reactive(power), None
        kw, joined_kvar = units.joined(power, worlds), units.joined(kvar, worlds)
        if dark.any() or any(to_numpy(flows.imbalance_kw).any() for _, flows in balanced):
            shortfalls = self._allocation.share_out(power, asked.limits, balanced, dark)
            kw = kw + shortfalls.unserved - shortfalls.surplus
            joined_kvar = joined_kvar * ((1 - shortfalls.unserved / np.maximum(shortfalls.demand, 1e-12)) * ~dark)
            kvar = {name: joined_kvar[:, units.columns[name]] for name in kvar}
        solved = self._islands.solve(parts, units.injected(kw, joined_kvar), dead)
        return _Round(power, kvar, balanced, dark, shortfalls, solved)

    def _within_part(
        self, asked: Injections, shares: Mapping[str, Array], inside: Array
    ) -> tuple[Injections, Mapping[str, Array]]:
        """The injections and the shares of the ratings, with the units outside a part at rest and without any range."""
        if inside.all():
            return replace(asked, power_kw=dict(asked.power_kw)), shares
        power, reach, limits = dict(asked.power_kw), dict(asked.reach), dict(asked.limits)
        shed, left = dict(asked.shed), dict(shares)
        for name, columns in self._units.columns.items():
            if not (mask := inside[:, columns]).all():
                power[name], left[name] = power[name] * mask, shares.get(name, 1.0) * mask
                for ranges in reach, limits:
                    ranges[name] = ranges[name][0] * mask, ranges[name][1] * mask
                if name in shed:
                    shed[name] = shed[name] * mask
        imbalance = sum_of_units(power.values())
        return replace(asked, power_kw=power, imbalance_kw=imbalance, reach=reach, limits=limits, shed=shed), left

    def _hold_voltage(self, injections: Injections, islanded: Array | None) -> None:
        """Grid-forming units take what the order has left. They do so by themselves, whether commands reach them."""
        reach = injections.reach
        injections.reach = {**reach, **{name: injections.limits[name] for name in self._units.forming}}
        self._balancer.walk(injections, self._grid_order)
        if islanded is not None:
            self._balancer.walk(injections, self._forming_order, islanded)
        injections.reach = reach

    def _exhausted(self, tried: _Round) -> Array:
        """The parts that have nothing to feed their demand with, or too little for their losses, (worlds, parts)."""
        found = np.zeros(tried.flows.failed.shape, dtype=bool)
        for at, (inside, flows) in enumerate(tried.parts):
            if tried.shortfalls and (short := -to_numpy(flows.imbalance_kw)).max() > 0:
                most = self._units.joined({name: to_numpy(high) for name, (_, high) in flows.reach.items()}, len(short))
                demand = total(to_numpy(tried.shortfalls.demand) * inside)
                empty = total(np.maximum(most, 0.0)) <= TINY_KW
                found[:, at, None] = (short > 0) & (empty | (short > demand + TINY_KW))
        return found

    def _convergence(
        self, tried: _Round, at: int, slack: Array, missing_kw: Any, expected_kw: Any
    ) -> tuple[Array, Array]:
        """Where a part needs no further round, and where its slack takes the losses that were not expected."""
        flows, missing = tried.parts[at][1], np.abs(to_numpy(missing_kw))
        close, balanced = missing <= _CLOSE * (1 + np.abs(to_numpy(expected_kw))), to_numpy(flows.imbalance_kw) == 0
        fits, added = np.full(close.shape, not self._limits_trade), to_numpy(tried.flows.added_kw)
        for name, columns in self._units.forming_columns.items():
            if (holds := slack[:, columns]).any():
                wanted = to_numpy(tried.power_kw[name]) + added[:, columns]
                feasible = self._parts[name].project(wanted, *map(to_numpy, flows.limits[name]), balancing=True)
                fits &= ~(holds & (np.abs(feasible - wanted) > _NOISE_KW)).any(axis=1, keepdims=True)
        several = slack.sum(axis=1, keepdims=True) > 1  # the network shares the power among them, and no order can
        return close | (balanced & fits), (balanced & (fits | close)) | several

    def _conclude(self, injections: Injections, tried: _Round, parts: Parts, taken: Array, fallen: Array) -> FeederFlow:
        """Give the slacks their powers, write the result into `injections`, and read the network."""
        units, flows, power, kvar = self._units, tried.flows, tried.power_kw, tried.reactive_kvar
        overload: Any = 0.0
        for name, columns in units.forming_columns.items():
            if taken[:, columns].any():
                power[name] = power[name] + flows.added_kw[:, columns] * taken[:, columns]
            kvar[name] = kvar.get(name, 0.0) + flows.added_kvar[:, columns]
            if (rated := self._parts[name].ranges().get("reactive_kvar")) and parts.holds[:, columns].any():
                loading = np.sqrt(power[name] ** 2.0 + kvar[name] ** 2.0) / rated[1]
                overload = overload + total(np.maximum(loading - 1, 0.0) * parts.holds[:, columns])
        injections.power_kw.update(power)
        injections.imbalance_kw = np.zeros((len(taken), 1))
        injections.balancers = tried.parts[0][1].balancers if tried.parts else 0.0
        short = tried.shortfalls
        shed = short.unserved - short.critical_unserved if short else np.zeros(tried.dark.shape)
        injections.shed = {name: shed[:, units.columns[name]] for name in injections.shed}
        return self._flow(flows, short, fallen, overload)

    def _flow(self, flows: Flows, short: Shortfalls | None, collapsed: Array, overload: Any) -> FeederFlow:
        voltage, live = flows.voltage_pu, to_numpy(flows.voltage_pu) > 0
        imbalance = total(short.surplus - short.unserved) if short else np.zeros((len(live), 1))
        readings = self._meters.read(flows, live, collapsed, overload)
        return FeederFlow(imbalance, voltage, flows.flow_kw, voltage[:, self._units.bus], live, short, readings)

    def solve(self, injections: Injections, reactive_kvar: Mapping[str, Array]) -> PowerFlow:
        """The network before the first step: at no load, and with its switches as the scenario has them."""
        worlds, units = len(injections.imbalance_kw), self._units
        parts = self._split(None, dict.fromkeys(units.forming, True), worlds)
        dead = np.zeros((worlds, parts.most), dtype=bool)
        flows = self._islands.solve(parts, np.zeros((worlds, 2 * len(units.attached))), dead)
        flow = self._flow(flows, None, np.zeros(parts.of_bus.shape, dtype=bool), 0.0)
        flow.readings |= self._faults(None, {}, worlds)
        return flow

    def voltage_at(self, flow: PowerFlow, name: str) -> Array:
        assert isinstance(flow, FeederFlow)
        return flow.unit_voltage_pu[:, self._units.columns[name]]

    def signals(self, injections: Injections, flow: PowerFlow, owned: Mapping[str, Signals], hours: float) -> Signals:
        """Those of a single bus, added up over the parts. One part may be short while another has a surplus."""
        assert isinstance(flow, FeederFlow)
        balanced = PowerFlow(np.zeros(flow.imbalance_kw.shape), flow.voltage_pu, flow.flow_kw)
        found, prices = super().signals(injections, balanced, owned, hours), self._settings
        if short := flow.shortfalls:
            found["imbalance_kw"], found["consumption_kw"] = (
                flow.imbalance_kw,
                found["production_kw"] - flow.imbalance_kw,
            )
            for key in ("unserved", "critical_unserved", "surplus", "dumped"):
                if f"{key}_kw" in found:
                    found[f"{key}_kw"] = total(getattr(short, key))
            found["unserved_cost"] = (
                self._bus.unserved_cost(found["unserved_kw"], found["critical_unserved_kw"]) * hours
            )
            found["cost"] = found["cost"] + found["unserved_cost"]
        if prices.voltage_price or prices.overload_price:
            excess, overload = flow.readings["voltage_excess_pu"], flow.readings["overload"]
            found["violation_cost"] = (excess * prices.voltage_price + overload * prices.overload_price) * hours
            found["cost"] = found["cost"] + found["violation_cost"]
        return found

    def readings(self, flow: PowerFlow, before: Signals | None) -> Signals:
        assert isinstance(flow, FeederFlow)
        demand = unserved = np.zeros(flow.live.shape)
        if flow.shortfalls:
            demand, unserved = self._units.by_bus(flow.shortfalls.demand), self._units.by_bus(flow.shortfalls.unserved)
        return flow.readings | self._meters.interruptions(flow.live, demand, unserved, before)


def _by_bus(by_part: Array, of_bus: Array) -> Array:
    """A mask of parts (worlds, parts) as one of buses."""
    if not by_part.any():
        return np.zeros(of_bus.shape, dtype=bool)
    return np.take_along_axis(by_part, np.maximum(of_bus, 0), axis=1) & (of_bus != DARK)
