"""A first-order Thevenin circuit: an open-circuit voltage, a resistance R0, and R1 in parallel with C1.

Current is positive when discharging, and constant within a step. The solution is then exact for a step of any length.
"""

from __future__ import annotations

import numpy as np

from marl_grid.core.base import Array


def mean_equivalent(
    ocv_v: Array, r0_ohm: Array, r1_ohm: Array, c1_f: Array, branch_v: Array | float, seconds: float
) -> tuple[Array, Array]:
    """The source E in V and resistance R in ohm for which the terminal voltage averages E - R i over a step.

    `branch_v` is the voltage across R1 at the start, of which the share k = (1 - exp(-t / R1 C1)) R1 C1 / t is left
    on average. So E = OCV - k `branch_v` and R = R0 + (1 - k) R1.
    """
    settling = seconds / (r1_ohm * c1_f)
    left = -np.expm1(-settling) / settling
    return ocv_v - left * branch_v, r0_ohm + (1 - left) * r1_ohm


def branch_voltage(branch_v: Array, current_a: Array, r1_ohm: Array, c1_f: Array, seconds: float) -> Array:
    """The voltage across R1 after a step, from C1 dv/dt = i - v / R1."""
    settled = current_a * r1_ohm
    return settled + (branch_v - settled) * np.exp(-seconds / (r1_ohm * c1_f))


def power(current_a: Array, source_v: Array, resistance_ohm: Array) -> Array:
    """The terminal power in W: P = (E - R i) i."""
    return (source_v - resistance_ohm * current_a) * current_a


def current(power_w: Array | float, source_v: Array, resistance_ohm: Array) -> Array:
    """The smaller of the two currents, in A, that give a terminal power. That power can be at most E² / 4R."""
    return 2 * power_w / (source_v + np.sqrt(np.maximum(source_v**2 - 4 * resistance_ohm * power_w, 0.0)))


def current_limits(source_v: Array, resistance_ohm: Array, min_v: float, max_v: float) -> tuple[Array, Array]:
    """The largest charging and discharging current, in A and both positive, that keep the voltage within limits.

    Discharging also stops at half the source voltage, past which more current gives less power.
    """
    charging, discharging = max_v - source_v, np.minimum(source_v - min_v, source_v / 2)
    return np.maximum(charging, 0.0) / resistance_ohm, np.maximum(discharging, 0.0) / resistance_ohm
