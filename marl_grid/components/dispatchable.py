"""What generators and flexible loads share: a power that is free to choose, within a rating and a ramp."""

from __future__ import annotations

from typing import Any, Self

from pydantic import Field, model_validator

from marl_grid.components.base import Component, Context, Signals
from marl_grid.core.base import Array, InputError


class Dispatchable(Component):
    """What generators and flexible loads share: a power that is free to choose, within a rating and a ramp."""

    max_kw: float = Field(gt=0)
    """The rated power, in kW."""
    ramp_kw: float | None = Field(None, gt=0)
    """The largest change in power from one step to the next, in kW. A component with such a ramp limit holds its power
    when it gets no command."""
    start_kw: float = Field(0, ge=0)
    """The power before the first step of an episode, in kW."""

    objective_signals = {"control": "power_kw"}

    @model_validator(mode="after")
    def _starts_within_rating(self) -> Self:
        if self.start_kw > self.max_kw:
            raise InputError(f"start_kw ({self.start_kw:g}) is above max_kw ({self.max_kw:g})")
        return self

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        low, high = self.ranges()["power_kw"]
        if self.ramp_kw is None:
            return low, high
        xp = self.array_namespace(own["power_kw"])
        return xp.maximum(own["power_kw"] - self.ramp_kw, low), xp.minimum(own["power_kw"] + self.ramp_kw, high)

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return 0.0 if self.ramp_kw is None else own["power_kw"]
