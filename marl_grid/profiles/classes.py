"""Sort days into the three PV and three consumer classes of Deshpande et al. (2022), section 3.3.2.

Every threshold is a ratio, so a site's size does not matter. Missing steps are bridged by straight lines.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from marl_grid.core.base import Array, InputError
from marl_grid.profiles.synthetic import STEPS, resample_days

PV_CLASSES = ("clear", "hazy", "cloudy")
LOAD_CLASSES = ("full", "half", "closed")


def classify_pv(days: ArrayLike) -> Array:
    """Each day's index in `PV_CLASSES`, from (days, steps_per_day) in calendar order.

    A day is judged by how rough its curve is, and by its energy against the best days within a fortnight.
    """
    power = np.maximum(_complete(days), 0)
    if not len(power):
        return np.zeros(0, int)
    power = resample_days(power, min(power.shape[1], STEPS))
    energy = power.sum(axis=1)
    best = sliding_window_view(np.pad(energy, 14, mode="reflect"), 15).max(axis=1)
    # The lesser of the best before and the best after, so that the season's trend does not count as cloud.
    best = np.minimum(best[:-14], best[14:])
    rough = _roughness(power)
    cloudy = (energy <= 0.62 * best) | (rough > 0.09 * (power.shape[1] / STEPS) ** 0.3)  # Long steps smooth.
    return np.where(cloudy, 2, (energy < 0.72 * best) | (rough > 0.022))


def classify_load(days: ArrayLike) -> Array:
    """Each day's index in `LOAD_CLASSES`, from (days, steps_per_day).

    A day is closed if its daytime need, above the site's minimum, is under 35% of a busy day's or 15% of that minimum.
    It is half if it needs less than half as much from 14:00 to 18:00 as from 08:00 to 12:00.
    """
    power = _complete(days)
    if not len(power):
        return np.zeros(0, int)
    hourly = resample_days(power, 24)
    floor = np.quantile(hourly, 0.1)
    morning, afternoon = hourly[:, 8:12].mean(axis=1) - floor, hourly[:, 14:18].mean(axis=1) - floor
    need = np.maximum(morning, afternoon)
    closed = need <= max(0.35 * np.quantile(need, 0.85), 0.15 * abs(floor), 1e-9 * np.abs(hourly).max())
    return np.where(closed, 2, afternoon < 0.5 * morning)


def _roughness(power: Array) -> Array:
    """Each day's distance from a parabola that slides over three hours (five steps at least), relative to its size."""
    half = max(2, round(power.shape[1] / 16))
    weights = np.linalg.pinv(np.vander(np.arange(-half, half + 1), 3))[-1]
    smooth = sliding_window_view(np.pad(power, ((0, 0), (half, half)), mode="wrap"), 2 * half + 1, axis=1) @ weights
    size = np.linalg.norm(power, axis=1)
    return np.linalg.norm(power - smooth, axis=1) / np.where(size > 0, size, 1)


def _complete(days: ArrayLike) -> Array:
    """The days with their gaps bridged. A day with no value at all becomes zeros."""
    power = np.array(days, dtype=float)
    if power.ndim != 2 or not power.shape[1]:
        raise InputError(f"days must have the shape (days, steps_per_day), not {power.shape}")
    known = np.isfinite(power)
    for row in np.flatnonzero(~known.all(axis=1)):
        steps = np.flatnonzero(known[row])
        power[row] = np.interp(np.arange(power.shape[1]), steps, power[row, steps]) if len(steps) else 0
    return power
