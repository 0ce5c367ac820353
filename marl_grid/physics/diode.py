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
_NOCT_AIR_C, _NOCT_W_M2 = 20, 800
"""The weather in which the nominal operating cell temperature (NOCT) is measured."""
_ZERO_C_IN_K = 273.15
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
    """The cells' temperature by Ross's model: T = T_air + G (NOCT - 20) / 800.

    Args:
        air_c: The air's temperature, in °C.
        irradiance_w_m2: The irradiance G on the module, in W/m², at least 0.
        noct_c: The cells' temperature NOCT at 800 W/m² in air of 20 °C, in °C. It is typically 45.

    Returns:
        The temperature in °C.
    """
    return air_c + irradiance_w_m2 * ((noct_c - _NOCT_AIR_C) / _NOCT_W_M2)


def at_conditions(rated: Diode, light_a_per_k: float, irradiance_w_m2: Array, cell_c: Array) -> Diode:
    """The parameters in some weather, by De Soto's model.

    With T in K, T0 = 298.15 K, Boltzmann's constant k, and silicon's band gap E0 = 1.121 eV:

        I_light = G / 1000 (I_light0 + alpha (T - T0))
        I_dark  = I_dark0 (T / T0)³ exp(E0 / k (1 / T0 - (1 - 0.0002677 (T - T0)) / T))
        G_shunt = G_shunt0 G / 1000
        a       = a0 T / T0

    Args:
        rated: The parameters at 1000 W/m² and 25 °C.
        light_a_per_k: The rise alpha of the light current with temperature, in A/K.
        irradiance_w_m2: The irradiance G on the module, in W/m², at least 0.
        cell_c: The cells' temperature, in °C.

    Returns:
        The parameters. The series resistance does not change.
    """
    suns, kelvin = irradiance_w_m2 / _RATED_W_M2, cell_c + _ZERO_C_IN_K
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
    """The current at a voltage, from the exact solution of the diode equation by Lambert's W function.

    With d = 1 + R_series G_shunt:

        I = (I_light + I_dark - V G_shunt) / d - a / R_series W(exp(x))
        x = ln(R_series I_dark / (a d)) + (R_series (I_light + I_dark) + V) / (a d)

    Args:
        volts: The module's voltage V, in V, at least 0.
        diode: The module's parameters in the present weather.

    Returns:
        The current in A. It is negative above the open-circuit voltage.
    """
    light, dark, series, shunt, thermal = diode
    xp = namespace(light, dark)
    divider = 1 + series * shunt
    exponent = xp.log(series * dark / (thermal * divider)) + (series * (light + dark) + volts) / (thermal * divider)
    return (light + dark - volts * shunt) / divider - thermal / series * wright_omega(exponent)


def open_circuit_v(diode: Diode) -> Array:
    """The voltage at which no current flows.

    Newton's method solves I_light = I_dark (exp(V / a) - 1) + V G_shunt, from the solution without a shunt.

    Args:
        diode: The module's parameters in the present weather.

    Returns:
        The module's voltage in V. It is 0 in the dark.
    """
    light, dark, _, shunt, thermal = diode
    xp = namespace(light, dark)
    volts = thermal * xp.log1p(light / dark)
    for _ in range(_NEWTON_STEPS):
        lost = dark * xp.expm1(volts / thermal)
        volts = volts + (light - lost - volts * shunt) / ((lost + dark) / thermal + shunt)
    return volts


def best_voltage_v(diode: Diode) -> Array:
    """The voltage of the maximum power point.

    Newton's method solves d(V I) / dU = 0 for the voltage across the diode, U = V + I R_series, in which I is explicit.

    Args:
        diode: The module's parameters in the present weather.

    Returns:
        The module's voltage in V. It is 0 in the dark.
    """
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
