"""Capacity fade of a lithium-ion cell.

After Xu et al. (2018), "Modeling of Lithium-Ion Battery Degradation for Cell Life Assessment". Time and cycles add up
to a damage f, each multiplied by `temperature_stress`, and health follows from f alone. The equations and
the constants of this module are that paper's.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from marl_grid.core.base import Array

_FILM_SHARE, _FILM_RATE = 0.0575, 121.0
"""The share of the capacity that is lost early, to the film on the anode, and how much faster that goes."""
_ZERO_C_IN_K, _REFERENCE_C, _REFERENCE_K = 273.15, 25.0, 298.15
_TEMPERATURE_PER_K = 0.0693
"""How fast the damage grows with temperature. It doubles in about 10 K."""
_CHARGE_STRESS, _REFERENCE_SOC = 1.04, 0.5
"""How fast the damage grows with the state of charge, and the state at which its factor is 1."""
_DAMAGE_PER_SECOND = 4.14e-10
"""The damage of time alone, at the reference temperature and state of charge."""
_CYCLES_SCALE, _DEPTH_EXPONENT, _CYCLES_OFFSET = 1.4e5, 0.501, 1.23e5
"""The fit of a cycle's damage to its depth."""
_NEWTON_STEPS = 30


def temperature_stress(temperature_c: Array | float) -> Array:
    """The factor of temperature on all damage: exp(0.0693 (T - 298.15) 298.15 / T), with T in K.

    Args:
        temperature_c: The cells' temperature, in °C.

    Returns:
        The factor, which is 1 at 25 °C.
    """
    return np.exp(_TEMPERATURE_PER_K * _REFERENCE_K * (temperature_c - _REFERENCE_C) / (temperature_c + _ZERO_C_IN_K))


def charge_stress(soc: Array | float) -> Array:
    """The factor of the state of charge on all damage: exp(1.04 (s - 0.5)).

    Args:
        soc: The state of charge s, from 0 to 1.

    Returns:
        The factor, which is 1 at half charge.
    """
    return np.exp(_CHARGE_STRESS * (soc - _REFERENCE_SOC))


def calendar_damage(soc: Array | float, seconds: float) -> Array:
    """The damage of time at 25 °C: f = 4.14e-10 t `charge_stress`(s).

    Args:
        soc: The state of charge s, from 0 to 1.
        seconds: The time t, in s, at least 0.

    Returns:
        The damage, which has no unit.
    """
    return _DAMAGE_PER_SECOND * seconds * charge_stress(soc)


def cycle_damage(one_soc: Array | float, other_soc: Array | float) -> Array:
    """The damage of a full cycle at 25 °C, with the depth d and the middle s.

        f = `charge_stress`(s) / (1.4e5 d^-0.501 - 1.23e5)

    Args:
        one_soc: The state of charge at one turning point, from 0 to 1.
        other_soc: That at the other.

    Returns:
        The damage, which has no unit, and is 0 for a depth of 0.
    """
    root = np.abs(one_soc - other_soc) ** _DEPTH_EXPONENT
    return charge_stress((one_soc + other_soc) / 2) * root / (_CYCLES_SCALE - _CYCLES_OFFSET * root)


def health(damage: Array | float) -> Any:
    """The share of the capacity that is left: 0.0575 exp(-121 f) + 0.9425 exp(-f).

    Args:
        damage: The damage f, at least 0.

    Returns:
        The health, which falls from 1 toward 0.
    """
    return _FILM_SHARE * np.exp(-_FILM_RATE * damage) + (1 - _FILM_SHARE) * np.exp(-damage)


def fade_rate(damage: Array | float) -> Any:
    """The health lost per unit of further damage, which is minus the derivative of `health`.

    Args:
        damage: The damage f, at least 0.

    Returns:
        The rate. It is 7.9 in a new cell, and under 1 in an old one.
    """
    return _FILM_SHARE * _FILM_RATE * np.exp(-_FILM_RATE * damage) + (1 - _FILM_SHARE) * np.exp(-damage)


@functools.lru_cache(maxsize=64)
def damage_at(given_health: float) -> float:
    """The inverse of `health`, by Newton's method, which cannot overshoot on this convex curve.

    Args:
        given_health: The share of the capacity that is left, from 0.1 to 1.

    Returns:
        The damage f.
    """
    damage = 0.0
    for _ in range(_NEWTON_STEPS):
        damage += (health(damage) - given_health) / fade_rate(damage)
    return float(damage)
