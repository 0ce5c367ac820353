"""A network in per unit, as read-only arrays: what the power flow, planners and drawings work from."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from marl_grid.components.base import Component
from marl_grid.core.base import Array, InputError
from marl_grid.network.spec import NetworkLine, NetworkSpec, Transformer, ends_of
from marl_grid.physics.branches import pi_model, t_model, with_open_ends


class BranchModel(NamedTuple):
    """A line, a transformer, or a switch that has an impedance."""

    name: str
    kind: Literal["line", "transformer", "switch"]
    ends: tuple[int, int]
    """Its from bus and its to bus. A transformer's high-voltage side is first."""
    impedance: complex
    """In series. A flow of P kW and Q kvar lowers the voltage by about `real` P + `imag` Q pu."""
    shunt: complex
    """A line's charging admittance, or a transformer's magnetising one."""
    ratio: complex
    """At no load, the voltage at the first end over that at the second. It is 1 for a line."""
    rated_kva: tuple[float, float]
    """At each end, the power at 1 pu that makes a loading of 1. It is infinite where there is no rating."""
    max_loading: float
    in_service: bool


class SwitchModel(NamedTuple):
    """A switch. One without a `branch` makes one bus of the two in `ends` while it is closed."""

    name: str
    ends: tuple[int, int]
    """Its own bus, and the bus on its other side or at the far end of its branch."""
    branch: int | None
    closed: bool
    """At the start of an episode."""
    commandable: bool


class Wiring(NamedTuple):
    """What is connected to what, in one state of the switches and branches."""

    node: Array
    """For each bus, a number that it shares with the buses that closed switches make one with it."""
    part: Array
    """For each bus, a number that it shares with all buses that it is connected to."""
    closed_ends: Array
    """Whether each end of each branch is connected, (branches, 2)."""
    admittance: Array
    """The two-port of each branch with those ends, (branches, 2, 2)."""


@dataclass(frozen=True)
class Layout:
    """A network with its components' places. Buses are numbered in the order of `buses`.

    The base power is 1 kVA and the base voltage is each bus's rated one, so a power in per unit is in kW and kvar.
    """

    buses: tuple[str, ...]
    kv: Array
    in_service: Array
    min_voltage_pu: Array
    max_voltage_pu: Array
    customers: Array
    xy: Array
    """Where each bus is drawn, (buses, 2). It is NaN where the scenario does not say."""
    shunt: Array
    """The admittance of each bus's shunts."""
    branches: tuple[BranchModel, ...]
    """The lines, then the transformers, then the switches that have an impedance."""
    switches: tuple[SwitchModel, ...]
    component_buses: tuple[tuple[str, tuple[int, ...]], ...]
    """Each component's name, with the bus of each of its units. `dict` makes a mapping of it."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def ends(self) -> Array:
        """The two buses of each branch, (branches, 2)."""
        return np.array([branch.ends for branch in self.branches], dtype=int).reshape(-1, 2)

    def wiring(self, closed: Array | None = None, tripped: Array | None = None) -> Wiring:
        """The connections with some switches `closed` and some branches `tripped`. The default is as at the start."""
        ends, working = self.ends, np.array([branch.in_service for branch in self.branches], dtype=bool)
        closed_ends = self.in_service[ends] & (working if tripped is None else working & ~tripped)[:, None]
        lines = np.array([branch.kind == "line" for branch in self.branches], dtype=bool)
        closed_ends &= (lines | closed_ends.all(axis=1))[:, None]  # as in pandapower, only a line can end at a dead bus
        joined = []
        for at, switch in enumerate(self.switches):
            is_closed = switch.closed if closed is None else closed[at]
            if switch.branch is not None:
                closed_ends[switch.branch, self.branches[switch.branch].ends.index(switch.ends[0])] &= is_closed
            elif is_closed and self.in_service[list(switch.ends)].all():
                joined.append(switch.ends)
        fused = np.array(joined, dtype=int).reshape(-1, 2)
        two_ports = [
            t_model(each.impedance, each.shunt, each.ratio)
            if each.kind == "transformer"
            else pi_model(each.impedance, each.shunt)
            for each in self.branches
        ]
        admittance = with_open_ends(np.array(two_ports, dtype=complex).reshape(-1, 2, 2), closed_ends)
        links = np.vstack([fused, ends[closed_ends.all(axis=1)]])
        return Wiring(self._groups(fused), self._groups(links), closed_ends, admittance)

    def _groups(self, pairs: Array) -> Array:
        graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(self.buses),) * 2)
        return connected_components(graph, directed=False)[1]


def layout_of(network: NetworkSpec, components: Mapping[str, Component]) -> Layout:
    """A network's settings in per unit. Raises `InputError` for a component at an unknown bus."""
    names, number = network.bus_names(), {key: at for at, key in enumerate(network.buses)}
    kv = np.array([bus.kv for bus in network.buses.values()])

    def ends(element: object) -> tuple[int, int]:
        found = [number[names[end]] for end in ends_of(element)]  # type: ignore[arg-type]
        return found[0], found[-1]

    branches = [_line(key, line, ends(line), kv, network) for key, line in network.lines.items()]
    branches += [_transformer(key, each, ends(each), kv, network) for key, each in network.transformers.items()]
    switches, links, place = [], network.link_names(), {branch.name: at for at, branch in enumerate(branches)}
    for key, switch in network.switches.items():
        (own, other), branch = ends(switch), None
        if switch.branch:
            branch = place[links[switch.branch]]
            other = sum(branches[branch].ends) - own
        elif ohm := complex(switch.r_ohm, switch.x_ohm):
            branch, impedance = len(branches), ohm / _base_ohm(kv[own])
            branches.append(BranchModel(key, "switch", (own, other), impedance, 0, 1, (math.inf,) * 2, math.inf, True))
        switches.append(SwitchModel(key, (own, other), branch, switch.closed, switch.takes_commands))

    shunt, loads, placed = np.zeros(len(kv), dtype=complex), np.zeros(len(kv)), []
    for each in network.shunts.values():
        shunt[ends(each)[0]] += complex(each.kw, -each.kvar)
    for name, part in components.items():
        try:
            placed.append((name, buses := tuple(number[names[bus]] for bus in part.unit_buses())))
        except InputError as error:
            raise InputError(f"components.{name}.bus: {error}") from None
        np.add.at(loads, list(buses), part.passive and part.peak_demand_kw(lambda _: 1.0) > 0)
    given = network.buses.values()
    low, high = np.array([network.band(bus) for bus in given]).T
    return Layout(
        buses=tuple(network.buses),
        kv=kv,
        in_service=np.array([bus.in_service for bus in given]),
        min_voltage_pu=low,
        max_voltage_pu=high,
        customers=np.array(
            [n if bus.customers is None else bus.customers for bus, n in zip(given, loads, strict=True)]
        ),
        xy=np.array([bus.xy or (np.nan, np.nan) for bus in given]),
        shunt=shunt,
        branches=tuple(branches),
        switches=tuple(switches),
        component_buses=tuple(placed),
    )


