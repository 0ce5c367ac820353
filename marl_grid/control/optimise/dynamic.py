"""A dynamic programme over the charge of one battery, with any losses and any generators' costs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from marl_grid.components.battery import Battery
from marl_grid.control.optimise.dispatch import Dispatch
from marl_grid.control.optimise.plan import Plan
from marl_grid.control.optimise.prices import replacement_price
from marl_grid.control.optimise.window import Window
from marl_grid.core.base import Array
from marl_grid.physics.battery import Losses, charge_kw, discharge_kw, storing_kw

FINE, COARSE, ROUGH = (161, 32), (81, 16), (41, 12)
"""Levels of charge, and the powers tried over the battery's range and again over the generators'."""


def best_plan(window: Window) -> Plan:
    """The plan for a whole episode.

    Its gap is a tolerance and no proof. It adds how far the plan is from the programme's value, how far that value
    moves on a grid half as fine, and the worth of one cell of the grid. Where unserved load costs nothing, the plan
    serves it all the same, and the gap reaches down to the plan that does not.
    """
    plan = _best_plan(window, Dispatch(window))
    if not window.scenario.bus.unserved_price:
        cheapest = _best_plan(window, Dispatch(window, steered=False))
        plan.gap = max(plan.gap, plan.score - cheapest.score + cheapest.gap)
    return plan


def _best_plan(window: Window, dispatch: Dispatch) -> Plan:
    if (name := _battery(window)) is None:
        return dispatch.plan(dispatch.net_load_kw)[0]
    fine, coarse = _ValueFunction(window, dispatch, name, *FINE), _ValueFunction(window, dispatch, name, *COARSE)
    plan, cost = fine.plan(window.steps)
    plan.gap = abs(cost - fine.value) + abs(fine.value - coarse.value) + fine.cell
    return plan


def quick_plan(window: Window, steps: int) -> Plan:
    """The first steps of a plan on a rough grid, to be carried out through the balancing order."""
    dispatch = Dispatch(window, must_start=True)
    if (name := _battery(window)) is None:
        return dispatch.plan(dispatch.net_load_kw[:steps])[0]
    return _ValueFunction(window, dispatch, name, *ROUGH).plan(min(steps, window.steps))[0]


def hedged_plan(windows: Sequence[Window], weights: Array, steps: int) -> Plan:
    """`quick_plan` for the first of several windows, which values a charge at its weighted mean over all of them."""
    if (name := _battery(windows[0])) is None:
        return quick_plan(windows[0], steps)
    each = [_ValueFunction(window, Dispatch(window, must_start=True), name, *ROUGH) for window in windows]
    each[0].values = np.average([values.values for values in each], axis=0, weights=weights)
    return each[0].plan(min(steps, windows[0].steps))[0]


def _battery(window: Window) -> str | None:
    return next((name for name, part in window.components.items() if part.storage), None)


class _ValueFunction:
    """The least cost to come, from each level of charge in each step. Between levels it is interpolated."""

    def __init__(self, window: Window, dispatch: Dispatch, name: str, levels: int, powers: int) -> None:
        part = cast(Battery, window.components[name])  # `needs_dynamic` admits no other store
        self._window, self._dispatch, self._name, self._part = window, dispatch, name, part
        self._hours, self._rated = window.context.hours, window.share(name)[:, 0]
        self._capacity = (window.capacity_share.get(name, 1.0) + window.zeros)[:, 0]
        self._start = np.clip(window.state[name]["stored_kwh"][0], part.min_kwh, part.capacity_kwh)
        self._outage, reserve = window.outage[:, 0], part.store_limits().reserve_kwh
        marks = [part.end_kwh or part.min_kwh, reserve or part.min_kwh, *part.ceiling_kwh(np.unique(self._capacity))]
        self._levels = np.union1d(np.linspace(part.min_kwh, part.capacity_kwh, levels), marks)

        # The powers worth trying: an even spread, rest, and those that leave the generators a given total.
        # Those totals are denser near zero, where the cost of starting one bends the curve.
        least, most = part.ranges()["power_kw"]
        net = dispatch.net_load_kw
        totals = np.union1d(dispatch.corners_kw, dispatch.corners_kw[-1] * np.linspace(0, 1, powers) ** 2)
        spread = np.append(np.linspace(least, most, powers), 0.0) + window.zeros
        kinks = (net - kink - dispatch.corners_kw for kink in dispatch.kinks_kw[1:])
        self._low, self._high = (
            np.clip(kw, least * self._rated[:, None], most * self._rated[:, None]) for kw in dispatch.storage_range_kw
        )
        self._powers = np.sort(np.clip(np.hstack([spread, net - totals, *kinks]), self._low, self._high), axis=1)
        self._costs = dispatch.cost(net - self._powers) + self._wear(self._powers)

        self.values = np.empty((window.steps + 1, len(self._levels)))
        self.values[-1] = self._final(self._levels)
        changes = np.count_nonzero(np.diff([self._rated, self._capacity, self._outage], append=-1), axis=0)
        for t in reversed(range(window.steps)):
            if changes[t]:
                reach = self._reach(t, self._levels)
            self.values[t] = self._choices(t, self._powers[t, :, None], *reach)[2].min(axis=0)
        self.value = float(np.interp(self._start[0], self._levels, self.values[0]))
        share = max(1 / levels, min((most - least) * self._hours / np.ptp(self._levels), 2.0) / powers)
        self.cell = float(np.ptp(self.values, axis=1).max() * share)
        """The worth of the energy between two levels, or between two powers if that is more."""

    def plan(self, steps: int) -> tuple[Plan, float]:
        """The best path from the true charge, and its cost with any steering."""
        stored, power = self._start, np.empty((steps, 1))
        for t in range(steps):
            held, losses, low, high = self._reach(t, stored)
            rise = (self._levels[:, None] - held) / self._hours  # here it can also aim at each level exactly
            aimed = discharge_kw(np.maximum(-rise, 0.0), losses) - charge_kw(np.maximum(rise, 0.0), losses)
            tried = np.vstack([self._powers[t, :, None], np.clip(aimed, self._low[t], self._high[t])])
            powers, after, costs = self._choices(t, tried, held, losses, low, high)
            best = (costs + 1e-12 * np.abs(powers)).argmin()
            power[t], stored = powers[best], np.maximum(after[best], self._part.min_kwh)
        plan, cost = self._dispatch.plan(self._dispatch.net_load_kw[:steps] - power)
        own = float(self._wear(power).sum() + self._final(stored)[0])
        plan.power_kw[self._name], plan.score = power, plan.score + own
        return plan, cost + own

    def _wear(self, power_kw: Array) -> Array:
        return np.abs(power_kw) * (self._part.wear_price * self._hours)

    def _final(self, stored_kwh: Array) -> Array:
        if not self._window.ends:
            return stored_kwh * -self._part.stored_value(replacement_price(self._window))
        return np.maximum((self._part.end_kwh or 0.0) - stored_kwh, 0.0) * self._part.shortfall_price

    def _reach(self, t: int, stored_kwh: Array) -> tuple[Array, Losses, Array, Array]:
        """What the battery holds in a step, its losses, and its limits."""
        part, share = self._part, self._capacity[t]
        own = {"stored_kwh": stored_kwh, "_capacity_share": share, "_outage": self._outage[t]}
        low, high = part.limits(own, self._window.context)
        if self._rated[t] < 1:
            low, high = part.derate(low, high, self._rated[t])
        held = np.minimum(stored_kwh, part.ceiling_kwh(share))
        return held, part.losses(held), low, high

    def _choices(
        self, t: int, tried: Array, held: Array, losses: Losses, low: Array, high: Array
    ) -> tuple[Array, Array, Array]:
        """The feasible powers, the charge after each, and its cost from here on, (powers, charges)."""
        powers = np.minimum(np.maximum(tried, low), high)
        after = held + storing_kw(powers, losses) * self._hours
        now = np.interp(powers, self._powers[t], self._costs[t])
        return powers, after, now + np.interp(after, self._levels, self.values[t + 1])
