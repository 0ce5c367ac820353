"""A heat pump that keeps a tank of hot water within a band."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from pydantic import Field

from marl_grid.components.base import Context, Input
from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.components.thermal_store import Balance, ThermalStore
from marl_grid.core.base import Array, InputError
from marl_grid.core.times import Hours
from marl_grid.physics.heat_pump import WATER_KWH_PER_LITRE_K, cop


class WaterHeater(ThermalStore):
    """An air-source heat pump and its fully mixed hot-water tank. Cold water replaces the water that is drawn.

    When it gets no command, it acts as a thermostat.
    """

    litres: float = Field(gt=0)
    """The volume of the tank, in litres."""
    draw_l_per_h: Input
    """The hot water that is drawn from the tank in litres an hour, as a number or the name of a series."""
    inlet_c: Input = 10.0
    """The temperature of the incoming cold water in °C, as a number or the name of a series."""
    room_c: Input = 18.0
    """The temperature of the air around the tank in °C, as a number or the name of a series."""
    loss_kw_per_k: float = Field(0.002, gt=0)
    """The tank's heat loss in kW for each kelvin between the water and the room."""
    supply_c: float = Field(60, gt=0, le=100)
    """The temperature at which the heat pump delivers heat, in °C."""
    min_c: Input = 45.0
    """The lowest acceptable water temperature in °C, as a number or the name of a series. Colder water counts as
    discomfort."""
    max_c: Input = 60.0
    """The highest water temperature in °C, as a number or the name of a series. The heat pump never heats beyond it."""
    response_hours: Hours = 0.0
    """The time constant in hours with which the thermostat approaches its target between `min_c` and `max_c`. With 0,
    it heads there as fast as it can."""

    series_fields: ClassVar[tuple[str, ...]] = (*ThermalStore.series_fields, "draw_l_per_h", "inlet_c", "room_c")
    series_units = {"draw_l_per_h": "l/h"}
    limit_words = ("at its full power or the top of its band", "at its least power")
    runs_on_tensors = True

    def heat_capacity(self) -> float:
        return self.litres * WATER_KWH_PER_LITRE_K

    def balance(self, context: Context) -> Balance:
        """C dT/dt = heat - loss_kw_per_k * (T - room_c) - c * draw_l_per_h * (T - inlet_c), with water's heat c."""
        draw = context.value(self.draw_l_per_h)
        drawn = self.array_namespace(draw).maximum(draw, 0.0) * WATER_KWH_PER_LITRE_K  # a stressor may take it below 0
        conductance = drawn + self.loss_kw_per_k
        free_c = (drawn * context.value(self.inlet_c) + self.loss_kw_per_k * context.value(self.room_c)) / conductance
        lift_k = self.supply_c - context.value(self.outside_c)
        return Balance(conductance, free_c, cop(self.supply_c, lift_k, self.carnot_share))

    def formulate(self, builder: Builder) -> Linear:
        """The plan of any `ThermalStore`, on this `balance`."""
        return super().formulate(builder)

    def check(self, series: Mapping[str, Array], currency: str) -> None:
        super().check(series, currency)
        if np.min(series.get("draw_l_per_h", self.draw_l_per_h)) < 0:
            raise InputError("draw_l_per_h is negative. Give the water that is drawn as positive litres an hour")
        for key in ("inlet_c", "room_c"):
            if (most := np.abs(series.get(key, getattr(self, key))).max()) > 50:
                raise InputError(f"{key} reaches {most:.4g}, but must be in °C")
