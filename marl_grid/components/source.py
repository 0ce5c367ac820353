"""PV or wind that can be curtailed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from marl_grid.components.base import Context, Signals
from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.components.live import LiveLimits
from marl_grid.components.profiled import Profiled
from marl_grid.core.base import Array


class Source(Profiled):
    """PV or wind. It delivers its profile unless it is curtailed, by an agent or by the balancing order."""

    max_kw: float | None = Field(None, gt=0)
    """Its rating. An agent that curtails it needs one."""

    signal_units = {"available_kw": "kW", "curtailed_kw": "kW"}
    can_be_curtailed = True
    runs_on_tensors = True

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {} if self.max_kw is None else {"power_kw": (0.0, self.max_kw)}

    def _available_kw(self, context: Context) -> Any:
        profile = context.value(self.profile)
        return profile if self.max_kw is None else self.array_namespace(profile).minimum(profile, self.max_kw)

    def start(self, context: Context) -> Signals:
        return {"available_kw": 0.0, "curtailed_kw": 0.0}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        available = self._available_kw(context)
        return self.array_namespace(available).minimum(available, 0.0), available

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return self._available_kw(context)

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        available = self._available_kw(context)
        return {"available_kw": available, "curtailed_kw": available - own["setpoint_kw"]}

    def formulate(self, builder: Builder) -> Linear:
        """Anything up to what is available. Like units are all curtailed by the same share.

        p[t] = available[t] - curtailed[t],  0 <= curtailed[t] <= available[t]
        """
        low, high = builder.limits()
        room = high - low
        mean = room.mean(axis=1, keepdims=True)
        curtailed = builder.variables(0.0, mean)
        builder.minimise(curtailed * (0.5 * self.count), "tie")
        return high - curtailed * (room / np.maximum(mean, 1e-12))

    def adjust_plan(self, planned_kw: Array, own: Signals, assumed: Context, context: Context) -> Any:
        return planned_kw + self.profile_change_kw(assumed, context)

    def live_limits(self) -> LiveLimits:
        """Without a decision it is not curtailed."""
        return replace(super().live_limits(), fallback_kw=self.max_kw or 0.0)

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return {"curtailed_kwh": (f"{name}.curtailed_kw", "energy")}
