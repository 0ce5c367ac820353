"""Rows that have a stamp, but sum up other rows."""

from __future__ import annotations

import numpy as np

from marl_grid.core.base import Array
from marl_grid.core.text import counted
from marl_grid.meters.notes import Check, Notes


def sum_rows(wall: Array, until: Array | None, columns: list[Array], notes: Notes) -> Array:
    """A mask of the rows that span the intervals of others, or stand first or last and hold the sum of the rest."""
    rows, found = np.flatnonzero(np.isfinite(wall)), np.zeros(len(wall), bool)
    if until is not None and (until > wall).any():
        starts, span = np.unique(wall[rows]), until - wall
        inside = np.searchsorted(starts, until) - np.searchsorted(starts, wall, "right")
        found = (span > 1.9 * np.median(span[span > 0])) & (inside > 0) & (span != np.median(span[span > 0]) + 3600)
    for row in rows[[0, -1]] if len(rows) > 4 else ():
        for values in columns:
            rest = values[rows[(rows != row) & ~found[rows]]]
            if abs(values[row]) > 2 * np.nanmax(np.abs(rest), initial=0) > 0:
                found[row] |= abs(np.nansum(rest) / values[row] - 1) < 0.005
    if found.any():
        notes.append(Check(f"Left out, as sums of other rows: {counted(found.sum(), 'row')}."))
    return found
