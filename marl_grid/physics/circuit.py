"""A first-order Thevenin circuit: an open-circuit voltage, a resistance R0, and R1 in parallel with C1.

Current is positive when discharging, and constant within a step. The solution is then exact for a step of any length.
"""

from __future__ import annotations

import numpy as np

from marl_grid.core.base import Array


def mean_equivalent(
    ocv_v: Array, r0_ohm: Array, r1_ohm: Array, c1_f: Array, branch_v: Array | float, seconds: float
) -> tuple[Array, Array]:
    """The source E and resistance R for which the terminal voltage averages E - R i over a step.

    Of the voltage v across R1 at the start, the share k is left on average:

        k = (1 - exp(-t / (R1 C1))) R1 C1 / t
        E = OCV - k v
        R = R0 + (1 - k) R1

    Args:
        ocv_v: The open-circuit voltage OCV, in V, above 0.
        r0_ohm: The series resistance R0, in ohm, above 0.
        r1_ohm: The branch's resistance R1, in ohm, above 0.
        c1_f: The branch's capacitance C1, in F, above 0.
        branch_v: The voltage v at the start, in V.
        seconds: The step t, in s, above 0.

    Returns:
        E in V, and R in ohm.
    """
    settling = seconds / (r1_ohm * c1_f)
    left = -np.expm1(-settling) / settling
    return ocv_v - left * branch_v, r0_ohm + (1 - left) * r1_ohm


def branch_voltage(branch_v: Array, current_a: Array, r1_ohm: Array, c1_f: Array, seconds: float) -> Array:
    """The voltage across R1 after a step, from C1 dv/dt = i - v / R1.

        v = i R1 + (v_start - i R1) exp(-t / (R1 C1))

    Args:
        branch_v: The voltage at the start, in V.
        current_a: The current i, in A, positive when discharging.
        r1_ohm: The branch's resistance R1, in ohm, above 0.
        c1_f: The branch's capacitance C1, in F, above 0.
        seconds: The step t, in s, at least 0.

    Returns:
        The voltage in V.
    """
    settled = current_a * r1_ohm
    return settled + (branch_v - settled) * np.exp(-seconds / (r1_ohm * c1_f))


def power(current_a: Array, source_v: Array, resistance_ohm: Array) -> Array:
    """The terminal power at a current: P = (E - R i) i.

    Args:
        current_a: The current i, in A, positive when discharging.
        source_v: The source E of `mean_equivalent`, in V, above 0.
        resistance_ohm: Its resistance R, in ohm, above 0.

    Returns:
        The power in W.
    """
    return (source_v - resistance_ohm * current_a) * current_a


def current(power_w: Array | float, source_v: Array, resistance_ohm: Array) -> Array:
    """The smaller of the two currents that give a terminal power: i = 2 P / (E + sqrt(E² - 4 R P)).

    Args:
        power_w: The power P, in W, positive when discharging, and at most E² / (4 R).
        source_v: The source E of `mean_equivalent`, in V, above 0.
        resistance_ohm: Its resistance R, in ohm, above 0.

    Returns:
        The current in A.
    """
    return 2 * power_w / (source_v + np.sqrt(np.maximum(source_v**2 - 4 * resistance_ohm * power_w, 0.0)))


def current_limits(source_v: Array, resistance_ohm: Array, min_v: float, max_v: float) -> tuple[Array, Array]:
    """The largest charging and discharging current that keep the terminal voltage within limits.

        i_charge = (V_max - E) / R
        i_discharge = min(E - V_min, E / 2) / R

    Discharging stops at half the source voltage, past which more current gives less power.

    Args:
        source_v: The source E of `mean_equivalent`, in V, above 0.
        resistance_ohm: Its resistance R, in ohm, above 0.
        min_v: The lowest terminal voltage V_min, in V.
        max_v: The highest terminal voltage V_max, in V.

    Returns:
        Both currents in A, each at least 0.
    """
    charging, discharging = max_v - source_v, np.minimum(source_v - min_v, source_v / 2)
    return np.maximum(charging, 0.0) / resistance_ohm, np.maximum(discharging, 0.0) / resistance_ohm
