"""What a controller can ask of a network's balancing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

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
    """`outage_kw` for a peak, in which the site's main supply still carries most of the critical load."""
    lasting_kw: Callable[[], Array] | None = None
    """Gives the power that the storage and the generators' fuel could keep up through an outage, (worlds, 1). The
    sheddable load beyond that is switched off. It is called only in an outage, as `stand_by` is."""
    stand_by: Callable[[], Array] | None = None
    """Gives where the generators go first in an outage, and keep the storage full for the time that they fail."""
    refill_kw: dict[str, Array] = field(default_factory=dict)
    """By store, the power with which its reserve is refilled outside outages, (worlds, 1)."""


class BalancingCommand(Protocol):
    """The fields of a `Command` that the network reads."""

    order: Order | None
    modes: Sequence[Order]
    mode: Array | None
    shed_kw: Array | None
    relays: Relays | None