def _base_ohm(kv: float) -> float:
    return 1000 * float(kv) ** 2


def _line(name: str, line: NetworkLine, ends: tuple[int, int], kv: Array, network: NetworkSpec) -> BranchModel:
    base = _base_ohm(kv[ends[0]])
    impedance = complex(line.r_ohm_per_km, line.x_ohm_per_km) * line.length_km / line.parallel / base
    siemens_per_km = complex(line.g_us_per_km * 1e-6, 2 * math.pi * network.frequency_hz * line.c_nf_per_km * 1e-9)
    shunt = siemens_per_km * line.length_km * line.parallel * base
    first, second = math.sqrt(3) * kv[list(ends)] * (line.max_a or math.inf) * line.derating * line.parallel
    limit = line.max_loading or network.max_loading
    return BranchModel(name, "line", ends, impedance, shunt, 1, (first, second), limit, line.in_service)


def _transformer(name: str, own: Transformer, ends: tuple[int, int], kv: Array, network: NetworkSpec) -> BranchModel:
    high, low = (float((rated or kv[bus]) / kv[bus]) for rated, bus in zip((own.hv_kv, own.lv_kv), ends, strict=True))
    referred = (low * own.lv_tap) ** 2 / own.parallel
    reactive_percent = math.sqrt(own.vk_percent**2 - own.vkr_percent**2)
    impedance = complex(own.vkr_percent, reactive_percent) / 100 / own.kva * referred
    no_load_kvar = math.sqrt(max((own.no_load_percent / 100 * own.kva) ** 2 - own.iron_loss_kw**2, 0.0))
    magnetising = complex(own.iron_loss_kw, -no_load_kvar) / referred
    ratio = cmath.rect(high * own.hv_tap / (low * own.lv_tap), math.radians(own.shift_degrees))
    kva, limit = own.kva * own.derating * own.parallel, own.max_loading or network.max_loading
    rated = kva / high, kva / low
    return BranchModel(name, "transformer", ends, impedance, magnetising, ratio, rated, limit, own.in_service)
