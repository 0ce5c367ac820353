"""A consumer that takes its profile."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import Field

from marl_grid.components.base import Context, Signals
from marl_grid.components.profiled import Profiled
from marl_grid.core.base import Array
from marl_grid.physics.voltage import kvar_per_kw


class Load(Profiled):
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
