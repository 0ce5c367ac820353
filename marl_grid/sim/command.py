"""What a controller asks of the site in one step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from marl_grid.core.base import Array

Order = Sequence[str]
"""Components that take the imbalance in turn. With `name+` one may only raise its power, with `name-` only lower it."""


def component_of(entry: str) -> str:
    """The name in an entry of an `Order`."""
    return entry.rstrip("+-")


@dataclass
class Relays:
    """Safeguards that act within the step, as a balancing order does.

    With them, a grid takes no power at a negative price, and a generator stops if the others can do its work for less.
    """

    outage_kw: Array | float = np.inf
    """The power that the storage could keep up through an outage, (worlds, 1). Where the critical load exceeds the
    grids' and generators' limits by as much, the storage serves that load alone, and stores all that it can."""
    peak_kw: Array | float = np.inf
    """The same through a peak, in which the site's main supply still carries most of the critical load."""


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
    relays: Relays | None = None
    """Private: the safeguards of the built-in baselines."""

    def names(self) -> set[str]:
        """The components that it names."""
        ordered = (component_of(entry) for order in (self.order or (), *self.modes) for entry in order)
        return {*self.power_kw, *self.share, *self.reactive_kvar, *self.reactive_share, *self.setting, *ordered}
