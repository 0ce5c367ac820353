"""The challenge's score as a linear programme, for a controller that knows the whole year."""

from __future__ import annotations

from typing import Any

import numpy as np

import marl_grid as mg
from marl_grid.components.linear import Linear
from marl_grid.control.optimise.programme import Programme
from marl_grid.control.optimise.solver import new_solver

BLOCK_HOURS = 730
OVERLAP_HOURS = 24
SECONDS = 600


class PerfectForesight(mg.Controller):
    """Plans each of the score's blocks of 730 hours, and a day beyond it, on the true load, PV, price and carbon.

    Cost, each home's carbon and ramping have their exact weights in the score. The load factor is linearised at the
    district without batteries. A plan takes the lowest efficiency of the curve, so that the batteries can follow it.
    """

    foresight = "forecast"

    def start(self, scenario: mg.Scenario, sim: Any) -> None:
        self._battery, self._hours = scenario.components["battery"], int(sim.length.item())
        series = {name: values[:, 0] for name, values in sim.outlook(self._hours, stressed=False).series.items()}
        self._net_kw, self._price, self._carbon = series["load"] - series["pv"], series["price"][:, 0], series["carbon"]
        district_kw = self._net_kw.sum(axis=1)
        self._blocks = np.split(district_kw, range(BLOCK_HOURS, self._hours, BLOCK_HOURS))
        self._cost = np.maximum(district_kw, 0) @ self._price
        self._co2_price = self._cost / (np.maximum(self._net_kw, 0) * self._carbon).sum()
        self._ramp_price = self._cost / (2 * np.abs(np.diff(district_kw)).sum())
        self._peakiness_price = self._cost / (2 * sum(1 - block.mean() / block.max() for block in self._blocks))

    def command(self, sim: Any) -> mg.Command:
        block, hour = divmod(int(sim.t.item()), BLOCK_HOURS)
        if not hour:
            self._plan_kw = self._plan(block, sim.signals["battery"], sim.signals["grid"]["power_kw"].item())
        return mg.Command(power_kw={"battery": self._plan_kw[hour][None]})

    def _plan(self, block: int, state: Any, last_kw: float) -> np.ndarray:
        hours, idle_kw = slice(block * BLOCK_HOURS, (block + 1) * BLOCK_HOURS + OVERLAP_HOURS), self._blocks[block]
        battery, net_kw = self._battery, self._net_kw[hours]
        capacity_kwh = battery.capacity_kwh * np.min(state["health"])
        one_way = min(efficiency for _, efficiency in battery.efficiency_curve) ** 0.5
        (knee, _), (_, when_full) = battery.power_curve[-2:]
        lp = Programme(len(net_kw))
        charge, discharge, stored = (
            lp.variables(0 * net_kw, most) for most in (battery.max_kw, battery.max_kw, capacity_kwh)
        )
        before = stored.before(np.minimum(state["stored_kwh"], capacity_kwh))
        lp.require(stored - before - charge * one_way + discharge / one_way, 0.0, 0.0)
        rating = 1 - (before / capacity_kwh - knee) * ((1 - when_full) / (1 - knee))
        lp.require(charge + discharge - rating * battery.max_kw, high=0.0)

        homes_kw, district_kw = charge - discharge + net_kw, lp.variables(-np.inf, np.inf)
        lp.require(district_kw - homes_kw.total(), 0.0, 0.0)
        change_kw, scored_kw = district_kw - district_kw.before(last_kw), district_kw[: len(idle_kw)]
        lp.pay(_positive(lp, district_kw) * self._price[hours, None])
        lp.pay(_positive(lp, homes_kw) * (self._carbon[hours] * self._co2_price))
        lp.pay((2 * _positive(lp, change_kw) - change_kw) * self._ramp_price)
        peak_kw, price = lp.variables(0.0, np.inf, steps=1), self._peakiness_price / idle_kw.max()
        lp.require(scored_kw - peak_kw, high=0.0)
        lp.pay(peak_kw * (price * max(idle_kw.mean(), 0) / idle_kw.max()))
        lp.pay(scored_kw * (-price / len(idle_kw)))
        return (discharge - charge).at(lp.solve_relaxed(new_solver(), SECONDS))


def _positive(lp: Programme, value: Linear) -> Linear:
    """max(value, 0), provided that it is then paid for."""
    part = lp.variables(np.zeros(value.shape), np.inf)
    lp.require(part - value, low=0.0)
    return part
