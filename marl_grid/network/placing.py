"""Checks of a plant's components against its network, and the components that its switches make."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from marl_grid.components.base import MAX_COUNT, Component
from marl_grid.components.switch import Switch
from marl_grid.core.base import InputError
from marl_grid.network.layout import layout_of
from marl_grid.network.spec import NetworkSpec


def switches_of(network: NetworkSpec) -> dict[str, Switch]:
    """A component for each switch that takes commands."""
    own = {key: switch for key, switch in network.switches.items() if switch.takes_commands}
    return {key: Switch(type="switch", bus=switch.bus, closed=switch.closed) for key, switch in own.items()}


def default_order(components: Mapping[str, Component]) -> list[str]:
    """Who balances a network unless the scenario says: its grids, or else its other grid-forming units."""
    forming = {name: part for name, part in components.items() if part.forms_grid()}
    grids = sorted(name for name, part in forming.items() if part.bus_role == "grid")
    return grids or sorted(forming, key=lambda name: (forming[name].storage, forming[name].merit_price(), name))


def check_places(network: NetworkSpec, components: Mapping[str, Component]) -> None:
    """Refuse components that do not fit the network."""
    if "network" in components:
        raise InputError("components.network: that name is reserved")
    if sum(part.count for part in components.values()) > MAX_COUNT:
        raise InputError(f"components: more than the limit of {MAX_COUNT:,} units on a network")
    for name, part in components.items():
        if (
            name in network.lines
            or name in network.transformers
            or (name in network.switches) != isinstance(part, Switch)
        ):
            raise InputError(f"components.{name}: the network has a line, transformer or switch of that name")
        for field, cause in _misfits(part):
            raise InputError(f"components.{name}.{field}: {cause}")
    layout = layout_of(network, components)
    if not any(part.forms_grid() for part in components.values()):
        raise InputError("network: nothing holds its voltage. Add a grid, or a grid-forming generator or battery")
    closable = np.array([switch.closed or switch.commandable for switch in layout.switches], dtype=bool)
    wiring, buses = layout.wiring(closable), dict(layout.component_buses)
    grids = {name: part for name, part in components.items() if part.bus_role == "grid" and part.forms_grid()}
    for (one, first), (other, second) in combinations(grids.items(), 2):
        here, there = buses[one][0], buses[other][0]
        if wiring.node[here] == wiring.node[there] and first.held_voltage_pu() != second.held_voltage_pu():
            raise InputError(f"components: {one} and {other} would hold one bus at two voltages")
        if wiring.part[here] == wiring.part[there] and not (first.has_no_limits() and second.has_no_limits()):
            raise InputError(
                f"components: {one} and {other} can be connected, and then the network decides what each delivers, so "
                "neither can have an import or export limit. Set grid_forming: false on one of them"
            )


def _misfits(part: Component) -> Iterator[tuple[str, str]]:
    if (bus := part._built_in("bus")) is None:
        yield "bus", "on a network, every component names its bus"
    elif isinstance(bus, list) and len(bus) != part.count:
        yield "bus", f"it names {len(bus)} buses, but the count is {part.count}. Name one bus, or one for each unit"
    if part._built_in("grid_forming") and not part.can_form_grid():
        yield "grid_forming", "only a grid, a generator or a store can hold a voltage"
    if part.bus_role == "grid" and part.bus_voltage_pu(np.zeros((1, 1)), lambda: np.zeros((1, 1))) is not None:
        yield "line", "the network sets the voltages. Describe this line under network.lines"
    if not part.forms_grid() and part.held_voltage_pu() != 1:
        yield "grid_forming", "without it, its voltage_pu and angle_degrees would have no effect"
