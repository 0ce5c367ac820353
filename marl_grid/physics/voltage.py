"""Reactive power and the voltage at the point of common coupling."""

from __future__ import annotations

import math

from marl_grid.core.base import Array


def kvar_per_kw(power_factor: float) -> float:
    """The ratio of reactive to active power at a power factor: Q / P = tan(arccos(pf)).

    Args:
        power_factor: P / S, above 0 and at most 1.

    Returns:
        The ratio in kvar/kW, at least 0.
    """
    return math.tan(math.acos(power_factor))


def voltage_pu(
    import_kw: Array, import_kvar: Array, resistance_pu: float, reactance_pu: float, base_kva: float
) -> Array:
    """The voltage at the end of a line whose other end is held at 1 pu.

    The voltage drop is linearised around 1 pu, so it holds for drops of a few percent:

        V = 1 - (R P + X Q) / S

    Args:
        import_kw: The active power P that the line delivers, in kW. An export is negative.
        import_kvar: The reactive power Q that it delivers, in kvar.
        resistance_pu: The line's resistance R, in pu, at least 0.
        reactance_pu: The line's reactance X, in pu, at least 0.
        base_kva: The power S that counts as 1 pu, in kVA, above 0.

    Returns:
        The voltage in pu.
    """
    return 1.0 - (resistance_pu * import_kw + reactance_pu * import_kvar) / base_kva
