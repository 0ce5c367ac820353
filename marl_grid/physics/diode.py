"""The single-diode model of a PV module.

    I = I_light - I_dark (exp((V + I R_series) / a) - 1) - (V + I R_series) G_shunt

Its parameters follow sun and temperature as in De Soto et al., "Improvement and validation of a model for
photovoltaic array performance".
"""

from __future__ import annotations

from typing import NamedTuple

from marl_grid.core.arrays import namespace, wright_omega
from marl_grid.core.base import Array

_BOLTZMANN_EV = 8.617333262e-5
_BAND_GAP_EV, _BAND_GAP_PER_K = 1.121, -0.0002677  # Silicon.
_RATED_K, _RATED_W_M2 = 298.15, 1000.0
_NEWTON_STEPS = 4


class Diode(NamedTuple):
    """The five parameters. The shunt is a conductance, which stays finite in the dark."""

    light_a: Array | float
    dark_a: Array | float
    series_ohm: float
    shunt_siemens: Array | float
    thermal_v: Array | float
    """`a`: the ideality factor times the cells in series times kT/q."""


def cell_temperature_c(air_c: Array, irradiance_w_m2: Array, noct_c: float) -> Array:
    """Ross's model: the cells warm in step with the sun, and reach `noct_c` at 800 W/m² in air of 20 °C."""
    return air_c + irradiance_w_m2 * ((noct_c - 20) / 800)


def at_conditions(rated: Diode, light_a_per_k: float, irradiance_w_m2: Array, cell_c: Array) -> Diode:
    """The parameters in some weather, from those at 1000 W/m² and 25 °C."""
    suns, kelvin = irradiance_w_m2 / _RATED_W_M2, cell_c + 273.15
    warmer, ratio = kelvin - _RATED_K, kelvin / _RATED_K
    gap = _BAND_GAP_EV / _BOLTZMANN_EV * (1 / _RATED_K - (1 + _BAND_GAP_PER_K * warmer) / kelvin)
    return Diode(
        light_a=suns * (rated.light_a + light_a_per_k * warmer),
        dark_a=rated.dark_a * ratio**3 * namespace(gap).exp(gap),
        series_ohm=rated.series_ohm,
        shunt_siemens=rated.shunt_siemens * suns,
        thermal_v=rated.thermal_v * ratio,
    )


def current_a(volts: Array, diode: Diode) -> Array:
    """The current at a voltage, exactly. It is negative above the open-circuit voltage."""
    light, dark, series, shunt, thermal = diode
    xp = namespace(light, dark)
    divider = 1 + series * shunt
    exponent = xp.log(series * dark / (thermal * divider)) + (series * (light + dark) + volts) / (thermal * divider)
    return (light + dark - volts * shunt) / divider - thermal / series * wright_omega(exponent)


def open_circuit_v(diode: Diode) -> Array:
    """The voltage at which no current flows."""
    light, dark, _, shunt, thermal = diode
    xp = namespace(light, dark)
    volts = thermal * xp.log1p(light / dark)
    for _ in range(_NEWTON_STEPS):
        lost = dark * xp.expm1(volts / thermal)
        volts = volts + (light - lost - volts * shunt) / ((lost + dark) / thermal + shunt)
    return volts


def best_voltage_v(diode: Diode) -> Array:
    """The voltage of the maximum power point, by Newton's method on the voltage across the diode."""
    light, dark, series, shunt, thermal = diode
    xp = namespace(light, dark)
    ideal = xp.log1p(light / dark)
    inner = thermal * (ideal - xp.log1p(ideal))
    for _ in range(2 * _NEWTON_STEPS):
        lost = dark * xp.expm1(inner / thermal)
        amps, steepness = light - lost - inner * shunt, (lost + dark) / thermal
        slope, lever = steepness + shunt, inner - 2 * series * amps
        inner = inner + (amps - slope * lever) / (2 * slope * (1 + series * slope) + steepness / thermal * lever)
    return inner - series * (light - dark * xp.expm1(inner / thermal) - inner * shunt)
