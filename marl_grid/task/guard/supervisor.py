"""From the controller's set-points to those that the site carries out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marl_grid.task.guard.bill import Bill
from marl_grid.task.guard.columns import TINY, Array, Columns, State, row_any, row_sum, steps_of
from marl_grid.task.guard.dispatch import Dispatch, Limits
from marl_grid.task.guard.handover import Handover
from marl_grid.task.guard.meters import IMBALANCE
from marl_grid.task.guard.response import Response

SHORTFALL = "bus.critical_unserved_kw"


class Supervisor:
    """Predicts the coming step from the set-points, and expects all that is not commanded to stay as it was."""

    def __init__(self, site: Mapping[str, Any], readings: Columns, parts: Columns) -> None:
        self._parts, self._floats, self._band_kw = parts, site["floats"], site["band_kw"]
        self._dispatch, self._response = Dispatch(site, readings, parts), Response(site, parts)
        self.handover, self._bill = Handover(site, readings, parts), Bill(site, readings, parts)
        self._meter, self._setpoint = parts.lookup("meter", readings), parts.lookup("setpoint", readings)
        self._imbalance, self._shortfall = readings.spans[IMBALANCE], readings.spans.get(SHORTFALL)
        self._patience, self._hold = steps_of(site, "patience_hours"), steps_of(site, "hold_hours")
        self._limited = any(part.keys() & {"reserve", "cap_kw", "floor_kw"} for part in site["parts"].values())

    def start(self) -> State:
        """The state of one world."""
        units = ("moved", "foreseen", "sent_kw", "expected_kw", "handed")
        worlds = ("corrected_kw", "limited", "bad_steps", "spare", "released")
        state = dict.fromkeys(units, np.zeros(self._parts.size)) | dict.fromkeys(worlds, np.zeros(1))
        return state | self._response.start() | self.handover.start() | self._bill.start()

    def steered(self, commanded: Array, order: Sequence[str]) -> Array:
        """The units that it may give a set-point: those with a command, and all others that can balance the bus.

        Those in the order balance by themselves. They get a set-point only to spare the ones before them.
        """
        dispatch, among = self._dispatch, self._parts.among
        names = [entry.rstrip("+-") for entry in order]
        later = among(set(names) - set(names[:1])) & (dispatch.movable | dispatch.grids)
        return commanded | (dispatch.movable & ~among(names)) | (later & self._limited)

    def step(self, wanted: Array, commanded: Array, order: Sequence[str], state: State) -> tuple[Array, Array]:
        """The set-points of all units, and which of them are not the controller's."""
        dispatch, value = self._dispatch, state["value"]
        power = value[:, self._meter]
        before = np.where(self._setpoint >= 0, value[:, self._setpoint], power)
        balancing = self._parts.among([entry.rstrip("+-") for entry in order])
        steered, foreseen = self.steered(commanded, order), dispatch.movable | dispatch.grids | dispatch.followers
        feasible = dispatch.feasible(before, value)
        reach = self._response.reach(
            before, state["foreseen"] * (state["held_steps"][:, self._meter] == 0), feasible, state
        )
        # A follower that delivers only a share of its set-point is expected to go on doing so.
        gain = np.divide(power, before, out=np.ones(power.shape), where=np.abs(before) > self._band_kw / 5)

        def delivered(setpoints: Array) -> Array:
            return np.where(foreseen, dispatch.project(setpoints, reach) * gain, power)

        undecided = commanded & ~np.isfinite(wanted)
        wanted = np.where(np.isfinite(wanted), wanted, dispatch.uncommanded(before))
        expected = dispatch.walk(delivered(wanted), order, reach)
        free = steered & dispatch.movable & ~balancing
        alert = self._alert(state)
        failing = self._failing(expected, alert, free, reach, state) & (dispatch.movable | dispatch.grids)
        handed = self.handover.step(undecided, failing, steered & (commanded | ~balancing), state)

        given = wished = wanted
        # Without the meters there is no load to follow and no gap to close, and what is handed over stays at rest.
        metered = ~row_any(state["held_steps"][:, self._meter] > self._patience)
        if handed.any():
            given = np.where(handed, dispatch.at_rest(before, value), wanted)
            wished = self._follow_load(given, delivered(given), handed, order, feasible)
            followed = self._follow_load(given, delivered(given), handed, order, reach)
            given = np.where(metered, followed, given)
            expected = dispatch.walk(delivered(given), order, reach)
        target, state["limited"] = expected, np.zeros((len(power), 1))
        if (mends := alert & (np.abs(row_sum(expected)) > self._band_kw) | self._floats & row_any(handed)).any():
            target = np.where(mends & metered, dispatch.close_gap(expected, free, reach), expected)
        if self._limited:
            target = self._keep_limits(
                target, (steered | balancing) & (dispatch.movable | dispatch.grids), reach, state
            )
        given = np.where(steered & (np.abs(target - expected) > TINY), target, given)
        if state["unresponsive"].any():
            given = np.where(dispatch.movable, self._response.probing(given, wished, state), given)

        changed, sent = steered & (handed | (given != wanted)), dispatch.project(given, feasible)
        state["corrected_kw"] = row_sum(np.abs(sent - dispatch.project(wanted, feasible)) * changed)
        state["spare"] = row_any(free & (sent < reach[1] - self._band_kw)) * 1.0
        state["sent_kw"], state["expected_kw"], state["handed"] = sent, delivered(given), handed * 1.0
        state["moved"] = (commanded | balancing) + 0 * power
        state["foreseen"] = (foreseen & steered & ~balancing & self._floats) + 0 * power
        return given, changed

    def _alert(self, state: State) -> Array:
        """Whether a floating bus is in trouble. Until it is, the controller may know better than a prediction."""
        outside = np.abs(state["value"][:, self._imbalance]) > self._band_kw
        helped = (state["bad_steps"] > 0) | row_any(state["failing"]) | row_any(state["unresponsive"])
        misled = row_any(state["fault"] + state["distrust"])
        return (outside | helped | misled) & self._floats

    def _failing(self, expected: Array, alert: Array, free: Array, reach: Limits, state: State) -> Array:
        """Whether the controller keeps unbalancing the bus needlessly, leaves load unserved, or loses money."""
        if not self._floats:
            short = state["value"][:, self._shortfall] > self._band_kw
            state["released"] = np.where(short, self._hold, np.maximum(state["released"] - 1, 0))
            return short & (state["spare"] > 0) | self._bill.loses(state)
        gap_kw = np.abs(row_sum(expected))
        if (bad := alert & (gap_kw > self._band_kw)).any():
            bad &= np.abs(row_sum(self._dispatch.close_gap(expected, free, reach))) < gap_kw - self._band_kw / 5
        state["bad_steps"] = (state["bad_steps"] + 1) * bad
        return (state["bad_steps"] >= self._patience) | bad & row_any(state["failing"])

    def _follow_load(self, given: Array, power: Array, handed: Array, order: Sequence[str], limits: Limits) -> Array:
        """The fallback rule: the stores take the net load, then the bus's order, then generators and flexible loads."""
        dispatch = self._dispatch
        free = handed & dispatch.movable & ~self._parts.among([entry.rstrip("+-") for entry in order])
        power = dispatch.walk(dispatch.close_gap(power, free & dispatch.stores, limits), order, limits)
        surplus_kw = 0.0 if self._floats else np.maximum(row_sum(power), 0.0)  # elsewhere it is curtailed for free
        return np.where(free, dispatch.close_gap(power, free & ~dispatch.stores, limits, surplus_kw), given)

    def _keep_limits(self, power: Array, free: Array, reach: Limits, state: State) -> Array:
        """Move what passes a reserve or a limit on trade to the others. Serving the load comes before both."""
        dispatch, total_kw = self._dispatch, row_sum(power)
        allowed = dispatch.allowed(state["value"], reach)
        kept = np.where(free & (state["released"] == 0), np.clip(power, *allowed), power)
        binds = row_any(np.abs(kept - power) > TINY)
        state["limited"] = binds * 1.0
        if not binds.any():
            return power
        kept = dispatch.close_gap(kept, free, allowed, total_kw)
        return np.where(
            binds, dispatch.close_gap(kept, free, reach, np.maximum(row_sum(kept), np.minimum(total_kw, 0.0))), power
        )
