"""A consumer that takes whatever it is told to."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

import numpy as np

from marl_grid.components.base import Context, Signals
from marl_grid.components.builder import Builder
from marl_grid.components.dispatchable import Dispatchable
from marl_grid.components.linear import Linear
from marl_grid.components.ramps import ramped_power
from marl_grid.core.base import Array


class FlexibleLoad(Dispatchable):
    """A consumer that draws whatever power it is commanded to, such as a pump or a dump load."""

    bus_role: ClassVar[Literal["flexible"]] = "flexible"
    runs_on_tensors = True

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"power_kw": (-self.max_kw, 0.0)}

    def start(self, context: Context) -> Signals:
        return {"power_kw": -self.start_kw}

    def cut_back(self, power_kw: Array, low: Any, high: Any) -> Any:
        """Its ramp cannot keep it running without supply."""
        return 0.0

    def formulate(self, builder: Builder) -> Linear:
        """Any consumption q = -p within its rating and ramp. The bus may cut it faster when supply is short.

        0 <= q[t] <= max_kw
        |q[t] - q[t-1]| <= ramp_kw
        objective += control * q[t]
        """
        rating = self.max_kw * builder.rating_share * np.ones(self.count)
        taken = ramped_power(builder, rating, self.ramp_kw, -builder.own["power_kw"], interruptible=True)
        builder.penalise(taken, "control")
        builder.minimise(taken * 0.1, "tie")
        return -taken

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return {"absorbed_kwh": (f"-{name}.power_kw", "energy")}
