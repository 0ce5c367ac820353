"""Noticing a unit that does not follow its set-point, as after a trip or a lost link."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.task.guard.columns import TINY, UNBOUNDED, Array, Columns, State, steps_of
from marl_grid.task.guard.dispatch import Limits


class Response:
    """Takes the power of a unit that missed its set-point as its limit on that side, until it goes beyond that.

    Only a floating bus leaves every unit at its set-point, so only there does a miss tell of a fault.
    """

    def __init__(self, site: Mapping[str, Any], parts: Columns) -> None:
        self._size, self._hold = parts.size, steps_of(site, "hold_hours")
        self._noise_kw = site["band_kw"] / 5 if site["floats"] else UNBOUNDED

    def start(self) -> State:
        """The state of one world."""
        zeros = np.zeros(self._size)
        return {"seen_low": zeros - UNBOUNDED, "seen_high": zeros + UNBOUNDED, "unresponsive": zeros}

    def reach(self, achieved: Array, watched: Array, feasible: Limits, state: State) -> Limits:
        """The part of the feasible power that each unit can be relied on for, given what it `achieved` last."""
        miss, noise = (achieved - state["sent_kw"]) * watched, self._noise_kw
        low, high = state["seen_low"], state["seen_high"]
        recovered = (achieved > high + noise) | (achieved < low - noise)
        left = np.where(np.abs(miss) > noise, self._hold, np.maximum(state["unresponsive"] - 1, 0) * ~recovered)
        kept = (left > 0) & ~recovered
        high = np.where(miss < -noise, achieved, np.where(kept, high, UNBOUNDED))
        low = np.minimum(np.where(miss > noise, achieved, np.where(kept, low, -UNBOUNDED)), high)
        state["seen_low"], state["seen_high"], state["unresponsive"] = low, high, left
        return np.clip(low, *feasible), np.clip(high, *feasible)

    def probing(self, given: Array, wished: Array, state: State) -> Array:
        """Ask a little more of such a unit if more is wished, so that its recovery shows and is no shock to the bus."""
        low, high, probe_kw = state["seen_low"], state["seen_high"], 2.5 * self._noise_kw
        given = np.where((given >= high - TINY) & (wished > high), np.minimum(wished, high + probe_kw), given)
        return np.where((given <= low + TINY) & (wished < low), np.maximum(wished, low - probe_kw), given)
