"""What heat pumps, water heaters and appliances share: a need that can be met earlier or later."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

from pydantic import Field

from marl_grid.components.base import Component
from marl_grid.components.live import LiveLimits
from marl_grid.core.base import Array
from marl_grid.physics.voltage import kvar_per_kw


class FlexibleDemand(Component):
    """A consumer that meets its need by itself, unless a controller moves it in time."""

    power_factor: float = Field(1, gt=0, le=1)
    """The device's power factor. Below 1, the device also draws reactive power."""

    observed: ClassVar[tuple[str, ...]] = ()
    """The signals that its agent sees, unless the scenario says what it observes."""
    series_units: ClassVar[Mapping[str, str]] = {}
    """The unit of each setting that may name a series, where the setting's name does not end in it."""

    def reactive(self, power_kw: Array, asked_kvar: Array | None) -> Array | None:
        return None if self.power_factor == 1 else power_kw * kvar_per_kw(self.power_factor)

    def live_limits(self) -> LiveLimits:
        """Without a decision it is allowed its full power, and its own controls take what they can use of that."""
        return replace(super().live_limits(), fallback_kw=self.ranges()["power_kw"][0])
