"""Deciding which components the fallback rule runs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.task.guard.columns import UNBOUNDED, Array, Columns, State, row_any, steps_of

REASONS = ("blind", "unfamiliar", "failing")


class Handover:
    """A component is handed over while there is a reason, and is handed back `hold_hours` after the last one.

    It is `blind` if a reading that its decision rests on has been held for too long, or it got no usable command. It is
    `unfamiliar` if such a reading is outside the range of the training days.
    """

    def __init__(self, site: Mapping[str, Any], readings: Columns, parts: Columns) -> None:
        self._readings, self._parts = readings, parts
        self._patience, self._hold = steps_of(site, "patience_hours"), steps_of(site, "hold_hours")
        entries = site["readings"]
        self._familiar = np.array([entry.get("familiar", [-UNBOUNDED, UNBOUNDED]) for entry in entries.values()]).T
        self._reads = np.array([[name in part["reads"] for part in site["parts"].values()] for name in entries]) * 1.0

    def start(self) -> State:
        """The state of one world: the steps for which each reason still holds each unit."""
        return dict.fromkeys(REASONS, np.zeros(self._parts.size))

    def step(self, undecided: Array, failing: Array, steered: Array, state: State) -> Array:
        """The units that the fallback runs in this step, among the `steered` ones."""
        level = self._readings.mean(state["value"])
        blind = self._readers(self._readings.highest(state["held_steps"]) > self._patience)
        unfamiliar = self._readers((level < self._familiar[0]) | (level > self._familiar[1]))
        for reason, units in zip(REASONS, (blind | undecided, unfamiliar, failing), strict=True):
            state[reason] = np.where(units, self._hold, np.maximum(state[reason] - 1, 0)) * steered
        return sum(state[reason] for reason in REASONS) > np.zeros(1)

    def signals(self, state: State) -> dict[str, Array]:
        """Whether any unit is handed over for each reason."""
        return {reason: row_any(state[reason]) * 1.0 for reason in REASONS}

    def _readers(self, flagged: Array) -> Array:
        return self._parts.spread(flagged @ self._reads) > 0
