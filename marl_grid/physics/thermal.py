"""A body at one temperature that sheds its heat to the air."""

from __future__ import annotations

import math

from marl_grid.core.base import Array


def lumped_temperature(
    start_c: Array, ambient_c: Array, heat_w: Array, capacity_j_per_k: float, resistance_k_per_w: float, seconds: float
) -> Array:
    """The temperature in °C after a step, from C dT/dt = Q - (T - ambient) / R. It is exact for a constant Q."""
    settled = ambient_c + heat_w * resistance_k_per_w
    return settled + (start_c - settled) * math.exp(-seconds / (capacity_j_per_k * resistance_k_per_w))
