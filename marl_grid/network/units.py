"""All units of a network's components side by side, as the columns of one array."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from marl_grid.components.base import Component
from marl_grid.core.base import Array
from marl_grid.network.islands import Sources
from marl_grid.network.layout import Layout


class Units:
    """Turns values by component into one array (worlds, units), and that into values by bus.

    Attributes:
        columns: Each component's columns.
        bus: Each unit's bus.
        attached: The buses that have a unit.
        forming: The grid-forming components: the grids, and then the others from the highest rating to the lowest.
        forming_columns: The places of each of those components' units among the `sources`.
        sources: Those components' units, in that order.
    """

    def __init__(self, components: Mapping[str, Component], layout: Layout) -> None:
        self._parts, placed = components, dict(layout.component_buses)
        self.columns = _side_by_side(components)
        self.bus = np.concatenate([placed[name] for name in components])
        self.attached = np.unique(self.bus)
        self._to_attached = (self.bus[:, None] == self.attached) * 1.0
        self._to_buses = (self.attached[:, None] == np.arange(len(layout.buses))) * 1.0

        def rank(name: str) -> tuple[bool, float, str]:
            return components[name].bus_role != "grid", -components[name].ranges()["power_kw"][1], name

        forming = sorted((name for name, part in components.items() if part.forms_grid()), key=rank)
        self.forming = {name: components[name] for name in forming}
        self.forming_columns = _side_by_side(self.forming)
        each = [
            (bus, part.bus_role == "grid", part.held_voltage_pu())
            for n, part in self.forming.items()
            for bus in placed[n]
        ]
        self.sources = Sources(*map(np.array, zip(*each, strict=True)))

    def where(self, test: Callable[[Component], Any]) -> Array:
        """Whether each unit's component passes a test, (units,)."""
        parts = self._parts.values()
        return np.repeat([bool(test(part)) for part in parts], [part.count for part in parts])

    def joined(self, values: Mapping[str, Any], worlds: int) -> Any:
        """Values by component as one array, with zeros for the components that have none."""
        blocks = []
        for name, part in self._parts.items():
            value, shape = values.get(name, 0.0), (worlds, part.count)
            blocks.append(value if getattr(value, "shape", None) == shape else value + np.zeros(shape))
        return np.concatenate(blocks, axis=1)

    def injected(self, kw: Any, kvar: Any) -> Any:
        """The units' powers as the power flow takes them."""
        return np.concatenate([np.matmul(kw, self._to_attached), np.matmul(kvar, self._to_attached)], axis=1)

    def by_bus(self, values: Any) -> Any:
        """The sum over each bus's units, (worlds, buses)."""
        return np.matmul(np.matmul(values, self._to_attached), self._to_buses)


def _side_by_side(components: Mapping[str, Component]) -> dict[str, slice]:
    ends = np.cumsum([part.count for part in components.values()]).tolist()
    return {name: slice(end - part.count, end) for (name, part), end in zip(components.items(), ends, strict=True)}
