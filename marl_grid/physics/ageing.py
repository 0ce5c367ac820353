"""Capacity fade of a lithium-ion cell.

After Xu et al. (2018), "Modeling of Lithium-Ion Battery Degradation for Cell Life Assessment". Time and cycles add up
to a damage f, each multiplied by `temperature_stress`, and health follows from f alone.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from marl_grid.core.base import Array

_FILM_SHARE, _FILM_RATE = 0.0575, 121.0
"""The share of the capacity that is lost early, to the film on the anode, and how much faster that goes."""


def temperature_stress(temperature_c: Array | float) -> Array:
    """The factor on all damage: exp(0.0693 (T - 298.15) 298.15 / T), with T in K."""
    return np.exp(0.0693 * 298.15 * (temperature_c - 25.0) / (temperature_c + 273.15))


def charge_stress(soc: Array | float) -> Array:
    """The factor for a state of charge s: exp(1.04 (s - 0.5))."""
    return np.exp(1.04 * (soc - 0.5))


def calendar_damage(soc: Array | float, seconds: float) -> Array:
    """The damage of time spent at a state of charge and 25 °C."""
    return 4.14e-10 * seconds * charge_stress(soc)


def cycle_damage(one_soc: Array | float, other_soc: Array | float) -> Array:
    """The damage of a full cycle between two states of charge at 25 °C.

    For a depth d it is 1 / (1.4e5 d^-0.501 - 1.23e5), times the `charge_stress` of the cycle's middle.
    """
    root = np.abs(one_soc - other_soc) ** 0.501
    return charge_stress((one_soc + other_soc) / 2) * root / (1.4e5 - 1.23e5 * root)


def health(damage: Array | float) -> Any:
    """The share of the capacity that is left: 0.0575 exp(-121 f) + 0.9425 exp(-f)."""
    return _FILM_SHARE * np.exp(-_FILM_RATE * damage) + (1 - _FILM_SHARE) * np.exp(-damage)


def fade_rate(damage: Array | float) -> Any:
    """The health lost per unit of further damage. It is 7.9 in a new cell, and under 1 in an old one."""
    return _FILM_SHARE * _FILM_RATE * np.exp(-_FILM_RATE * damage) + (1 - _FILM_SHARE) * np.exp(-damage)


@functools.lru_cache(maxsize=64)
def damage_at(given_health: float) -> float:
    """The inverse of `health`, by Newton's method, which cannot overshoot on this convex curve."""
    damage = 0.0
    for _ in range(30):
        damage += (health(damage) - given_health) / fade_rate(damage)
    return float(damage)
