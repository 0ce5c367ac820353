"""Battery losses that are quadratic in power.

Charging at P kW stores `gain * P - curve * P**2` kW, and discharging at P drains `drain * P + curve * P**2`.
A battery of constant efficiency is the case `curve = 0`.
"""

from __future__ import annotations

from typing import NamedTuple

from marl_grid.core.arrays import namespace
from marl_grid.core.base import Array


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

    Equations (2, 3) of Domínguez-Barbero et al., "Energy management of a microgrid considering nonlinear losses in
    batteries through Deep Reinforcement Learning". Without the `linear` term they are its equations (4, 5).
    """
    xp = namespace(soc)
    soc = xp.maximum(soc, 1e-3)
    per_ohm = 1e3 / (volts**2 * cells)
    slope = per_ohm * capacity_kwh * polarisation * (1 - soc) / soc if linear else 0.0
    return Losses(
        gain=xp.maximum(1 - slope, 1e-6),
        charge_curve=per_ohm * (resistance_ohm + polarisation / (1.1 - soc)),
        drain=1 + slope,
        discharge_curve=per_ohm * (resistance_ohm + polarisation / soc),
    )


def storing_kw(power_kw: Array, losses: Losses) -> Array:
    """How fast the stored energy grows at a terminal power, which is positive when discharging."""
    xp = namespace(power_kw)
    gain, charge_curve, drain, discharge_curve = losses
    if {*map(type, losses)} == {float} and charge_curve == discharge_curve == 0 and gain <= drain:
        return xp.minimum(power_kw * -drain, power_kw * -gain)  # the same, without the slow `where`
    discharging = power_kw > 0
    slope, curve = xp.where(discharging, drain, gain), xp.where(discharging, discharge_curve, charge_curve)
    return -power_kw * (slope + curve * power_kw)


def charge_kw(stored_kw: Array, losses: Losses) -> Array:
    """The least charging power that stores `stored_kw`, or else the power that stores the most."""
    xp, gain, curve = namespace(stored_kw), losses.gain, losses.charge_curve
    stored_kw = xp.minimum(stored_kw, gain**2 / xp.maximum(4 * curve, 1e-300))
    return 2 * stored_kw / (gain + xp.sqrt(xp.maximum(gain**2 - 4 * curve * stored_kw, 0.0)))


def discharge_kw(drained_kw: Array, losses: Losses) -> Array:
    """The discharging power that drains `drained_kw`."""
    return (
        2
        * drained_kw
        / (losses.drain + namespace(drained_kw).sqrt(losses.drain**2 + 4 * losses.discharge_curve * drained_kw))
    )
