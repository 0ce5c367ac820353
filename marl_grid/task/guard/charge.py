"""Checking each store's charge against the energy that its meter has counted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.task.guard.columns import Array, Columns, State, steps_of

_AVERAGED_STEPS = 200
"""A reading that jumps about still corrects the count, as a mean over this many steps at most. A count that a reading
has borne out weighs as much as all of those. Where the losses vary, a count is worth a twentieth of that."""


class ChargeCount:
    """A reading is believed while it stays near the count, and again once it has moved with the power for a while.

    So a charge that jumps for good, as after a loss of capacity, is taken over, and one that is noisy or stuck is not.
    """

    def __init__(self, site: Mapping[str, Any], readings: Columns, parts: Columns) -> None:
        charges = parts.lookup("charge", readings)
        self.units = np.flatnonzero(charges >= 0)
        self.columns = charges[self.units]
        self._fall, self._rise, self._error, self._empty = (
            parts.field(key)[self.units] for key in ("fall_per_kw", "rise_per_kw", "count_error", "empty")
        )
        self._averaged = np.where(self._error, _AVERAGED_STEPS / 20, _AVERAGED_STEPS)
        self.tolerance, self._patience = site["settings"]["charge_tolerance"], steps_of(site, "patience_hours")

    def start(self) -> State:
        """The state of one world."""
        return dict.fromkeys(("count", "samples", "unread_change", "followed"), np.zeros(len(self.units)))

    def power_kw(self, moved: Array) -> Array:
        """The power that a change in the charge implies, or NaN where the losses vary too much to tell."""
        per_kw = np.where(moved < 0, self._fall, self._rise)
        return np.where(self._error, np.nan, -moved / per_kw)

    def step(self, raw: Array, moved: Array, bad: Array, power_kw: Array, state: State) -> tuple[Array, Array, Array]:
        """The counted charge, and whether the reading is stuck, or else disagrees. `moved` is its last change."""
        change = -power_kw * np.where(power_kw > 0, self._fall, self._rise)
        count, slack = (
            state["count"] + change,
            self._error * np.maximum(np.abs(change), np.abs(moved) * (moved * change > 0)),
        )
        state["unread_change"] = (state["unread_change"] + change) * (moved == 0)
        stuck = ~bad & (np.abs(state["unread_change"]) > self.tolerance * (1 + self._error))
        fresh = ~bad & ~stuck
        follows = fresh & (np.abs(moved - change) <= self.tolerance / 3 + slack)
        first = fresh & (state["samples"] == 0)
        state["followed"] = np.where(first, self._patience, (state["followed"] + 1) * follows)
        believed = first | (state["followed"] >= self._patience)
        disagrees = fresh & ~believed & (np.abs(raw - count) > self.tolerance + slack)
        state["samples"] = np.where(believed & ~first, self._averaged, state["samples"] + fresh)
        gain = np.where(believed, 1.0, 1 / np.clip(state["samples"], 1, self._averaged)) * fresh
        gain = np.where((moved == 0) & (state["unread_change"] != 0), 0.0, gain)
        pull = np.where(believed, 2.0, self.tolerance * _AVERAGED_STEPS / np.clip(state["samples"], 1, self._averaged))
        state["count"] = np.clip(
            count + gain * np.clip(raw - count, -pull, pull), np.minimum(self._empty, np.where(fresh, raw, 1.0)), 1.0
        )
        return np.where(state["samples"] > 0, state["count"], np.nan), stuck, disagrees
