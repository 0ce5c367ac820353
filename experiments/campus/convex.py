"""The best reward of `campus-paper` for a day, by convex optimisation and without the simulator.

All its terms are convex but one: the band for reactive power widens with |P|, the grid's power either way. With the
chord of |P| over the range that the battery can reach, the problem is convex and its optimum bounds the reward from
above. With the direction of each hour's flow fixed, it is convex again, and its optimum is a plan that can be run.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, minimize

import marl_grid as mg

UNIT_KW = 100


class Optimum(NamedTuple):
    bound: float
    """No plan has a higher reward."""
    reward: float
    """That of the plan below."""
    battery_kw: np.ndarray
    battery_kvar: np.ndarray


def optimum(site: mg.Scenario, pv_kw: np.ndarray, load_kw: np.ndarray, price: np.ndarray) -> Optimum:
    """Solve one day. The variables are the battery's P and Q in each hour, in units of 100 kW."""
    weight, battery, grid = site.parameters, site.components["battery"], site.components["grid"]
    line, band = grid.line, np.tan(np.arccos(grid.min_power_factor))
    net, hours = (load_kw - pv_kw) / UNIT_KW, len(price)
    reactive_load = load_kw / UNIT_KW * np.tan(np.arccos(site.components["load"].power_factor))
    most, circle = battery.max_kw / UNIT_KW, battery.inverter_kva / UNIT_KW

    def penalty(x: np.ndarray, slope: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """Minus the reward of plans (..., 2 * hours), with `slope * P + intercept` in place of |P|."""
        p, q = net - x[..., :hours], reactive_load - x[..., hours:]
        stored = battery.start_kwh - UNIT_KW * np.cumsum(x[..., :hours], axis=-1)
        drop = (line.resistance_pu * p + line.reactance_pu * q) * UNIT_KW / line.base_kva
        squared = {
            "buying": np.sqrt(price) * np.maximum(p, 0),
            "selling": np.minimum(p, 0),
            "charge": (stored - battery.end_kwh) / (battery.capacity_kwh - battery.min_kwh),
            "overcharge": np.maximum(stored / battery.capacity_kwh - 0.9, 0),
            "dead_band": np.maximum(np.abs(drop) - line.dead_band_pu, 0),
            "flicker": np.diff(drop, prepend=0),
            "reactive": np.maximum(np.abs(q) - band * (slope * p + intercept), 0),
            "end": (stored[..., -1:] - battery.end_kwh) / battery.capacity_kwh,
        }
        return sum(weight[name] * np.square(term).sum(axis=-1) for name, term in squared.items())

    def solve(start: np.ndarray, slope: np.ndarray, intercept: np.ndarray) -> tuple[float, np.ndarray]:
        nudges = 1e-6 * np.eye(2 * hours)
        drained = np.tril(np.ones((hours, 2 * hours))) * UNIT_KW
        found = minimize(
            penalty,
            start,
            args=(slope, intercept),
            jac=lambda x, *chord: (penalty(x + nudges, *chord) - penalty(x - nudges, *chord)) / 2e-6,
            method="SLSQP",
            bounds=[(-most, most)] * hours + [(-circle, circle)] * hours,
            constraints=[
                LinearConstraint(
                    drained, battery.start_kwh - battery.capacity_kwh, battery.start_kwh - battery.min_kwh
                ),
                {
                    "type": "ineq",
                    "fun": lambda x: circle**2 - x[:hours] ** 2 - x[hours:] ** 2,
                    "jac": lambda x: -2 * np.hstack([np.diag(x[:hours]), np.diag(x[hours:])]),
                },
            ],
            options={"ftol": 1e-10, "maxiter": 1000},
        )
        if not found.success:
            raise RuntimeError(f"the convex problem was not solved: {found.message}")
        return -found.fun, found.x

    low, high = net - most, net + most
    chord = (np.abs(high) - np.abs(low)) / (high - low)
    bound, relaxed = solve(np.zeros(2 * hours), chord, np.abs(low) - chord * low)
    _, plan = solve(relaxed, np.sign(net - relaxed[:hours]), np.zeros(hours))
    reward = -penalty(plan, np.sign(net - plan[:hours]), np.zeros(hours))
    return Optimum(bound, float(reward), plan[:hours] * UNIT_KW, plan[hours:] * UNIT_KW)
