"""A producer or consumer that is scored on how well it follows a profile."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import Field

from marl_grid.components.base import Context, Signals
from marl_grid.components.profiled import Profiled
from marl_grid.core.base import Array


class Follower(Profiled):
    """A producer or consumer that sets its own power, and is scored on its distance from its profile.

    It starts on its profile. `output_kw` and `deviation_kw` are taken before any stressor.
    """

    consumes: bool = False
    """Whether it draws its power rather than delivers it."""
    max_kw: float = Field(gt=0)
    """Its rating."""
    ramp_kw: float = Field(gt=0)
    """The most its power changes from one step to the next."""
    cap_at_profile: bool = False
    """Keeps it from exceeding its profile, as the sun does a real array."""

    @property
    def sign(self) -> float:
        """The sign of its power on the bus."""
        return -1.0 if self.consumes else 1.0

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"power_kw": (-self.max_kw, 0.0) if self.consumes else (0.0, self.max_kw)}

    def start(self, context: Context) -> Signals:
        output = np.clip(context.value(self.profile), 0.0, self.max_kw)
        return {"power_kw": self.sign * output, **self.advance({"setpoint_kw": output}, context, output)}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        low = np.maximum(own["output_kw"] - self.ramp_kw, 0.0)
        high = np.minimum(own["output_kw"] + self.ramp_kw, self.max_kw)
        if self.cap_at_profile:
            high = np.clip(context.value(self.profile), 0.0, high)
            low = np.minimum(low, high)
        return (-high, -low) if self.consumes else (low, high)

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return own["setpoint_kw"]

    def demand(self, power_kw: Array) -> tuple[Array, Array] | None:
        return (-power_kw, -power_kw) if self.consumes else None

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        output, profile = np.abs(own["setpoint_kw"]), context.value(self.profile)
        return {"output_kw": output, "profile_kw": profile, "deviation_kw": np.abs(output - profile)}
