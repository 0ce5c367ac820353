"""What is probably a slip in a network's description, although the network can be simulated."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from marl_grid.components.base import Component
from marl_grid.network.layout import Layout

_MOST_NAMED = 5


def unconnected(layout: Layout, components: Mapping[str, Component]) -> Iterator[tuple[list[int], str]]:
    """The buses with components that no switching can join to a supply, or to a grid, and a sentence about them.

    Those that have no supply at all come first. A network without a grid is meant to run in islands.
    """
    closable = np.array([switch.closed or switch.commandable for switch in layout.switches], dtype=bool)
    part = layout.wiring(closable).part
    units = [(name, bus) for name, own in layout.component_buses if components[name].type != "switch" for bus in own]
    forming = [(name, bus) for name, bus in units if components[name].forms_grid() and layout.in_service[bus]]
    supplied = {part[bus] for _, bus in forming}
    on_grid = {part[bus] for name, bus in forming if components[name].bus_role == "grid"} or supplied
    for parts, what in (
        (set(part) - supplied, "to a grid or a grid-forming unit. These components never draw or feed any power"),
        (supplied - on_grid, "to a grid. These components always run as an island"),
    ):
        if found := [(name, bus) for name, bus in units if part[bus] in parts]:
            buses = list(dict.fromkeys(bus for _, bus in found))
            where = ("buses " if buses[1:] else "bus ") + _some([layout.buses[bus] for bus in buses])
            names = _some(list(dict.fromkeys(name for name, _ in found)))
            yield buses, f"Nothing connects {where} {what} there: {names}. Is a line missing, or out of service?"


def weakest_branch(layout: Layout) -> Iterator[str]:
    """The likely cause of a collapse. At 1 pu, an impedance z delivers at most 1 / (2 (|z| + Re z)) of active power."""
    if working := [branch for branch in layout.branches if branch.in_service]:
        branch = max(working, key=lambda each: abs(each.impedance) + each.impedance.real)
        most_kw = 1 / (2 * (abs(branch.impedance) + branch.impedance.real))
        fields = {"transformer": "kva (in kVA, not MVA) and vk_percent", "line": "length_km (not metres) and ohms"}
        yield (
            f"The weakest branch is the {branch.kind} {branch.name}, which can deliver at most {most_kw:,.1f} kW. "
            f"Check its {fields.get(branch.kind, 'ohms')}, the buses' kv, and that the powers are in kW."
        )


def _some(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
