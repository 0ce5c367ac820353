"""What sources, loads and followers share: a profile that sets their power."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from marl_grid.components.base import Component, Context, Input
from marl_grid.core.base import Array, InputError


class Profiled(Component):
    """What sources, loads and followers share: a profile that sets their power."""

    profile: Input
    """The name of the series that gives the component's power in kW, or a constant power."""

    series_fields: ClassVar[tuple[str, ...]] = ("profile",)
    passive: ClassVar[bool] = True

    def profile_change_kw(self, assumed: Context, context: Context) -> Any:
        """How much higher its profile is in one context than in the one that was `assumed`."""
        return context.value(self.profile) - assumed.value(self.profile)

    def check(self, series: Mapping[str, Array], currency: str) -> None:
        values = np.asarray(series.get("profile", self.profile))
        if values.mean() < 0:
            raise InputError(
                "its profile is mostly negative. Give generation and consumption as positive kW (scale: -1)"
            )


class ReactiveProfiled(Profiled):
    """What sources and loads share on a network: a reactive power that goes with the active one."""

    kvar_per_kw: float = 0
    """On a network, the reactive power in kvar for each kW of active power. If it is positive, a load draws reactive
    power and a source delivers it."""
    fixed_kvar: float = 0
    """On a network, a constant reactive power in kvar. It adds to that of `kvar_per_kw`, with the same sign rule."""

    network_fields: ClassVar[tuple[str, ...]] = (*Component.network_fields, "kvar_per_kw", "fixed_kvar")

    def _stated_kvar(self, power_kw: Array, sign: float) -> Array | None:
        """The reactive power into the bus that these settings give. `sign` is that of its usual active power."""
        if not (self.kvar_per_kw or self.fixed_kvar) or self._built_in("bus") is None:
            return None
        return power_kw * self.kvar_per_kw + sign * self.fixed_kvar
