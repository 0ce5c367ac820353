"""Reactive power and the voltage at the point of common coupling."""

from __future__ import annotations

import math

from marl_grid.core.base import Array


def kvar_per_kw(power_factor: float) -> float:
    """Q / P at a power factor: tan(arccos(pf))."""
    return math.tan(math.acos(power_factor))


def voltage_pu(
    import_kw: Array, import_kvar: Array, resistance_pu: float, reactance_pu: float, base_kva: float
) -> Array:
    """The linearised voltage behind a Thevenin line: V = 1 - (R P + X Q) / S."""
    return 1.0 - (resistance_pu * import_kw + reactance_pu * import_kvar) / base_kva
