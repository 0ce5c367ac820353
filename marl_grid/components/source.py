"""PV or wind that can be curtailed."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import Field

from marl_grid.components.base import Context, Signals
from marl_grid.components.profiled import Profiled
from marl_grid.core.base import Array


class Source(Profiled):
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
