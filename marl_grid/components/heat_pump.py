"""A heat pump that keeps a building within a comfort band."""

from __future__ import annotations

from typing import ClassVar

from pydantic import Field

from marl_grid.components.base import Context, Input
from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.components.thermal_store import Balance, ThermalStore
from marl_grid.core.times import Hours
from marl_grid.physics.heat_pump import cop

_CHILLED_C, _CONDENSER_ABOVE_AIR_K = 7.0, 10.0


class HeatPump(ThermalStore):
    """An air-source heat pump and its building, which has one temperature and loses heat to the outside air.

    When it gets no command, it acts as a thermostat.
    """

    loss_kw_per_k: float = Field(gt=0)
    """The building's heat loss in kW for each kelvin between inside and outside. A house has about 0.1 to 0.3."""
    capacity_kwh_per_k: float = Field(gt=0)
    """The building's thermal mass: the heat in kWh that warms it by one kelvin. A house has about 5 to 20."""
    gains_kw: Input = 0.0
    """The heat from the sun, people and devices in kW, as a number or the name of a series."""
    supply_c: float = Field(40, gt=0, le=100)
    """The temperature in °C at which heat is delivered: about 35 for a heated floor, and 55 for radiators."""
    min_c: Input = 20.0
    """The lowest comfortable indoor temperature in °C, as a number or the name of a series."""
    max_c: Input = 23.0
    """The highest comfortable indoor temperature in °C, as a number or the name of a series. The heat pump never heats
    beyond it."""
    response_hours: Hours = 3.0
    """The time constant in hours with which the thermostat approaches its target within the comfort band. With 0, it
    heads there as fast as it can."""
    cools: bool = False
    """If true, the heat pump cools whenever the building would by itself settle above the thermostat's temperature."""

    series_fields: ClassVar[tuple[str, ...]] = (*ThermalStore.series_fields, "gains_kw")
    limit_words = ("at its full power or the end of its band", "at its least power")
    runs_on_tensors = True

    def heat_capacity(self) -> float:
        return self.capacity_kwh_per_k

    def can_cool(self) -> bool:
        return self.cools

    def balance(self, context: Context) -> Balance:
        """C dT/dt = heat + gains_kw - loss_kw_per_k * (T - outside_c)."""
        outside_c = context.value(self.outside_c)
        free_c = outside_c + context.value(self.gains_kw) / self.loss_kw_per_k
        heating = cop(self.supply_c, self.supply_c - outside_c, self.carnot_share)
        if not self.cools:
            return Balance(self.loss_kw_per_k, free_c, heating)
        cooling = cop(_CHILLED_C, outside_c + _CONDENSER_ABOVE_AIR_K - _CHILLED_C, self.carnot_share)
        xp = self.array_namespace(excess_k := free_c - self._thermostat_c(context))
        hot = excess_k > 0
        return Balance(self.loss_kw_per_k, free_c, xp.where(hot, cooling, heating), xp.where(hot, -1.0, 1.0))

    def formulate(self, builder: Builder) -> Linear:
        """The plan of any `ThermalStore`, on this `balance`."""
        return super().formulate(builder)
