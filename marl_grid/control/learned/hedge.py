"""One linear programme for several futures, whose first decisions are the same."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import highspy
import numpy as np

from marl_grid.components.base import Component
from marl_grid.components.grid import Grid
from marl_grid.components.linear import Linear
from marl_grid.control.learned.forecaster import Futures
from marl_grid.control.learned.margin import COVER, RISK, STRETCH_HOURS, stretches
from marl_grid.control.learned.peaks import LaterCharges, deliverable_kwh, stores_of
from marl_grid.control.optimise.distflow import ON_A_FORECAST, DistFlow, solve_in_rounds
from marl_grid.control.optimise.network_site import NetworkProgramme
from marl_grid.control.optimise.plan import Plan
from marl_grid.control.optimise.programme import Programme
from marl_grid.control.optimise.site import SiteProgramme
from marl_grid.control.optimise.window import Window, planned_in_role
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario


def charged_grid(scenario: Scenario, parts: Mapping[str, Component]) -> str | None:
    """The site's one grid, if it has a peak charge that counts and there are stores of known size to lower it."""
    grids = planned_in_role(parts, "grid")
    if scenario.objective or len(grids) != 1 or not stores_of(parts):
        return None
    grid = parts[grids[0]]
    return grids[0] if isinstance(grid, Grid) and (grid.peak_price or grid.has_demand_charges()) else None


class Hedge(Programme):
    """The programmes of some windows, weighted by their probabilities, with one plan for the first `shared` steps."""

    def __init__(self, windows: Sequence[Window], futures: Futures, shared: int, peaks: LaterCharges | None) -> None:
        super().__init__(windows[0].steps)
        parts = dict(windows[0].components)
        if peaks:
            tariff = peaks.grid.tariff and peaks.grid.tariff.without_demand
            parts[peaks.name] = peaks.grid.model_copy(update={"peak_price": 0.0, "tariff": tariff})
        first: dict[str, Linear] = {}
        self._networks: list[DistFlow] = []
        for at, (window, weight) in enumerate(zip(windows, futures.weights, strict=True)):
            site = (NetworkProgramme if window.network else SiteProgramme)(
                replace(window, components=parts), exact=False
            )
            if peaks:
                _charge_peaks(site, peaks, futures.high_kw)
            moved = self.include(site, weight * len(windows))
            decided = {name: moved(value[:shared]) for name, value in site.setpoints.items() if value.columns.size}
            if isinstance(site, NetworkProgramme):
                decided |= {f"{name} kvar": moved(each.kvar[:shared]) for name, each in site.inverters.items()}
                tolerances = ON_A_FORECAST._replace(steps=shared)
                self._networks.append(DistFlow(site, tolerances, self, moved, weight * len(windows)))
            if at == 0:
                self._first, first = site, decided
                continue
            for name, value in decided.items():
                self.require(value - first[name], 0.0, 0.0)

    def plan(self, highs: highspy.Highs, seconds: float) -> Plan:
        """The plan for the first window, whose variables come first."""
        if self._networks:
            return self._networks[0].plan(solve_in_rounds(self, self._networks, highs, seconds))
        return self._first.plan(self.solve_relaxed(highs, seconds))


def _charge_peaks(site: SiteProgramme, peaks: LaterCharges, high_kw: Array) -> None:
    """For each charge, pay for the peak of each billing period k, its rise after the plan, and too thin a margin.

    peak[k] >= import[t] for each step t of k in the charge's windows,  and peak[0] >= the peak so far
    rise >= constant + (by_peak - 1) * peak[last] + by_energy * energy[last],  for each plane
    exposed >= mean(high[t+1 : t+1+h]) - energy[t] / (COVER * h) - peak[k],  for each stretch of h hours
    cost += price * (sum(peak) + rise + RISK * exposed)

    `energy` is what the stores can deliver. The next period's planes count as those of the last do, from no peak.
    """
    window, energy = site.window, None
    for charge in peaks.grid.peaks(window.state[peaks.name], window.context):
        if charge.name not in peaks.planes:
            continue
        starts = np.diff(charge.period[:, 0], prepend=np.nan) != 0
        index, price, in_force = np.cumsum(starts) - 1, charge.price[starts], charge.in_force[:, 0]
        peak = site.variables(charge.billed_kw[starts], np.inf, steps=len(price))
        energy = energy or _deliverable_kwh(site)
        site.require((site.setpoints[peaks.name] - peak[index]) * in_force[:, None], high=0.0)
        site.pay(peak * price)
        exposed = site.variables(0.0, np.inf, steps=1)
        for hours, kw in zip(STRETCH_HOURS, stretches(high_kw * charge.in_force, site.hours), strict=True):
            site.require(exposed + peak[index] + energy * (1 / (COVER * hours)) - kw, low=0.0)
        site.pay(exposed * (RISK * price.max()))
        for planes, so_far in zip(peaks.planes[charge.name], (peak[-1:], Linear.of(0.0)), strict=True):
            if planes:
                rise = site.variables(0.0, np.inf, steps=1)
                later = so_far * (planes.by_peak - 1) + energy[-1:] * planes.by_energy + planes.constant
                site.require(rise - later, low=0.0)
                site.pay(rise * price[-1:])


def _deliverable_kwh(site: SiteProgramme) -> Linear:
    """The energy that all stores can deliver after each step."""
    window, stores = site.window, stores_of(site.window.components)
    start, gain = 0.0, Linear.of(window.zeros)
    for name, charge, discharge in site.stores:
        if name in stores:
            start += deliverable_kwh(window.components[name], window.state[name]).item()
            gain = gain + (charge * stores[name].round_trip - discharge).total() * site.hours
    energy = site.variables(-np.inf, np.inf)
    site.require(energy - energy.before(np.full((1, 1), start)) - gain, 0.0, 0.0)
    return energy
