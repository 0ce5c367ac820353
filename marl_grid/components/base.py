"""What every component is: checked settings with pure methods over its own signals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from marl_grid.core.base import Array, Spec

Signals = dict[str, Any]
"""Named arrays of shape (worlds, units), or values that broadcast to it. They are never changed in place."""

Input = Annotated[float | str, Field(union_mode="left_to_right")]
"""A setting that is a number, or the name of a series."""

MAX_COUNT = 10_000
UNLIMITED_KW = 1e9
TINY_KW = 1e-6
"""Less than this is rounding noise, and starts no generator."""


def total(values: Array) -> Array:
    """The sum over a component's units, (worlds, 1)."""
    return values if values.shape[1] == 1 else values.sum(axis=1, keepdims=True)


@dataclass
class Context:
    """What a component may read during a step."""

    hours: float
    """The length of the step."""
    inputs: Mapping[str, Array]
    """Each series in this step, after stressors."""
    clock: Mapping[str, Array]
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

    def value(self, given: float | str) -> Any:
        """A setting that is a number or the name of a series."""
        return self.inputs[given] if isinstance(given, str) else given


class Component(Spec):
    """A device on the bus, or `count` like ones. Power into the bus is positive.

    Its state is its signals: `start` makes them, and `advance` returns the next ones. The simulator adds `power_kw`
    (delivered), `setpoint_kw` (before stressors) and `clipped_kw` (requested but not feasible). A signal whose name
    ends in `_cost` is money spent in the step and counts toward `cost`. One that starts with `_` is private.
    """

    type: str
    """The kind of component, or the import path of your own, as `module:Class`."""
    count: int = Field(1, ge=1, le=MAX_COUNT)
    """The number of like units. Each has the sizes given here."""

    series_fields: ClassVar[tuple[str, ...]] = ()
    """The settings that may name a series."""
    passive: ClassVar[bool] = False
    """Whether it is part of the net load that the other components balance."""
    storage: ClassVar[bool] = False
    bus_role: ClassVar[Literal["grid", "generator", "flexible", "other"]] = "other"
    """Decides when the bus cuts it back, unless it is passive or storage."""

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The rated range of each channel that can be commanded: `power_kw`, `reactive_kvar` or `setting`."""
        return {}

    def start(self, context: Context) -> Signals:
        """Every signal at the start of an episode."""
        return {}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        """The lowest and highest power that is feasible in this step."""
        raise NotImplementedError

    def derate(self, low: Any, high: Any, share: Array) -> tuple[Any, Any]:
        """The limits when only a share of the rating is left."""
        least, most = self.ranges()["power_kw"]
        return np.clip(low, least * share, most * share), np.clip(high, least * share, most * share)

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        """The power it goes for when none is commanded. `setting` is a command that is not a power, if it takes one."""
        return 0.0

    def project(self, power_kw: Any, low: Any, high: Any, *, balancing: bool = False) -> Array:
        """The feasible power nearest to a request. When `balancing`, too much is better than too little."""
        return np.minimum(np.maximum(power_kw, low), high)

    def take_up(self, power_kw: Array, change_kw: Array, low: Any, high: Any) -> Array:
        """Its power after taking up a change in its total. The units share that by the room that each has."""
        if power_kw.shape[1] > 1:
            room = np.where(change_kw > 0, high - power_kw, power_kw - low)
            change_kw = change_kw * room / np.maximum(total(room), 1e-12)
        return self.project(power_kw + change_kw, low, high, balancing=True)

    def cut_back(self, power_kw: Array, low: Any, high: Any) -> Any:
        """The power nearest to zero that the bus can cut it to, when supply is short or there is a surplus."""
        return np.minimum(np.maximum(low, 0.0), high)

    def merit_price(self) -> float:
        """A typical cost per kWh. Where no order says otherwise, the cheaper of two components is called on first."""
        return 0.0

    def reactive(self, power_kw: Array, asked_kvar: Array | None) -> Array | None:
        """The reactive power it feeds into the bus, if any."""
        return None

    def demand(self, power_kw: Array) -> tuple[Array, Array] | None:
        """The power it needs, and the critical part of that. Whatever a passive component draws is demand."""
        if not self.passive:
            return None
        drawn = np.maximum(-power_kw, 0.0)
        return drawn, drawn

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        """Its signals after a step at a power. `own` already holds this step's `setpoint_kw` and `setting`."""
        return {}

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        """Its metrics, each an expression and how that is reduced over an episode. Components' shares are added."""
        return {}

    def check(self, series: Mapping[str, Array], currency: str) -> None:
        """Raise `InputError` if the values of a series that it reads cannot be right."""

    def series(self) -> dict[str, str]:
        """The series it reads, by setting."""
        return {key: value for key in self.series_fields if isinstance(value := getattr(self, key), str)}
