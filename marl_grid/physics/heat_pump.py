"""A heat pump's efficiency, and the temperature of the building or the tank that it serves."""

from __future__ import annotations

from typing import Any

from marl_grid.core.arrays import namespace

KELVIN = 273.15
WATER_KWH_PER_LITRE_K = 4.18 / 3600
MIN_LIFT_K = 15.0
"""A compressor needs some difference in pressure to run, so its efficiency stops rising in mild weather."""


def cop(useful_c: Any, lift_k: Any, carnot_share: float) -> Any:
    """The coefficient of performance (COP): the heat that is moved for each unit of electricity.

    It is a fixed share of Carnot's, and never below the 1 of a heating rod:

        COP = max(carnot_share * (useful_c + 273.15) / max(lift_k, 15), 1)

    This is the model of oemof.thermal's compression heat pumps and chillers, with the two limits added.

    Args:
        useful_c: The temperature at which it delivers heat, or takes heat when it cools, in °C.
        lift_k: How much warmer its hot side is than its cold side, in K.
        carnot_share: Above 0, and at most 1. About 0.4 is usual for a unit that draws on the outside air.

    Returns:
        The COP, in kW of heat per kW of electricity, at least 1.
    """
    xp = namespace(useful_c, lift_k)
    return xp.maximum(carnot_share * (useful_c + KELVIN) / xp.maximum(lift_k, MIN_LIFT_K), 1.0)


def step_response(conductance_kw_per_k: Any, capacity_kwh_per_k: float, hours: float) -> tuple[Any, Any]:
    """The coefficients a and b of one step of a body at one temperature: the lumped-capacitance, or 1R1C, model.

    The heat balance C dT/dt = Q - G (T - T_free) is solved exactly for a constant Q, so a step may have any length:

        T = T_free + a (T_start - T_free) + b Q,  where a = exp(-G t / C) and b = (1 - a) / G

    Args:
        conductance_kw_per_k: G, the heat that it loses for each kelvin, in kW/K, above 0.
        capacity_kwh_per_k: Its heat capacity C, in kWh/K, above 0.
        hours: The step t.

    Returns:
        a, which has no unit, and b in K/kW.
    """
    settled = -namespace(conductance_kw_per_k).expm1(-conductance_kw_per_k * (hours / capacity_kwh_per_k))
    return 1 - settled, settled / conductance_kw_per_k
