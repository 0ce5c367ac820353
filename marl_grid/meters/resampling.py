"""Changing the step of a series without changing its energy."""

from __future__ import annotations

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError
from marl_grid.meters import limits
from marl_grid.meters.blocks import blocks


def interval_means(edges: Array, values: Array, new_edges: Array) -> Array:
    """Means between `new_edges` of a curve that holds `values` between `edges`.

    A new interval is NaN if it overlaps a NaN or lies outside the curve. One that lies partly outside gets the mean of
    the part inside.
    """
    means = np.empty(len(new_edges) - 1)
    for steps in blocks(len(means), cost=max(len(values) // len(new_edges), 1)):
        own = new_edges[steps.start : steps.stop + 1]
        first, last = max(np.searchsorted(edges, own[0], "right") - 1, 0), np.searchsorted(edges, own[-1])
        means[steps] = _block_means(edges[first : last + 1], values[first:last], own)
    return means


def _block_means(edges: Array, values: Array, new_edges: Array) -> Array:
    """Cut the curve at both kinds of edge, and add each piece to its new interval, weighted by its width."""
    if np.array_equal(edges, new_edges):
        return values + 0.0  # as in a sum, -0.0 becomes 0.0
    cuts = np.concatenate([edges, new_edges])
    order = np.argsort(cuts, kind="stable")
    new = np.cumsum(order[:-1] >= len(edges)) - 1
    old, width = np.arange(len(new)) - new - 1, np.diff(cuts[order]).astype(float)
    inside = (width > 0) & (old >= 0) & (old < len(edges) - 1) & (new >= 0) & (new < len(new_edges) - 1)
    old, new, width = old[inside], new[inside], width[inside]
    covered = np.bincount(new, width, len(new_edges) - 1)
    means = np.bincount(new, values[old] * (width / covered[new]), len(covered))
    return np.where(covered > 0, means, np.nan)


def resample(series: pd.Series, step_minutes: float) -> pd.Series:
    """Means of a regular series over steps of another length, counted from its first local midnight.

    Energy is conserved, whether or not one step divides the other. A step that overlaps a NaN is NaN. A first or last
    step that the series covers only in part gets the mean of that part.
    """
    index = series.index
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        raise InputError("resampling needs a series with at least two time stamps")
    if not 0 < step_minutes < 1e7 or (step := round(step_minutes * 60e6)) == 0:
        raise InputError(f"cannot resample to a step of {step_minutes} minutes")
    starts = (index.tz_convert(None) if index.tz else index).to_numpy("M8[us]").view(np.int64)
    old = starts[1] - starts[0]
    if old <= 0 or (np.diff(starts) != old).any():
        raise InputError("resampling needs evenly spaced stamps, oldest first")
    if old == step:
        return series.astype(float)
    clock = index[0].tz_localize(None)
    first = starts[0] - (clock - clock.normalize()).value // 1000 % step
    count = -((first - starts[-1] - old) // step)
    limits.check(count, "steps", f"a step of {step_minutes:g} minutes gives")
    edges = first + step * np.arange(count + 1)
    means = interval_means(np.append(starts, starts[-1] + old), series.to_numpy(float), edges)
    stamps = pd.DatetimeIndex(edges[:-1].astype("M8[us]"), name=index.name)
    return pd.Series(means, stamps.tz_localize("UTC").tz_convert(index.tz) if index.tz else stamps, name=series.name)
