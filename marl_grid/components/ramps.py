"""The formulation of a power that changes by at most a ramp."""

from __future__ import annotations

import numpy as np

from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.core.base import Array


def ramped_power(
    builder: Builder, ceiling_kw: Array, ramp_kw: float | None, start_kw: Array, *, interruptible: bool = False
) -> Linear:
    """Variables for a power p that is never negative, and was `start_kw` before the first step.

        0 <= p[t] <= ceiling[t]
        -ramp <= p[t] - p[t-1] + forced[t] + cut[t] <= ramp
        forced[t] * (ceiling[t] - p[t]) = 0

    `forced` lets a falling ceiling pull the power down faster than the ramp. `cut` lets the bus do the same to an
    `interruptible` load, when supply is short.
    """
    power = builder.variables(0.0, ceiling_kw)
    if ramp_kw is None:
        return power
    before = power.before(start_kw)
    change, beyond_ramp = power - before, builder.bounds(before)[1] - ramp_kw
    if (fall := np.maximum(beyond_ramp - ceiling_kw, 0.0)).any():
        forced = builder.variables(0.0, fall)
        builder.exclusive(forced, ceiling_kw - power)
        builder.minimise(forced, "tie")
        change = change + forced
    if interruptible:
        change = change + builder.forced_cut(np.maximum(beyond_ramp, 0.0))
    builder.require(change, -ramp_kw, ramp_kw)
    return power
