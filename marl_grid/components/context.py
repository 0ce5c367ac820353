"""What a component reads and returns in a step: its signals, and the step's context."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from marl_grid.core.base import Array, InputError

Signals = dict[str, Any]
"""Named arrays of shape (worlds, units), or values that broadcast to it. They are never changed in place."""


def check_shape(what: str, value: Any, worlds: int, units: int) -> None:
    """Refuse an array that does not broadcast to (worlds, units). NumPy would make a square of one of (worlds,)."""
    shape = np.shape(value)
    if len(shape) > 2 or any(size not in (1, full) for size, full in zip(shape[::-1], (units, worlds), strict=False)):
        hint = ". Add the axis of the units, as in x[:, None]" * (shape == (worlds,))
        raise InputError(f"{what} has the shape {shape}, and must have (worlds, units): ({worlds}, {units}){hint}")


def total(values: Array) -> Array:
    """The sum over a component's units, (worlds, 1)."""
    return values if values.shape[1] == 1 else values.sum(axis=1, keepdims=True)


@dataclass
class Context:
    """What a component may read during a step. In a plan, the first axis of each array is steps and not worlds."""

    hours: float
    """The length of the step."""
    inputs: Mapping[str, Array]
    """Each series in this step, after stressors, (worlds, 1) or (worlds, units)."""
    clock: Mapping[str, Array]
    """The step's `hour`, `day`, `weekday` and the other signals of `clock`, each (worlds, 1)."""
    seeds: Array
    """The episodes' seeds, (worlds, 1)."""
    last: Array
    """Whether this is the episode's last step, (worlds, 1)."""
    power_kw: dict[str, Array] = field(default_factory=dict)
    """The power of each component, settled by the time of `advance`."""
    reactive_kvar: dict[str, Array] = field(default_factory=dict)
    """The reactive power that components feed into the bus, settled by the time of `advance`."""
    steps_left: Any = np.inf
    """The steps of the episode that are still to come, (worlds, 1). Known in `start` and `advance`."""
    stream: str = ""
    """Tells the component's random draws from those of the others. Known in `start` and `advance`."""
    voltage_pu: Any = 1.0
    """The voltage of the bus, (worlds, 1), or on a network of each unit's. It is settled by the time of `advance`."""

    def value(self, given: float | str) -> Any:
        """A setting that is a number or the name of a series."""
        return self.inputs[given] if isinstance(given, str) else given
