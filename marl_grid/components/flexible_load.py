"""A consumer that takes whatever it is told to."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

from marl_grid.components.base import Context, Signals
from marl_grid.components.dispatchable import Dispatchable
from marl_grid.core.base import Array


class FlexibleLoad(Dispatchable):
    """A consumer that takes whatever it is told to, such as a pump or a dump load."""

    bus_role: ClassVar[Literal["flexible"]] = "flexible"

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"power_kw": (-self.max_kw, 0.0)}

    def start(self, context: Context) -> Signals:
        return {"power_kw": -self.start_kw}

    def cut_back(self, power_kw: Array, low: Any, high: Any) -> Any:
        """Its ramp cannot keep it running without supply."""
        return 0.0

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return {"absorbed_kwh": (f"-{name}.power_kw", "energy")}
