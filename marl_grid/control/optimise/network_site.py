"""The programme of a site on a network: a balance for each part, and the powers that go into each bus."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from marl_grid.components.base import TINY_KW, UNLIMITED_KW
from marl_grid.components.linear import Linear
from marl_grid.control.optimise.plan import Plan
from marl_grid.control.optimise.site import SiteProgramme
from marl_grid.control.optimise.topology import Topology
from marl_grid.control.optimise.window import Window
from marl_grid.core.base import Array

_MOST_LOST = 0.5
"""The share of a part's powers that a plan allows for losses, on top of those at no load. It only bounds variables."""


class Inverter(NamedTuple):
    """The units of a component whose reactive power is planned. The powers are (steps, units)."""

    kw: Linear
    kvar: Linear
    kva: float


class NetworkProgramme(SiteProgramme):
    """A `SiteProgramme` whose sums have a column for each part of the network. `DistFlow` adds the flows.

        supply[t, part] - loss[t, part] - surplus[t, part] + lost[t, part] + shed[t, part] = 0
        bus[t, i] = the sum of the powers of the units at bus i, but for the slacks

    Dark buses make up one more part, in which nothing runs and all demand is lost.

    Attributes:
        loss: (steps, parts).
        injected: The kW and then the kvar into each bus that has a unit, (steps, 2 * buses).
        uncontrolled: Its values with no source curtailed, and everything else as near to rest as it can be.
    """

    def __init__(self, window: Window, *, exact: bool) -> None:
        assert window.network is not None
        self.topology = topology = Topology(window, window.network)
        self._inside = {name: topology.inside(topology.buses_of(name)) for name in window.components}
        self._live = {name: topology.live[:, topology.buses_of(name)] for name in window.components}
        self.inverters: dict[str, Inverter] = {}
        self._delivered: dict[str, Linear] = {}
        super().__init__(self._in_the_dark(window), exact=exact)
        self._inject()

    def _in_the_dark(self, window: Window) -> Window:
        """The window in which dark units have no rating left. Loads and appliances go on asking for power."""
        shares = dict(window.power_share)
        for name, part in window.components.items():
            if not self._live[name].all():
                asks = window.limits(name)[1] <= 0 if part.passive else part.demand(np.zeros((1, 1))) is not None
                if not (part.passive or "power_kw" in part.ranges()):
                    continue
                live = self._live[name][:, :1] if part.at_one_bus() else self._live[name]
                shares[name] = window.share(name) * (live | asks)
        return replace(window, power_share=shares)

    @property
    def parts(self) -> int:
        return self.topology.width

    def by_part(self, name: str, each: Any) -> Any:
        inside = self._inside[name]
        if not isinstance(each, Linear):
            return ((each + self.window.zeros)[..., None] * inside).sum(axis=1)
        if self.parts == 1:
            return self.total(name, each)
        inside = inside if each.shape[1] > 1 else inside.sum(axis=1, keepdims=True)
        return _side_by_side([(each * inside[..., part]).total() for part in range(self.parts)])

    def outage_at(self, name: str) -> Array:
        """A unit that no working grid reaches is in an outage."""
        topology, window = self.topology, self.window
        if not any("_outage" in own for own in window.state.values()) or not window.grids:
            return window.outage
        supplied = self.zeros > 0
        for grid in window.grids:
            supplied |= self._inside[grid][:, 0] & topology.is_slack(grid) & (window.limits(grid)[1] > TINY_KW)
        cut_off = 1.0 - (self._inside[name] & supplied[:, None]).sum(axis=2)
        return cut_off[:, :1] if window.components[name].at_one_bus() else cut_off

    def grid_reach_kw(self, name: str) -> tuple[Array, Array]:
        """Beside another slack, a grid may also carry a flow that passes through the network."""
        own, topology = self._inside[name][:, 0], self.topology
        least, most = ((each * own).sum(axis=1, keepdims=True) for each in self.span(self.local_supply))
        slacks = (topology.inside(topology.units.sources.bus) & topology.holds[..., None] & own[:, None]).sum((1, 2))
        passing = (np.abs(least) + np.abs(most) + self._at_no_load_kw) * (
            (slacks > 1)[:, None] & topology.is_slack(name)
        )
        return least - passing, most + passing

    def can_trade(self, name: str, other: str) -> Any:
        together = (self._inside[name] & self._inside[other]).any(axis=2)
        return together & ~(self.topology.is_slack(name) & self.topology.is_slack(other))

    def _connect(self, name: str, setpoint: Linear) -> None:
        part = self.window.components[name]
        delivered = setpoint * self.window.share(name) if part.passive else setpoint
        self._delivered[name] = delivered + np.zeros((self.steps, part.count))
        super()._connect(name, setpoint)

    def _switchable(self, name: str, sheddable_kw: Array) -> tuple[Linear, Linear, Array]:
        """Each unit is switched off by itself."""
        most_kw = sheddable_kw + np.zeros(self._delivered[name].shape)
        off = self.variables(0.0, most_kw)
        self._delivered[name] = self._delivered[name] + off
        return self.by_part(name, off), off, most_kw

    def _add_losses(self) -> None:
        """A part that has run out of supply cannot feed its losses either, so those count among its demand."""
        topology, steps = self.topology, np.arange(self.steps)
        idle = topology.flows(steps, np.zeros((self.steps, 2 * len(topology.units.attached))))
        self._at_no_load_kw = 2 * np.abs(idle.added_kw).sum(axis=1, keepdims=True)
        powers = self.zeros
        for name, kw in self._delivered.items():
            rated_kva = self.window.components[name].ranges().get("reactive_kvar", (0.0, 0.0))[1]
            powers = powers + self.by_part(name, np.abs(self.span(kw)).max(axis=0) + rated_kva)
        supplied = (topology.inside(np.arange(topology.live.shape[1])) & topology.live[..., None]).any(axis=1)
        most_kw = (_MOST_LOST * powers + self._at_no_load_kw) * supplied
        self.loss = self.variables(-most_kw, most_kw)
        self.supply, self._demand_kw = self.supply - self.loss, self._demand_kw + most_kw

    def _balance(self) -> None:
        super()._balance()
        # The units that hold an island serve its demand for as long as they can.
        self.pay(self.lost * np.linspace(1.0, 0.0, self.steps)[:, None], "tie")

    def _inject(self) -> None:
        """Add the reactive powers, and the sums at each bus."""
        topology, attached, steps = self.topology, self.topology.units.attached, np.arange(self.steps)[:, None]
        terms: list[list[Linear]] = [[] for _ in range(2 * len(attached))]
        self.uncontrolled = np.zeros((self.steps, len(terms)))
        for name, kw in self._delivered.items():
            flows, (low, high) = self._live[name] & ~topology.is_slack(name), self.span(kw)
            at_rest = np.clip(0.0, low, high)
            if (part := self.window.components[name]).passive:
                at_rest = high if part.can_be_curtailed else low
            kvar = self._reactive(name, kw, flows)
            powers = [(kw, at_rest)] + ([] if kvar is None else [(kvar, self._kvar_at(name, at_rest))])
            places = np.searchsorted(attached, topology.buses_of(name))
            for first, (power, usual) in zip((0, len(attached)), powers, strict=False):
                power, usual = power * flows, usual * flows
                for place in np.unique(places) if flows.any() else ():
                    units = np.flatnonzero(places == place)
                    terms[first + place].append(power.sums(steps, units, np.ones((self.steps, len(units)))))
                    self.uncontrolled[:, first + place] += usual[:, places == place].sum(axis=1)
        sums = _side_by_side([sum(each, Linear.of(self.window.zeros)) for each in terms])
        low, high = self.span(sums)
        self.injected = self.variables(low, high)
        self.require((sums - self.injected)[high > low], 0.0, 0.0)

    def _kvar_at(self, name: str, kw: Array, asked_kvar: Array | None = None) -> Any:
        """What its `reactive` gives while it is in service: (steps, units), or None."""
        kvar = self.window.components[name].reactive(kw, asked_kvar)
        return None if kvar is None else kvar * (self.window.share(name) > 0) + np.zeros(kw.shape)

    def _reactive(self, name: str, kw: Linear, flows: Array) -> Linear | None:
        """Variables for an inverter, and for anything else the straight line between the ends of its range."""
        low, high = self.span(kw)
        if kva := self.window.components[name].ranges().get("reactive_kvar", (0.0, 0.0))[1]:
            self.inverters[name] = Inverter(kw, self._inverter_kvar(name, low, high, flows), kva)
            return self.inverters[name].kvar
        if (first := self._kvar_at(name, low)) is None:
            return None
        return (kw - low) * ((self._kvar_at(name, high) - first) / np.maximum(high - low, TINY_KW)) + first

    def _inverter_kvar(self, name: str, low_kw: Array, high_kw: Array, flows: Array) -> Linear:
        """The units at one bus share its reactive power, mostly by the room that each has at its highest power."""
        room, least_room = (
            self._kvar_at(name, kw, np.array(np.inf)) * flows for kw in (np.clip(0.0, low_kw, high_kw), high_kw)
        )
        buses, group = np.unique(self.topology.buses_of(name), return_inverse=True)
        members, weight = group[:, None] == np.arange(len(buses)), least_room + room / 10
        share = weight / np.maximum(weight @ members, TINY_KW)[:, group]
        most = np.where(share > 0, room / np.maximum(share, TINY_KW), np.inf)
        most = np.nan_to_num(np.column_stack([most[:, each].min(axis=1) for each in members.T]), posinf=0.0)
        fed, drawn = self.variables(0.0, most), self.variables(0.0, most)
        self.pay((fed + drawn) * 0.01, "tie")
        net = fed - drawn
        return Linear(net.columns[:, group], net.weights[:, group], net.offset[:, group]) * share

    def unserved_at_buses(self, x: Array) -> Array:
        """What the buses' loads do not draw in a solution because it is unserved, in the form of `injected`."""
        lost, shed, units = self.lost.at(x), self.shed.at(x), self.topology.units
        kw, kvar, needs = {}, {}, {}
        for name, part in self.window.components.items() if (lost + shed).max() > TINY_KW else ():
            if (need := part.demand(self._delivered[name].at(x))) is not None:
                needs[name] = need
        whole = sum((self.by_part(name, need[0]) for name, need in needs.items()), self.zeros)
        critical = sum((self.by_part(name, need[1]) for name, need in needs.items()), self.zeros)
        first = np.minimum(lost + shed, whole - critical)
        shares = [
            np.clip(amount / np.maximum(of, TINY_KW), 0.0, 1.0)[:, None]
            for amount, of in ((first, whole - critical), (lost + shed - first, critical))
        ]
        for name, (demand, needed) in needs.items():
            of_sheddable, of_critical = ((share * self._inside[name]).sum(axis=2) for share in shares)
            kw[name] = (demand - needed) * of_sheddable + needed * of_critical
            if (drawn := self._kvar_at(name, -demand)) is not None:
                kvar[name] = -drawn * kw[name] / np.maximum(demand, TINY_KW)
        return units.injected(units.joined(kw, self.steps), units.joined(kvar, self.steps))

    def plan(self, x: Array, score: float = np.nan, gap: float = np.nan) -> Plan:
        plan, topology = super().plan(x, score, gap), self.topology
        plan.reactive_kvar = {name: inverter.kvar.at(x) for name, inverter in self.inverters.items()}
        for at, switch in enumerate(topology.layout.switches):
            if switch.commandable:
                plan.closed[switch.name] = topology.commanded[:, at, None] * 1.0
                del plan.power_kw[switch.name]
        slacks = sum(self.by_part(name, topology.is_slack(name)) for name in topology.units.forming)
        each_kw = (self.loss.at(x) / np.maximum(slacks, 1))[:, None]
        for name, part in self.window.components.items():
            if name in topology.units.forming:
                plan.loss_kw[name] = (self._inside[name] * each_kw).sum(axis=2) * topology.is_slack(name)
            if part.can_be_curtailed:
                curtails = plan.power_kw[name] < self.span(self.setpoints[name])[1] - TINY_KW
                plan.ceiling_kw[name] = np.where(curtails & self._live[name], plan.power_kw[name], UNLIMITED_KW)
        return plan


def _side_by_side(columns: list[Linear]) -> Linear:
    """One array of several that are each (steps, 1)."""
    shape = (columns[0].shape[0], len(columns), max(each.columns.shape[-1] for each in columns))
    indices, weights = np.zeros(shape, dtype=np.int32), np.zeros(shape)
    for at, each in enumerate(columns):
        terms = each.columns.shape[-1]
        indices[:, at, :terms], weights[:, at, :terms] = each.columns[:, 0], each.weights[:, 0]
    return Linear(indices, weights, np.hstack([each.offset for each in columns]))
