"""What a receding horizon expects: yesterday's values, or the true ones, corrected by the latest error."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from marl_grid.components.base import TINY_KW, total
from marl_grid.components.thermal_store import ThermalStore
from marl_grid.core.base import Array
from marl_grid.sim.simulator import Outlook, Simulator

ERROR_HALF_LIFE_HOURS = 2.0
WEATHER_HALF_LIFE_HOURS = 24.0
"""For the air around a heat pump. A cloud passes in hours, but a cold spell lasts for days."""


class Forecaster:
    """Forecasts the series. It reads the `known` ones ahead, without stressors, and of the others only the past."""

    def __init__(self, sim: Simulator, known: Collection[str]) -> None:
        self._sim, self._known, self._day, self._t = sim, known, sim.timeline.day, 0
        self._fallible = {name: part for name, part in sim.plant.components.items() if part.reliability()}
        stores = (part for part in sim.plant.components.values() if isinstance(part, ThermalStore))
        self.temperatures = {name for part in stores if (name := part.series().get("outside_c"))}
        """The series of the air around heat pumps."""
        self._past = {name: self._day_before(name) for name in sim.plant.series if name not in known}
        """By step of the day. NaN where nothing has been seen yet."""
        self._error = {name: np.zeros(value.shape) for name, value in sim.measured["series"].items()}
        for name, past in self._past.items():
            self._error[name] = np.nan_to_num(sim.measured["series"][name] - past[0])

    def observe(self) -> None:
        """Take in the step that has just been simulated."""
        sim, slot = self._sim, self._t % self._day
        for name, latest in sim.measured["series"].items():
            if name in self._known:
                self._error[name] = latest - sim.feed.ahead(name, sim.t - 1)
            else:
                self._error[name] = np.nan_to_num(latest - self._past[name][slot])
                self._past[name][slot] = latest
        self._t += 1

    def outlook(self, steps: int) -> Outlook:
        """The steps from the one to be decided."""
        sim, ahead = self._sim, np.arange(steps)
        kept, lasting = (
            0.5 ** (sim.plant.hours / half_life * (ahead + 1))[:, None, None]
            for half_life in (ERROR_HALF_LIFE_HOURS, WEATHER_HALF_LIFE_HOURS)
        )
        t, series = sim.t + ahead[:, None, None], {}
        for name, latest in sim.measured["series"].items():
            base = sim.feed.ahead(name, t) if name in self._known else self._past[name][(self._t + ahead) % self._day]
            base = np.where(np.isnan(base), latest, base)
            if name in self.temperatures:  # 0 °C is no floor, and no night
                series[name] = base + self._error[name] * lasting
                continue
            # A correction makes nothing negative that never was, and no sunshine at night.
            floor = np.minimum(np.minimum(base, latest), 0.0)
            dark = (base == 0) & (ahead[:, None, None] > 0)
            series[name] = np.maximum(base + self._error[name] * kept * ~dark, floor)
        shares = {name: 1 + (share - 1) * kept / kept[0] for name, share in self._delivered().items()}
        for name, part in self._fallible.items():  # a unit that is out of service is not expected back
            if not part.passive:
                shares[name] = sim.measured[name]["in_service"].mean(axis=1, keepdims=True) + 0 * kept
        return Outlook(series, sim.feed.clock(t), shares, {})

    def _delivered(self) -> dict[str, Array]:
        """The share of their set-point that passive components have just delivered, where that is not all."""
        shares = {}
        for name, part in self._sim.plant.components.items():
            own = self._sim.measured[name]
            if part.passive and own["power_kw"] is not own["setpoint_kw"]:
                power, setpoint = total(own["power_kw"]), total(own["setpoint_kw"])
                share = np.divide(power, setpoint, out=np.ones(power.shape), where=np.abs(setpoint) > TINY_KW)
                shares[name] = np.clip(share, 0.0, 10.0)
        return shares

    def _day_before(self, name: str) -> Array:
        return self._sim.day_before(name)
