"""Rows that have a stamp, but sum up other rows."""

from __future__ import annotations

import numpy as np

from marl_grid.core.base import Array
from marl_grid.core.text import counted
from marl_grid.meters.notes import Check, Notes

_ROUNDING = 0.005


def sum_rows(wall: Array, until: Array | None, columns: list[Array], notes: Notes) -> Array:
    """A mask of the rows that hold the sum of those within their interval, or stand first or last and sum the rest."""
    stamped, found = np.isfinite(wall), np.zeros(len(wall), bool)
    if until is not None and (until > wall).any():
        span = until - wall
        long = span > 1.9 * np.median(span[span > 0])
        short = np.flatnonzero(stamped & ~long)
        short = short[np.argsort(wall[short], kind="stable")]
        first, after = np.searchsorted(wall[short], [wall[long], until[long]])
        for values in columns if long.any() else ():
            summed = np.r_[0, np.nancumsum(values[short])]
            error = np.abs(summed[after] - summed[first] - values[long])
            found[long] |= (after - first > 1) & (error < _ROUNDING * np.abs(values[long]))
    for row in np.flatnonzero(stamped)[[0, -1]] if np.count_nonzero(stamped) > 4 else ():
        others = stamped & ~found
        others[row] = False
        for values in columns:
            half = abs(values[row]) / 2
            if half > 0 and not (others & ((values >= half) | (values <= -half))).any():
                found[row] |= abs(np.nansum(values[others]) / values[row] - 1) < _ROUNDING
    if found.any():
        notes.append(Check(f"Left out, as sums of other rows: {counted(found.sum(), 'row')}."))
    return found
