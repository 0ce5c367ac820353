"""Battery losses that are quadratic in power.

Charging at P kW stores `gain * P - curve * P**2` kW, and discharging at P drains `drain * P + curve * P**2`.
A battery of constant efficiency is the case `curve = 0`.
"""

from __future__ import annotations

from typing import NamedTuple

from marl_grid.core.arrays import namespace
from marl_grid.core.base import Array

_LEAST_SOC = 1e-3
"""Keeps the polarisation term, which divides by the state of charge, finite in an empty battery."""
_CHARGE_POLE = 1.1
"""The state of charge at which the polarisation of charging would be infinite."""
_LEAST_GAIN = 1e-6
"""Keeps a nearly empty battery chargeable, where the linear loss would exceed the power."""
_W_PER_KW = 1e3


class Losses(NamedTuple):
    """The coefficients of the two parabolas. The curves are in 1/kW."""

    gain: Array | float
    charge_curve: Array | float
    drain: Array | float
    discharge_curve: Array | float


def polarisation_losses(
    soc: Array, capacity_kwh: float, cells: int, resistance_ohm: float, polarisation: float, volts: float, linear: bool
) -> Losses:
    """Losses of equal cells in parallel, from their resistance and polarisation.

    With c = 1000 / (V² n), the loss in kW at a power P is

        L = c (R + K / (1.1 - s)) P² + c S K (1 - s) / s |P|    when charging
        L = c (R + K / s) P²         + c S K (1 - s) / s |P|    when discharging

    Args:
        soc: The state of charge s, from 0 to 1.
        capacity_kwh: The capacity S, in kWh, above 0.
        cells: The number n of cells that share the power, at least 1.
        resistance_ohm: A cell's internal resistance R, in ohm, at least 0.
        polarisation: A cell's polarisation constant K, in ohm, at least 0.
        volts: A cell's nominal voltage V, in V, above 0.
        linear: Whether to keep the term that is linear in P.

    Returns:
        The coefficients of the stored and the drained power.

    References:
        Equations (2, 3) of Domínguez-Barbero et al., "Energy management of a microgrid considering nonlinear losses in
        batteries through Deep Reinforcement Learning". Without the linear term they are its equations (4, 5).
    """
    xp = namespace(soc)
    soc = xp.maximum(soc, _LEAST_SOC)
    per_ohm = _W_PER_KW / (volts**2 * cells)
    slope = per_ohm * capacity_kwh * polarisation * (1 - soc) / soc if linear else 0.0
    return Losses(
        gain=xp.maximum(1 - slope, _LEAST_GAIN),
        charge_curve=per_ohm * (resistance_ohm + polarisation / (_CHARGE_POLE - soc)),
        drain=1 + slope,
        discharge_curve=per_ohm * (resistance_ohm + polarisation / soc),
    )


def storing_kw(power_kw: Array, losses: Losses) -> Array:
    """How fast the stored energy E grows at a terminal power.

        dE/dt = -P (gain + charge_curve P)        for P <= 0
        dE/dt = -P (drain + discharge_curve P)    for P > 0

    Args:
        power_kw: The power P, in kW, positive when discharging.
        losses: The coefficients at the present charge.

    Returns:
        The rate in kW, negative when discharging.
    """
    xp = namespace(power_kw)
    gain, charge_curve, drain, discharge_curve = losses
    if (
        type(gain) is type(drain) is type(charge_curve) is float
        and charge_curve == discharge_curve == 0
        and gain <= drain
    ):
        return xp.minimum(power_kw * -drain, power_kw * -gain)  # the same, without the slow `where`
    discharging = power_kw > 0
    slope, curve = xp.where(discharging, drain, gain), xp.where(discharging, discharge_curve, charge_curve)
    return -power_kw * (slope + curve * power_kw)


def charge_kw(stored_kw: Array, losses: Losses) -> Array:
    """The least charging power that stores energy at a rate, or else the power that stores the most.

    It is the smaller root of gain P - curve P² = r, in a form that also holds for a curve of 0:

        P = 2 r / (gain + sqrt(gain² - 4 curve r)),  with r at most gain² / (4 curve)

    Args:
        stored_kw: The rate r, in kW, at least 0.
        losses: The coefficients at the present charge.

    Returns:
        The power that is taken, in kW, at least 0.
    """
    xp, gain, curve = namespace(stored_kw), losses.gain, losses.charge_curve
    stored_kw = xp.minimum(stored_kw, gain**2 / xp.maximum(4 * curve, 1e-300))
    return 2 * stored_kw / (gain + xp.sqrt(xp.maximum(gain**2 - 4 * curve * stored_kw, 0.0)))


def discharge_kw(drained_kw: Array, losses: Losses) -> Array:
    """The discharging power that drains the stored energy at a rate.

    It is the positive root of drain P + curve P² = r:

        P = 2 r / (drain + sqrt(drain² + 4 curve r))

    Args:
        drained_kw: The rate r, in kW, at least 0.
        losses: The coefficients at the present charge.

    Returns:
        The power that is delivered, in kW, at least 0.
    """
    xp, drain, curve = namespace(drained_kw), losses.drain, losses.discharge_curve
    return 2 * drained_kw / (drain + xp.sqrt(drain**2 + 4 * curve * drained_kw))
