"""Components that live by a profile: sources, loads and followers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from marl_grid.components.base import Component, Context, Input, Signals
from marl_grid.core.base import Array, InputError
from marl_grid.physics.voltage import kvar_per_kw


class _Profiled(Component):
    profile: Input
    """The series it follows, in kW, or a constant power."""

    series_fields: ClassVar[tuple[str, ...]] = ("profile",)
    passive: ClassVar[bool] = True

    def check(self, series: Mapping[str, Array], currency: str) -> None:
        values = np.asarray(series.get("profile", self.profile))
        if values.mean() < 0:
            raise InputError(
                "its profile is mostly negative. Give generation and consumption as positive kW (scale: -1)"
            )


class Source(_Profiled):
    """PV or wind. It delivers its profile unless it is curtailed, by an agent or by the balancing order."""

    max_kw: float | None = Field(None, gt=0)
    """Its rating. An agent that curtails it needs one."""

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {} if self.max_kw is None else {"power_kw": (0.0, self.max_kw)}

    def _available_kw(self, context: Context) -> Any:
        profile = context.value(self.profile)
        return profile if self.max_kw is None else np.minimum(profile, self.max_kw)

    def start(self, context: Context) -> Signals:
        return {"available_kw": 0.0, "curtailed_kw": 0.0}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        available = self._available_kw(context)
        return np.minimum(available, 0.0), available

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return self._available_kw(context)

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        available = self._available_kw(context)
        return {"available_kw": available, "curtailed_kw": available - own["setpoint_kw"]}

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return {"curtailed_kwh": (f"{name}.curtailed_kw", "energy")}


class Load(_Profiled):
    """A consumer that takes its profile. What the bus cannot supply is unserved, the sheddable part first."""

    critical_share: float = Field(1, ge=0, le=1)
    """The share that is critical. The rest can be shed."""
    power_factor: float = Field(1, gt=0, le=1)
    """Below 1 it also draws reactive power."""

    def start(self, context: Context) -> Signals:
        return {"demand_kw": 0.0}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        power = -context.value(self.profile)
        return power, power

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return -context.value(self.profile)

    def reactive(self, power_kw: Array, asked_kvar: Array | None) -> Array | None:
        return None if self.power_factor == 1 else power_kw * kvar_per_kw(self.power_factor)

    def demand(self, power_kw: Array) -> tuple[Array, Array] | None:
        drawn = np.maximum(-power_kw, 0.0)
        return drawn, drawn * self.critical_share

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        return {"demand_kw": -power_kw}


class Follower(_Profiled):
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
