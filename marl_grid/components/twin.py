"""A battery's digital twin: its circuit, its temperature and its ageing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from marl_grid.components.base import Context, Input, Signals
from marl_grid.components.battery import Battery
from marl_grid.components.pack import Pack
from marl_grid.core.base import Array, InputError
from marl_grid.physics import ageing, circuit, rainflow
from marl_grid.physics.thermal import lumped_temperature

_ROOM_C = 20.0


class Twin(Battery):
    """A detailed model of a battery, with a Thevenin circuit, a temperature, and calendar and cycle ageing.

    Its sizes in kWh are those of a new battery, and shrink with its health, the share of the capacity that is left. The
    two efficiencies are those of its inverter, and the circuit takes the place of `nonlinear`.
    """

    ambient_c: Input = _ROOM_C
    """The temperature of the air around the battery in °C, as a number or the name of a series."""
    start_health: float = Field(1, ge=0.1, le=1)
    """The share of the capacity that is left at the start of an episode. A new battery ages eight times as fast as an
    old one."""
    end_of_life: float = Field(0.6, ge=0, lt=1)
    """The health, as a share of the original capacity, at which the battery is worth nothing."""
    replacement_price: float = Field(150, ge=0)
    """The price of a new battery per kWh of capacity. It is charged bit by bit, as the health falls from 1 to
    `end_of_life`."""
    pack: Pack = Pack()
    """The electrical and thermal parameters of the battery's packs."""

    series_fields: ClassVar[tuple[str, ...]] = ("ambient_c",)
    signal_units = {
        "health": "share of capacity",
        "ageing_cost": "{currency}",
        "temperature_c": "degC",
        "voltage_v": "V",
        "current_a": "A",
    }
    runs_on_tensors = False  # Rainflow counting moves turning points between slots, which has no gradient.

    @property
    def _pack_w_per_kw(self) -> float:
        return 1e3 * self.pack.kwh / self.capacity_kwh

    @property
    def _health_price(self) -> float:
        return self.replacement_price * self.capacity_kwh / (1 - self.end_of_life)

    def start(self, context: Context) -> Signals:
        new = super().start(context)
        soc, damage = new["soc"] + np.zeros((len(context.seeds), self.count)), ageing.damage_at(self.start_health)
        return new | {
            "stored_kwh": soc * (self.capacity_kwh * self.start_health),
            "health": self.start_health,
            "ageing_cost": 0.0,
            "temperature_c": context.value(self.ambient_c),
            "voltage_v": self.pack.volts,
            "current_a": 0.0,
            "_branch_v": 0.0,
            "_damage": damage,
            "_turns": rainflow.first_turns(soc),
        }

    def _charge(self, own: Signals) -> tuple[Array, float, Any]:
        """The state of charge, and its floor and ceiling. Charge above a lowered ceiling is lost."""
        floor = self.min_kwh / self.capacity_kwh
        ceiling = self.ceiling_kwh(own["_capacity_share"]) / self.capacity_kwh if "_capacity_share" in own else 1.0
        xp = self.array_namespace(own["soc"])
        return xp.clip(own["soc"], floor, ceiling), floor, ceiling

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        soc, floor, ceiling = self._charge(own)
        floor = np.minimum(self._floor_kwh(own) / self.capacity_kwh, soc) if self.reserve_kwh else floor
        ocv, r0, r1, c1 = self.pack.lookup(own["temperature_c"], soc)
        source, ohm = circuit.mean_equivalent(ocv, r0, r1, c1, own["_branch_v"], context.hours * 3600)
        most_in, most_out = circuit.current_limits(source, ohm, *self.pack.voltage_limits)
        amps_per_soc = own["health"] * (1e3 * self.pack.kwh / context.hours) / ocv
        low = circuit.power(-np.minimum((ceiling - soc) * amps_per_soc, most_in), source, ohm)
        high = circuit.power(np.minimum((soc - floor) * amps_per_soc, most_out), source, ohm)
        return (
            np.maximum(low / (self._pack_w_per_kw * self.charge_efficiency), -(self.max_charge_kw or self.max_kw)),
            np.minimum(high * (self.discharge_efficiency / self._pack_w_per_kw), self.max_kw),
        )

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        pack, seconds = self.pack, context.hours * 3600
        held, floor, ceiling = self._charge(own)
        ocv, r0, r1, c1 = pack.lookup(own["temperature_c"], held)
        source, ohm = circuit.mean_equivalent(ocv, r0, r1, c1, own["_branch_v"], seconds)
        cells_kw = np.maximum(power_kw / self.discharge_efficiency, power_kw * self.charge_efficiency)
        amps = circuit.current(cells_kw * self._pack_w_per_kw, source, ohm)
        volts = source - ohm * amps
        soc = held - ocv * amps * (context.hours / (1e3 * pack.kwh)) / own["health"]
        soc = np.clip(soc, floor, ceiling)
        temperature = lumped_temperature(
            own["temperature_c"], context.value(self.ambient_c), (ocv - volts) * amps, *pack.thermal, seconds
        )

        turns, cycling = rainflow.count(own["_turns"], own["soc"], soc, ageing.cycle_damage)
        damage = own["_damage"] + ageing.temperature_stress((own["temperature_c"] + temperature) / 2) * (
            cycling + ageing.calendar_damage((held + soc) / 2, seconds)
        )
        health = ageing.health(damage)
        return self._account(own, context, power_kw, soc * health * self.capacity_kwh, health) | {
            "soc": soc,
            "health": health,
            "ageing_cost": (own["health"] - health) * self._health_price,
            "temperature_c": temperature,
            "voltage_v": volts,
            "current_a": amps * (self.capacity_kwh / pack.kwh),
            "_branch_v": circuit.branch_voltage(own["_branch_v"], amps, r1, c1, seconds),
            "_damage": damage,
            "_turns": turns,
        }

    def linearised(self) -> Battery:
        """A plain battery that loses and costs the same in a typical cycle, for planning.

        That cycle takes the lower half of the usable charge, four hours each way, at the starting health. The cost
        of time, which is higher in a fuller battery, is left out.
        """
        floor, capacity = self.min_kwh / self.capacity_kwh, self.capacity_kwh * self.start_health
        depth, temperature = (1 - floor) / 2, _ROOM_C if isinstance(self.ambient_c, str) else self.ambient_c
        ocv, r0, r1, _ = self.pack.lookup(np.array(temperature), np.array(floor + depth / 2))
        watts = min(depth * capacity / 4, self.max_kw) * self._pack_w_per_kw
        taking, giving = (float(ocv * circuit.current(w, ocv, r0 + r1) / w) for w in (-watts, watts))
        damage = ageing.cycle_damage(floor, floor + depth) * ageing.temperature_stress(temperature)
        cycle_cost = float(damage * ageing.fade_rate(ageing.damage_at(self.start_health))) * self._health_price
        fields = {key: getattr(self, key) for key in Battery.model_fields}
        fields |= {key: kwh * self.start_health for key, kwh in fields.items() if key.endswith("_kwh") and kwh}
        return Battery.model_validate(
            fields
            | {
                "type": "battery",
                "nonlinear": None,
                "charge_efficiency": self.charge_efficiency * min(taking, 1.0),
                "discharge_efficiency": self.discharge_efficiency / max(giving, 1.0),
                "wear_price": self.wear_price + cycle_cost / (2 * depth * capacity),
            }
        )

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return super().metrics(name) | {
            f"{name}_health": (f"{name}.health", "last"),
            f"{name}_max_temperature_c": (f"{name}.temperature_c", "max"),
        }

    def check(self, series: Mapping[str, Array], currency: str) -> None:
        ambient = np.asarray(series.get("ambient_c", self.ambient_c))
        if ambient.min() > 150:
            raise InputError(
                f"ambient_c is typically {np.median(ambient):.4g}, which looks like kelvin. "
                "Give the temperature in °C (for a series: offset: -273.15)"
            )
        if 60 < ambient.max() <= 150:
            raise InputError(
                f"ambient_c reaches {ambient.max():.4g}, which looks like Fahrenheit. "
                "Give the temperature in °C (for a series: scale: 0.5556, offset: -17.78)"
            )
        if np.abs(ambient).max() > 60:
            raise InputError(
                f"ambient_c runs from {ambient.min():.4g} to {ambient.max():.4g}, but a temperature must lie within "
                "±60 °C. Look for another unit, such as tenths of a degree, or a code for missing values"
            )
        _ = self.pack.lookup  # reads the tables now, so that they are checked and travel with the scenario
