"""A PV array whose power depends on the duty cycle of its converter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from marl_grid.components.base import Component, Context, Input, Signals
from marl_grid.core.base import Array, InputError, Spec
from marl_grid.physics import diode

MAX_DUTY = 0.95


class Module(Spec):
    """A module's single-diode parameters at 1000 W/m² and 25 °C. The defaults are a generic 450 W module.

    The names in brackets are those of the California Energy Commission's (CEC) module list.
    """

    light_a: float = Field(11.4, gt=0)
    """The light-generated current, in A (`I_L_ref`)."""
    dark_a: float = Field(1.6e-11, gt=0, lt=1e-3)
    """The diode's saturation current, in A (`I_o_ref`)."""
    series_ohm: float = Field(0.18, gt=0)
    """The series resistance, in ohm (`R_s`)."""
    shunt_ohm: float = Field(600, gt=0)
    """The shunt resistance, in ohm (`R_sh_ref`)."""
    thermal_v: float = Field(1.8, gt=0)
    """The modified ideality factor, in V (`a_ref`)."""
    light_a_per_k: float = 0.004
    """The rise of the light-generated current with temperature, in A/K (`alpha_sc`)."""
    noct_c: float = Field(45, ge=20, le=100)
    """The cells' temperature in °C at 800 W/m² in air of 20 °C (`T_NOCT`)."""


class PvArray(Component):
    """A PV array of identical modules behind an ideal boost converter, for maximum power point tracking.

    It is commanded through its `setting`, the converter's duty cycle D, which holds the array's voltage at (1 - D)
    times `bus_v`. Without a command, the duty cycle stays as it is.
    """

    irradiance: Input
    """The irradiance on the modules in W/m², as a number or the name of a series."""
    temperature: Input = 20
    """The temperature of the air in °C, as a number or the name of a series."""
    module: Module = Module()
    """The electrical parameters of one module."""
    modules_per_string: int = Field(12, ge=1)
    """The number of modules in series in each string."""
    strings: int = Field(1, ge=1)
    """The number of strings in parallel."""
    bus_v: float = Field(800, gt=0)
    """The converter's output voltage, in V."""
    start_duty: float | None = Field(None, ge=0, le=MAX_DUTY)
    """The duty cycle at the start of an episode. The default is the best one at 800 W/m² in air of 20 °C."""
    missed_price: float = Field(0, ge=0)
    """The cost per kWh by which the array falls short of its maximum power point. Leave it at 0 if a grid's bill
    already counts that loss."""

    series_fields: ClassVar[tuple[str, ...]] = ("irradiance", "temperature")
    passive: ClassVar[bool] = True
    signal_units = {
        "setting": "duty cycle",
        "voltage_v": "V",
        "current_a": "A",
        "cell_c": "degC",
        "available_kw": "kW",
        "missed_kw": "kW",
        "missed_cost": "{currency}",
    }
    runs_on_tensors = True

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"setting": (0.0, MAX_DUTY)}

    def best_setting(self, own: Signals, context: Context) -> Array:
        """The duty cycle that gives the most power in this step."""
        return self._best_duty(self._diode(*self._weather(context)))

    def start(self, context: Context) -> Signals:
        nominal = self._best_duty(self._diode(800.0, self.module.noct_c))
        idle = dict.fromkeys(("voltage_v", "current_a", "available_kw", "missed_kw", "missed_cost"), 0.0)
        duty = nominal if self.start_duty is None else self.start_duty
        return idle | {"setting": duty, "cell_c": self._weather(context)[1]}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        module = self._diode(*self._weather(context))
        return 0.0, self._power_kw(self._best_duty(module), module)

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return self._power_kw(own["setting"] if setting is None else setting, self._diode(*self._weather(context)))

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        xp, (sun, cell_c) = self.array_namespace(power_kw), self._weather(context)
        open_circuit = diode.open_circuit_v(self._diode(sun, cell_c)) * self.modules_per_string
        volts = xp.minimum((1 - own["setting"]) * self.bus_v, open_circuit)
        available = self.limits(own, context)[1] + xp.zeros_like(volts)
        missed = xp.maximum(available - own["setpoint_kw"], 0.0)
        return {
            "voltage_v": volts,
            "current_a": 1e3 * power_kw / xp.maximum(volts, 1e-9),
            "cell_c": cell_c + xp.zeros_like(volts),
            "available_kw": available,
            "missed_kw": missed,
            "missed_cost": missed * (self.missed_price * context.hours),
        }

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return {"available_kwh": (f"{name}.available_kw", "energy"), "missed_kwh": (f"{name}.missed_kw", "energy")}

    def check(self, series: Mapping[str, Array], currency: str) -> None:
        brightest = np.max(series.get("irradiance", self.irradiance))
        if 0 < brightest < 2 or brightest > 2000:
            raise InputError(f"irradiance peaks at {brightest:.4g}, but must be in W/m², where full sun is 1000")
        air = np.asarray(series.get("temperature", self.temperature))
        if air.max() > 65 or air.min() < -90:
            raise InputError(f"temperature runs from {air.min():.4g} to {air.max():.4g}, but must be the air's in °C")

    def _weather(self, context: Context) -> tuple[Array, Array]:
        """The irradiance and the cells' temperature."""
        sun = context.value(self.irradiance)
        sun = self.array_namespace(sun, context.clock["hour"]).maximum(sun, 0.0)
        return sun, diode.cell_temperature_c(context.value(self.temperature), sun, self.module.noct_c)

    def _diode(self, irradiance_w_m2: Any, cell_c: Any) -> diode.Diode:
        m = self.module
        rated = diode.Diode(m.light_a, m.dark_a, m.series_ohm, 1 / m.shunt_ohm, m.thermal_v)
        return diode.at_conditions(rated, m.light_a_per_k, irradiance_w_m2, cell_c)

    def _best_duty(self, module: diode.Diode) -> Array:
        duty = 1 - diode.best_voltage_v(module) * (self.modules_per_string / self.bus_v)
        return self.array_namespace(duty).clip(duty, 0.0, MAX_DUTY)

    def _power_kw(self, duty: Array, module: diode.Diode) -> Array:
        """The converter lets no current flow back."""
        volts = (1 - duty) * self.bus_v
        amps = diode.current_a(volts / self.modules_per_string, module)
        return volts * self.array_namespace(amps).maximum(amps, 0.0) * (self.strings / 1e3)
