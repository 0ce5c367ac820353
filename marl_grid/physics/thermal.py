"""A body at one temperature that sheds its heat to the air."""

from __future__ import annotations

import math

from marl_grid.core.base import Array


def lumped_temperature(
    start_c: Array, ambient_c: Array, heat_w: Array, capacity_j_per_k: float, resistance_k_per_w: float, seconds: float
) -> Array:
    """The temperature after a step, in the lumped-capacitance model.

    The heat balance C dT/dt = Q - (T - T_air) / R is solved exactly for a constant Q, so a step may have any length:

        T = T_settled + (T_start - T_settled) exp(-t / (R C)),  where T_settled = T_air + Q R

    Args:
        start_c: The body's temperature at the start, in °C.
        ambient_c: The air's temperature, in °C.
        heat_w: The heat Q that arises in the body, in W.
        capacity_j_per_k: Its heat capacity C, in J/K, above 0.
        resistance_k_per_w: The thermal resistance R to the air, in K/W, above 0.
        seconds: The step t, in s, at least 0.

    Returns:
        The temperature in °C.
    """
    settled = ambient_c + heat_w * resistance_k_per_w
    return settled + (start_c - settled) * math.exp(-seconds / (capacity_j_per_k * resistance_k_per_w))
