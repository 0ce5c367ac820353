"""The guard's decisions, as the simulator and an export both call them.

    guard = GuardLogic(site)
    state = guard.start(worlds=1)
    guard.screen(readings, state)                    # in every step: the controller decides on guard.readings(state),
    given = guard.steer(setpoints, order, state)     # and the site carries out given

`site` is the plain data that `describe` makes. Arrays are (worlds, units), and power into the bus is positive.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from marl_grid.task.guard.columns import Array, Columns, State, row_sum
from marl_grid.task.guard.screen import FAULTS, Screen
from marl_grid.task.guard.supervisor import Supervisor


class GuardLogic:
    """Screens the readings of one site and supervises its set-points. Call `screen` and `steer` once in each step."""

    def __init__(self, site: Mapping[str, Any]) -> None:
        self._readings, self._parts = Columns(site["readings"]), Columns(site["parts"])
        self._screen = Screen(site, self._readings, self._parts)
        self._supervisor = Supervisor(site, self._readings, self._parts)
        self._passive_meters = [part["meter"] for part in site["parts"].values() if part["passive"]]
        self.inputs = list(site["readings"])
        """The names of the readings."""

    def start(self, worlds: int) -> State:
        """The state before the first reading."""
        rows = self._screen.start() | self._supervisor.start()
        return {key: np.tile(np.asarray(row, dtype=float), (worlds, 1)) for key, row in rows.items()}

    def screen(self, readings: Mapping[str, Any], state: State) -> None:
        """Take the readings after a step. One that is left out is missing."""
        self._screen.step(self._readings.join(readings, len(state["value"])), state)

    def readings(self, state: State) -> dict[str, Array]:
        """Every reading as the controller should see it: as given, rebuilt from the others, or its last good value."""
        return self._readings.split(state["value"])

    def rejected(self, state: State) -> dict[str, Array]:
        """Where each reading was rejected. One that is good in all worlds is left out."""
        if not state["fault"].any():
            return {}
        return {name: fault > 0 for name, fault in self._readings.split(state["fault"]).items() if fault.any()}

    def faults(self, state: State) -> dict[str, str]:
        """What is wrong with each rejected reading of the first world."""
        codes = zip(self.inputs, self._readings.highest(state["fault"])[0], strict=True)
        return {name: FAULTS[int(code)] for name, code in codes if code}

    def steered(self, commanded: Collection[str], order: Sequence[str]) -> list[str]:
        """The components that can get a set-point from `steer`."""
        units = self._supervisor.steered(self._parts.among(commanded), order)
        return [name for name, span in self._parts.spans.items() if units[span.start]]

    def net_load_kw(self, units: int, state: State) -> Array:
        """The last net load that a share refers to for one of some like units: its household's, or else its part."""
        passive = [state["value"][:, self._readings.spans[meter]] for meter in self._passive_meters]
        alike, zero = [kw for kw in passive if kw.shape[1] == units > 1], np.zeros((1, 1))
        return -sum(alike, zero) if alike else -sum(map(row_sum, passive), zero) / units

    def steer(
        self, setpoints: Mapping[str, Any], order: Sequence[str], state: State, carried_out: bool = True
    ) -> dict[str, Array]:
        """The set-points that replace the controller's, and NaN where its own stands or none is needed.

        A NaN among `setpoints` gives its unit to the fallback rule. Those in `order` balance the bus. Unless the
        set-points are `carried_out`, no unit is later blamed for missing them.
        """
        wanted, commanded = self._parts.join(setpoints, len(state["value"])), self._parts.among(setpoints)
        given, changed = self._supervisor.step(wanted, commanded, order, state)
        state["foreseen"] = state["foreseen"] * carried_out
        if not changed.any():
            return {}
        each = self._parts.split(np.where(changed, given, np.nan))
        return {name: kw for name, kw in each.items() if not np.isnan(kw).all()}

    def signals(self, state: State) -> dict[str, Array]:
        """What it did in the last step, each (worlds, 1). All but `corrected_kw` are 0 or 1."""
        signals = {key: state[key] for key in ("corrected_kw", "limited")} | self._supervisor.handover.signals(state)
        flags = ("rejected", self._readings, "fault"), ("fallback", self._parts, "handed")
        for kind, columns, key in (*flags, ("unresponsive", self._parts, "unresponsive")):
            each = np.minimum(columns.highest(state[key]), 1.0)
            signals[kind] = each.max(axis=1, keepdims=True)
            signals |= {f"{kind}.{name}": each[:, at, None] for at, name in enumerate(columns.spans)}
        return signals
