"""Rainflow counting of many signals at once, one value at a time, in fixed memory.

It is the four-point method, with the ranges that are still open counted as half cycles. So after every step the
total equals that of ASTM E1049 on the whole history.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from marl_grid.core.base import Array

DEPTH = 32
"""The open turning points that are remembered. An older one stays a half cycle for good."""


def first_turns(value: Array) -> Array:
    """The turning points of signals that have just begun.

    Args:
        value: The first value of each signal, of any shape.

    Returns:
        The points, (..., DEPTH): newest first, and NaN where there is none.
    """
    turns = np.full((*value.shape, DEPTH), np.nan)
    turns[..., 0] = value
    return turns


def count(turns: Array, before: Array, value: Array, weight: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """Move each signal on by one value. No argument is changed.

    Of four successive points a, b, c and d, the inner two close a full cycle if |b - c| <= min(|a - b|, |c - d|).

    Args:
        turns: The open turning points, (..., DEPTH), from `first_turns` or the last call.
        before: Each signal's last value, (...).
        value: Each signal's new value, (...).
        weight: `weight(a, b)` is what a full cycle between two values counts.

    Returns:
        The new turning points, and the rise of each signal's weighted count of cycles.
    """
    shape = turns.shape
    before, value = before.ravel(), value.ravel()
    turns = turns.reshape(-1, shape[-1]) + 0 * value[:, None]  # A copy, which is a tensor if the values are.
    turned = np.flatnonzero((value - before) * (before - turns[:, 0]) < 0)
    halves = -weight(turns[:, 0], before)  # the open range is counted anew below, unless it has just ended
    halves[turned] = 0.0
    turns[turned, 1:] = turns[turned, :-1]
    turns[turned, 0] = before[turned]

    while len(rows := _closing(turns, value)):
        last, second, third = turns[rows, :3].T
        halves[rows] += weight(last, second) - weight(second, third)
        turns[rows, :-2] = turns[rows, 2:]
        turns[rows, -2:] = np.nan
    halves += weight(turns[:, 0], value)
    return turns.reshape(shape), halves.reshape(shape[:-1]) / 2


def _closing(turns: Array, value: Array) -> Array:
    """The signals whose last two turning points are a full cycle, since the ranges on both sides span it."""
    inner = np.abs(turns[:, 0] - turns[:, 1])
    return np.flatnonzero(inner <= np.minimum(np.abs(value - turns[:, 0]), np.abs(turns[:, 1] - turns[:, 2])))
