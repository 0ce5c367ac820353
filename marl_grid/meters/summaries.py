"""Rows that have a stamp, but sum up other rows."""

from __future__ import annotations

import numpy as np

from marl_grid.core.base import Array
from marl_grid.core.text import counted
from marl_grid.meters.notes import Check, Notes

_ROUNDING = 0.005


def sum_rows(wall: Array, until: Array | None, columns: list[Array], notes: Notes) -> Array:
    """A mask of the rows that hold the sum of those within their interval, or stand first or last and sum the rest."""
    rows, found = np.flatnonzero(np.isfinite(wall)), np.zeros(len(wall), bool)
    if until is not None and (until > wall).any():
        span = until - wall
        long = span > 1.9 * np.median(span[span > 0])
        short = rows[~long[rows]][np.argsort(wall[rows[~long[rows]]], kind="stable")]
        first, after = np.searchsorted(wall[short], [wall[long], until[long]])
        for values in columns:
            summed = np.r_[0, np.nancumsum(values[short])]
            error = np.abs(summed[after] - summed[first] - values[long])
            found[long] |= (after - first > 1) & (error < _ROUNDING * np.abs(values[long]))
    for row in rows[[0, -1]] if len(rows) > 4 else ():
        others = rows[(rows != row) & ~found[rows]]
        for values in columns:
            if abs(values[row]) > 2 * np.nanmax(np.abs(values[others]), initial=0) > 0:
                found[row] |= abs(np.nansum(values[others]) / values[row] - 1) < _ROUNDING
    if found.any():
        notes.append(Check(f"Left out, as sums of other rows: {counted(found.sum(), 'row')}."))
    return found
