"""Finding faulty readings by their range, their age and their agreement with the others, and replacing them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.task.guard.charge import ChargeCount
from marl_grid.task.guard.columns import TINY, UNBOUNDED, Array, Columns, State, steps_of
from marl_grid.task.guard.meters import Meters

FAULTS = ("", "missing", "implausible", "stuck", "at odds with the other readings")
"""What the numbers in the state's `fault` mean."""
_MISSING, _IMPLAUSIBLE, _STUCK, _AT_ODDS = range(1, 5)


class Screen:
    """A rejected reading is rebuilt from the others if they tell, and otherwise keeps its last good value."""

    def __init__(self, site: Mapping[str, Any], readings: Columns, parts: Columns) -> None:
        self._meters, self._charges = Meters(site, readings, parts), ChargeCount(site, readings, parts)
        self._low, self._high = readings.field("min", -UNBOUNDED), readings.field("max", UNBOUNDED)
        self._typical, self._most_repeats = readings.field("typical"), readings.field("most_repeats", UNBOUNDED)
        self._meter, self._moves_with = parts.lookup("meter", readings), readings.lookup("moves_with", readings)
        self._energies = np.flatnonzero((charges := readings.lookup("scales", readings)) >= 0)
        self._charge_of, self._capacity = charges[self._energies], readings.field("factor")[self._energies]
        self._patience = steps_of(site, "patience_hours")

    def start(self) -> State:
        """The state of one world. A reading that has never been good counts as held for long."""
        zeros = np.zeros(len(self._low))
        state = dict.fromkeys(("raw", "repeats", "fault", "distrust"), zeros) | self._charges.start()
        return state | {"value": self._typical, "held_steps": zeros + self._patience, "steps": np.zeros(1)}

    def step(self, raw: Array, state: State) -> None:
        """Update `value`, `fault` and `held_steps`: the steps for which a reading could be neither used nor rebuilt."""
        missing, outside = np.isnan(raw), ~((raw >= self._low) & (raw <= self._high))
        raw = np.where(outside, UNBOUNDED, raw)
        moved, tolerance_kw = raw - state["raw"], self._meters.tolerance_kw(state["value"])
        should_move = (self._moves_with < 0) | (np.abs(moved[:, self._moves_with]) > tolerance_kw)
        state["repeats"] = (state["repeats"] + should_move) * ((moved == 0) & (raw != 0))
        fault = np.where(outside, _IMPLAUSIBLE - missing, _STUCK * (state["repeats"] > self._most_repeats))
        bad = fault > 0
        value = np.where(bad, state["value"], raw)

        rebuilt = self._meters.rebuild(value, bad, self._witness_kw(np.where(bad, np.nan, moved), state), state)
        at_odds = np.abs(value - rebuilt) > self._meters.tolerance_kw(value)
        at_odds[:, self._meter] = ~np.isnan(rebuilt[:, self._meter])
        if len(at := self._charges.columns):
            power_kw = np.where(at_odds, rebuilt, value)[:, self._meter[self._charges.units]]
            rebuilt[:, at], stuck, at_odds[:, at] = self._charges.step(
                raw[:, at], moved[:, at], bad[:, at], power_kw, state
            )
            fault[:, at] = np.where(stuck, _STUCK, fault[:, at])
            self._check_energies(value, rebuilt, at_odds)

        # A noisy reading is often near the truth by chance, so one that was at odds is distrusted for a while.
        state["distrust"] = np.where(at_odds, self._patience, np.maximum(state["distrust"] - 1, 0))
        differs, confirmed = np.abs(value - rebuilt) > TINY, np.abs(raw - rebuilt) <= TINY
        fault = np.where(fault > 0, fault * ~confirmed, _AT_ODDS * ((state["distrust"] > 0) & differs))
        held = (fault > 0) & np.isnan(rebuilt)
        state["value"] = np.where(fault > 0, np.where(held, value, rebuilt), raw)
        state["held_steps"] = (state["held_steps"] + 1) * held
        state["raw"], state["fault"], state["steps"] = raw, fault * 1.0, state["steps"] + 1

    def _witness_kw(self, moved: Array, state: State) -> Array:
        """Each unit's power by other evidence than its meter: its set-point, or the change in its charge."""
        witness = np.where(state["foreseen"] > 0, state["expected_kw"], np.nan)
        witness[:, self._charges.units] = self._charges.power_kw(moved[:, self._charges.columns])
        return np.where(state["steps"] > 0, witness, np.nan)

    def _check_energies(self, value: Array, rebuilt: Array, at_odds: Array) -> None:
        """A store's energy is its charge times its capacity. It may be off by as much as the charge may."""
        energy = rebuilt[:, self._energies] = rebuilt[:, self._charge_of] * self._capacity
        at_odds[:, self._energies] = (
            np.abs(value[:, self._energies] - energy) > self._charges.tolerance * self._capacity
        )
