"""What a controller asks of the site in one step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from marl_grid._base import Array

Order = Sequence[str]
"""Components that take the imbalance in turn. With `name+` one may only raise its power, with `name-` only lower it."""


def component_of(entry: str) -> str:
    """The name in an entry of an `Order`."""
    return entry.rstrip("+-")


@dataclass
class Command:
    """Requests by component name, each (worlds, units). A component that is left out does as it would."""

    power_kw: dict[str, Array] = field(default_factory=dict)
    """Active power into the bus."""
    share: dict[str, Array] = field(default_factory=dict)
    """A share of this step's net load, which is added to the power."""
    reactive_kvar: dict[str, Array] = field(default_factory=dict)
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
    backup_kw: Array | None = None
    """Private. The power that the storage could keep up through an outage, (worlds, 1). Where the critical load exceeds
    the grids' and generators' limits by as much, the storage serves that load alone, and stores all that it can."""
    exports_at_a_loss: bool = True
    """Private. Without it, a grid takes no power in a step whose selling price is negative."""
