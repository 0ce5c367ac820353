"""What a controller asks of the site in one step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from marl_grid.core.base import Array
from marl_grid.network.orders import Order, Relays, component_of
from marl_grid.sim.inverters import Curves

__all__ = ["Command", "Order", "Relays", "component_of"]

CHANNELS = ("power_kw", "share", "reactive_kvar", "reactive_share", "setting", "shed", "closed")
"""The fields of a command that hold a value for each component."""


@dataclass
class Command:
    """Requests by component name, each (worlds, units). Components that get no command follow their defaults."""

    power_kw: dict[str, Array] = field(default_factory=dict)
    """Active power into the bus."""
    share: dict[str, Array] = field(default_factory=dict)
    """A share of this step's net load, which is added to the power."""
    reactive_kvar: dict[str, Array] = field(default_factory=dict)
    """Reactive power into the bus."""
    reactive_share: dict[str, Array] = field(default_factory=dict)
    """A share of the reactive power that the loads draw in this step, which is added to the reactive power."""
    setting: dict[str, Array] = field(default_factory=dict)
    """A command that is not a power, such as a duty cycle."""
    order: Order | None = None
    """The balancing order. None keeps the scenario's, and an empty one leaves the imbalance as it is."""
    modes: Sequence[Order] = ()
    """Several balancing orders, of which each world uses the one that `mode` picks."""
    mode: Array | None = None
    """An index into `modes`, (worlds, 1)."""
    shed_kw: Array | None = None
    """Sheddable load that the storage leaves to the grids and generators, or else unserved, (worlds, 1)."""
    relays: Relays | None = None
    """Private: the safeguards of the built-in baselines."""
    shed: dict[str, Array] = field(default_factory=dict)
    """For a load with a `priority`: the share of its sheddable part that is switched off, from 0 to 1."""
    closed: dict[str, Array] = field(default_factory=dict)
    """For a switch of the network: 1 closes it, and 0 opens it."""
    curves: dict[str, Curves] = field(default_factory=dict)
    """Private: the curves of `ieee1547`. They set an inverter's reactive power, and limit its active power."""

    def names(self) -> set[str]:
        """The components that it names."""
        ordered = (component_of(entry) for order in (self.order or (), *self.modes) for entry in order)
        return set(ordered).union(self.curves, *(getattr(self, channel) for channel in CHANNELS))
