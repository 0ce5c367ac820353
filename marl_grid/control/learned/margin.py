"""The energy that stores keep against a peak charge, for a net load that is higher than in any of a plan's futures."""

from __future__ import annotations

import numpy as np

from marl_grid.core.base import Array

STRETCH_HOURS = np.array([2.0, 6.0])
COVER = 0.8
"""The margin is this share of what it takes to hold the peak through such a stretch of unusually high net load."""
RISK = 0.3
"""The share of the peak charge that a plan pays on the power that its margin falls short of holding."""


def stretches(high_kw: Array, hours: float) -> Array:
    """The mean of (steps, 1) over the stretches after each step, (stretches, steps, 1). Its last value repeats."""
    widths, steps = np.maximum(np.round(STRETCH_HOURS / hours), 1).astype(int), len(high_kw)
    sums = np.cumsum(np.pad(high_kw[:, 0], (0, widths.max()), mode="edge"))
    return np.array([(sums[width : width + steps] - sums[:steps]) / width for width in widths])[..., None]


def margin_kwh(stretches_kw: Array, peak_kw: Array) -> Array:
    """The margin for the means of (stretches, worlds, 1) above a peak."""
    return COVER * (STRETCH_HOURS[:, None, None] * (stretches_kw - peak_kw)).max(axis=0)
