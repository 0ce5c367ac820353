"""What the components can do in the coming step, and sharing a change in power among them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marl_grid.task.guard.columns import TINY, UNBOUNDED, Array, Columns, row_sum

Limits = tuple[Array, Array]
"""The lowest and the highest power of each unit, (worlds, units)."""

_REFILL_HOURS = 4.0
"""An empty reserve is refilled in this time. Any faster would make a peak of its own."""


class Dispatch:
    """Arithmetic on the powers of all units, (worlds, units). The stores come first, then the others by merit."""

    def __init__(self, site: Mapping[str, Any], readings: Columns, parts: Columns) -> None:
        self._hours, self._spans, role = site["hours"], parts.spans, parts.field("role")
        self.stores, self.grids, self.followers = role == "store", role == "grid", role == "follower"
        self.movable = self.stores | (role == "generator") | (role == "flexible")
        self._low, self._high, self._least = map(parts.field, ("low", "high", "least_when_on"))
        self._ramp, self._holds = parts.field("ramp", UNBOUNDED), parts.field("holds", False)
        self._fallback_kw, self._empty, self._reserve = map(parts.field, ("fallback_kw", "empty", "reserve"))
        self._out_kwh, self._in_kwh, self._fall, self._rise = (
            parts.field(key, 1.0) for key in ("discharge_kwh", "charge_kwh", "fall_per_kw", "rise_per_kw")
        )
        self._floor, self._cap = parts.field("floor_kw", -UNBOUNDED), parts.field("cap_kw", UNBOUNDED)
        self._charge, self._profile = parts.lookup("charge", readings), parts.lookup("profile", readings)

    def feasible(self, before: Array, value: Array) -> Limits:
        """What each unit's rating, ramp and charge allow."""
        before = np.clip(before, self._low, self._high)
        low, high = np.maximum(self._low, before - self._ramp), np.minimum(self._high, before + self._ramp)
        charge, stores = value[:, self._charge], self._charge >= 0
        most = np.maximum(charge - self._empty, 0.0) * self._out_kwh / self._hours
        least = np.minimum(charge - 1, 0.0) * self._in_kwh / self._hours
        high, low = np.where(stores, np.minimum(most, high), high), np.where(stores, np.maximum(least, low), low)
        return np.minimum(low, high), high

    def allowed(self, value: Array, feasible: Limits) -> Limits:
        """The part of that which keeps the reserves and the limits on trade. A store below its reserve must charge."""
        above, reserve = value[:, self._charge] - self._reserve, self._reserve - self._empty
        refill = np.maximum(above, -reserve * self._hours / _REFILL_HOURS)
        ceiling = np.where(reserve > 0, np.where(above > 0, above / self._fall, refill / self._rise), self._cap)
        return np.clip(self._floor, *feasible), np.clip(ceiling, *feasible)

    def uncommanded(self, before: Array) -> Array:
        """The set-point that each unit takes without a command."""
        return np.where(self._holds, before, self._fallback_kw)

    def at_rest(self, before: Array, value: Array) -> Array:
        """Where the fallback rule starts: followers on their last profile value, and all that can balance at zero."""
        rest = np.where(
            self.followers, value[:, self._profile] * np.where(self._high > 0, 1, -1), self.uncommanded(before)
        )
        return np.where(self.movable | self.grids, 0.0, rest)

    def project(self, power_kw: Array, limits: Limits) -> Array:
        """The nearest power within limits. A generator is off, or at its minimum output or above."""
        power = np.minimum(np.maximum(power_kw, limits[0]), limits[1])
        too_low = (power > 0) & (power < self._least)
        return np.where(too_low, self._least * ((power > self._least / 2) | (limits[0] > 0)), power)

    def walk(self, power: Array, order: Sequence[str], limits: Limits) -> Array:
        """The powers after those in a balancing order have taken the imbalance in turn."""
        for entry in order:
            gap_kw = -row_sum(power)
            gap_kw = {"+": np.maximum(gap_kw, 0.0), "-": np.minimum(gap_kw, 0.0)}.get(entry[-1], gap_kw)
            if (self.movable | self.grids)[(span := self._spans[entry.rstrip("+-")]).start]:
                power = self._take(power, span, gap_kw, limits)
        return power

    def close_gap(self, power: Array, free: Array, limits: Limits, total_kw: Array | float = 0.0) -> Array:
        """The powers after the `free` units have brought the sum as near to `total_kw` as they can.

        Generators and flexible loads that work against the change go toward rest first. Then each takes its turn.
        """
        low, high = np.where(free, limits[0], power), np.where(free, limits[1], power)
        rest = np.where(self.stores, power, np.clip(0.0, low, high))
        spans = [span for span in self._spans.values() if free[..., span].any()]
        for ends in ((np.minimum(power, rest), np.maximum(power, rest)), (low, high)):
            for span in spans:
                power = self._take(power, span, total_kw - row_sum(power), ends)
        return power

    def _take(self, power: Array, span: slice, change_kw: Array, limits: Limits) -> Array:
        """The units of one component share a change by their room, or with a minimum output on as few as it takes."""
        own, least = power[:, span], self._least[span]
        room = np.maximum(np.where(change_kw > 0, limits[1][:, span] - own, own - limits[0][:, span]), 0.0)
        if least[0]:
            step = np.clip(np.abs(change_kw) - (room.cumsum(axis=1) - room), 0.0, room)
        else:
            step = room * np.minimum(np.abs(change_kw) / np.maximum(row_sum(room), TINY), 1.0)
        own, power = own + np.sign(change_kw) * step, power.copy()
        power[:, span] = np.where((own > TINY) & (own < least), least, own)
        return power
