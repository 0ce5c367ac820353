"""A rule for ANM6-Easy. It needs only NumPy, so the same code runs in marl-grid and in gym-anm."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

KVAR_PER_KW, HOURS, EFFICIENCY = 0.2, 0.25, 0.9


class LineRule(NamedTuple):
    """Each device keeps its own line within a limit, and supplies the reactive power of the load beside it.

    The wind farm also keeps the transformer within a limit. The battery recharges whenever its line has room. A setting
    may be an array with one value for each world.
    """

    export_kw: Any
    """The most that the lines of the PV and of the wind farm carry."""
    import_kw: Any
    """The most that the line of the battery carries."""
    transformer_kw: Any
    """The most that all buses together feed in."""
    charge_kw: Any
    """The most that the battery takes."""
    target_kwh: Any
    """The charge at which it stops."""

    def setpoints(self, coming_kw: Mapping[str, Any], stored_kwh: Any) -> dict[str, Any]:
        """The set-points for a step, from the scenario's series in that step."""
        homes, industry, cars = (coming_kw[name] for name in ("homes", "industry", "cars"))
        charge = np.clip((self.target_kwh - stored_kwh) / (HOURS * EFFICIENCY), 0, self.charge_kw)
        battery = np.clip(cars - self.import_kw, -charge, stored_kwh * EFFICIENCY / HOURS)
        pv = np.minimum(coming_kw["sun"], homes + self.export_kw)
        wind = industry + np.minimum(self.export_kw, self.transformer_kw - (pv - homes) - (battery - cars))
        found = {"pv.power_kw": pv, "wind.power_kw": wind, "battery.power_kw": battery}
        beside = {"pv": homes, "wind": industry, "battery": cars}
        return found | {f"{name}.reactive_kvar": kw * KVAR_PER_KW for name, kw in beside.items()}
