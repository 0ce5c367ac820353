"""A producer or consumer that is scored on how well it follows a profile."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import Field

from marl_grid.components.base import Context, Extreme, Signals
from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.components.profiled import Profiled
from marl_grid.components.ramps import ramped_power
from marl_grid.core.base import Array


class Follower(Profiled):
    """A producer or consumer whose power is commanded, and which is scored on how closely it follows its profile.

    It starts an episode on its profile. Its signals `output_kw` and `deviation_kw` are measured before any stressor
    changes the delivered power.
    """

    consumes: bool = False
    """If true, the follower draws its power. If false, it delivers it."""
    max_kw: float = Field(gt=0)
    """The follower's rated power, in kW."""
    ramp_kw: float = Field(gt=0)
    """The largest change in power from one step to the next, in kW."""
    cap_at_profile: bool = False
    """If true, the power can never exceed the profile, just as a PV array cannot exceed what the sun gives."""

    signal_units = {"output_kw": "kW", "profile_kw": "kW", "deviation_kw": "kW"}
    objective_signals = {"tracking": "deviation_kw"}
    tracking_signals = ("output_kw", "profile_kw")
    runs_on_tensors = True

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
        xp = self.array_namespace(own["output_kw"])
        low = xp.maximum(own["output_kw"] - self.ramp_kw, 0.0)
        high = xp.minimum(own["output_kw"] + self.ramp_kw, self.max_kw)
        if self.cap_at_profile:
            high = xp.clip(context.value(self.profile), 0.0, high)
            low = xp.minimum(low, high)
        return (-high, -low) if self.consumes else (low, high)

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return own["setpoint_kw"]

    def demand(self, power_kw: Array) -> tuple[Array, Array] | None:
        return (-power_kw, -power_kw) if self.consumes else None

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        output, profile = abs(own["setpoint_kw"]), context.value(self.profile)
        return {"output_kw": output, "profile_kw": profile, "deviation_kw": abs(output - profile)}

    def formulate(self, builder: Builder) -> Linear:
        """Any output q within its ramp, at a price for the distance from its profile.

        0 <= q[t] <= max_kw,  and q[t] <= profile[t] with `cap_at_profile`
        |q[t] - q[t-1]| <= ramp_kw
        objective += tracking * |q[t] - profile[t]|
        """
        profile = builder.value(self.profile)
        ceiling = np.clip(profile, 0.0, self.max_kw) if self.cap_at_profile else self.max_kw
        ceiling = ceiling + np.zeros((builder.steps, self.count))
        output = ramped_power(builder, ceiling, self.ramp_kw, builder.own["output_kw"])
        deviation = builder.magnitude(output - profile)
        builder.penalise(deviation, "tracking")
        builder.minimise(deviation * 0.1, "tie")
        return output * self.sign

    def adjust_plan(self, planned_kw: Array, own: Signals, assumed: Context, context: Context) -> Any:
        return planned_kw + self.sign * self.profile_change_kw(assumed, context)

    def peak_demand_kw(self, highest: Extreme) -> float:
        return np.inf if self.consumes else 0.0
