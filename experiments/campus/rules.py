"""A rule that knows the tariff, which the built-in `rule` does not."""

from __future__ import annotations

import numpy as np

import marl_grid as mg

DAY_FROM, NIGHT_FROM = 7, 22


class NightCharge(mg.Controller):
    """Charges to `morning_kwh` at the night price, and follows the net load by day.

    It keeps the reserve from which the last two hours reach half charge. The inverter supplies the reactive load.
    """

    foresight = "present"

    def __init__(self, morning_kwh: float) -> None:
        self._morning_kwh = morning_kwh

    def start(self, scenario, sim) -> None:
        self._battery = scenario.components["battery"]

    def command(self, sim) -> mg.Command:
        battery, now = self._battery, sim.measured["now"]
        stored, hour = sim.measured["battery"]["stored_kwh"], sim.measured["clock"]["hour"]
        net_kw, reserve = now["load"] - now["pv"], battery.end_kwh - (24 - NIGHT_FROM) * battery.max_kw
        floor = np.select([hour < DAY_FROM, hour < NIGHT_FROM], [self._morning_kwh, reserve], battery.end_kwh)
        return mg.Command(
            power_kw={"battery": np.minimum(net_kw, stored - floor)}, reactive_share={"battery": np.array(1.0)}
        )
