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
    """The series it follows, in kW, or a constant power."""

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
