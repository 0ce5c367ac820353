"""From the episodes of a split to the figures of a year.

Each total is scaled by the hours of a year over the hours of the episodes. A monthly demand charge is billed in full
for any month that an episode touches, so it is scaled by 12 over the number of those bills. A monthly fixed charge
is scaled to 12 months, however long the simulated ones are.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from marl_grid.components.grid import Grid
from marl_grid.components.tariffs.billing import COSTS
from marl_grid.core.base import Array
from marl_grid.evaluation.resilience.tally import TAIL_PREFIX
from marl_grid.evaluation.trace import Trace
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario

HOURS = 8760
BILL = ("trading_cost", "peak_cost", "ramp_cost", "co2_cost", "overload_cost", *COSTS)
"""The costs of grid connections."""


@dataclass(frozen=True)
class Coverage:
    """How much of a year some episodes hold."""

    hours: float
    """The duration of all the episodes together."""
    episodes: int
    bills: int
    """The calendar months that each episode touches, added up."""
    month_shares: float
    """The shares of those months that the episodes hold, added up."""
    days: int
    """The number of different dates."""
    months: tuple[int, ...]
    """The months of the year that occur, from 1."""

    @classmethod
    def of(cls, scenario: Scenario, split: str, episodes: Episodes) -> Coverage:
        """The coverage of some episodes of a split."""
        line, hours = scenario.timeline(split), scenario.for_split(split).hours
        stamps = line.stamps.to_numpy()
        month, ends = stamps.astype("M8[M]").astype(int), episodes.start + episodes.length
        starting, ending = (np.bincount(rows, minlength=len(stamps)) for rows in (episodes.start, ends))
        used = np.cumsum(starting - ending) > 0
        elapsed = np.append(0.0, np.cumsum(hours / 24 / line.stamps.days_in_month.to_numpy()))
        return cls(
            hours=float(episodes.length.sum() * hours),
            episodes=len(episodes),
            bills=int((month[ends - 1] - month[episodes.start] + 1).sum()),
            month_shares=float((elapsed[ends] - elapsed[episodes.start]).sum()),
            days=len(np.unique(stamps[used].astype("M8[D]"))),
            months=tuple(np.unique(month[used] % 12 + 1).tolist()),
        )

    @property
    def days_a_bill(self) -> float:
        """The mean number of simulated days that one monthly bill covers."""
        return self.hours / 24 / self.bills

    @property
    def has_short_bills(self) -> bool:
        """Whether the bills cover too few days to stand for a month's demand charge."""
        return self.days_a_bill < 20


@dataclass(frozen=True)
class Year:
    """What a site costs to run for a year, in the scenario's currency."""

    cost: float
    parts: Mapping[str, float]
    """The parts of the cost, by the names of their metrics."""
    bill: float
    """The parts that a utility bills. NaN without a grid."""
    unserved_kwh: float


def monthly_charges(scenario: Scenario) -> list[str]:
    """The costs of a scenario that are charged on each month's highest import."""
    grids = [part for part in scenario.components.values() if isinstance(part, Grid)]
    monthly = {grid.peak_period for grid in grids if grid.peak_price} == {"month"}
    return ["peak_cost"] * monthly + ["demand_cost"] * any(grid.tariff and grid.tariff.demand for grid in grids)


def year_of(scenario: Scenario, coverage: Coverage, means: Mapping[str, float]) -> Year:
    """The year that the metrics' means per episode stand for."""
    grids = [part for part in scenario.components.values() if isinstance(part, Grid)]
    by_hours = coverage.episodes * HOURS / coverage.hours
    factors = dict.fromkeys(monthly_charges(scenario), coverage.episodes * 12 / coverage.bills)
    if {grid.tariff.fixed_per for grid in grids if grid.tariff and grid.tariff.fixed} == {"month"}:
        factors["fixed_cost"] = coverage.episodes * 12 / coverage.month_shares
    names = [name for name in means if name.endswith("_cost") and name not in scenario.metrics]
    parts = {
        name: means[name] * factors.get(name, by_hours)
        for name in names
        if not name.startswith((TAIL_PREFIX, "reward_", "planned_"))
    }
    return Year(
        cost=means["cost"] * by_hours + sum(means[name] * (factor - by_hours) for name, factor in factors.items()),
        parts=parts,
        bill=sum(parts.get(name, 0.0) for name in BILL) if grids else math.nan,
        unserved_kwh=means["unserved_kwh"] * by_hours,
    )


def gifted_kwh(trace: Trace) -> Array:
    """The stored energy that some episodes began with and did not put back, and their demand."""
    stored_kw = sum(np.sum(trace.signals[name].get("storing_kw", 0.0)) for name in trace.scenario.components)
    return np.array([-stored_kw, trace.signals["bus"]["demand_kw"].sum()]) * trace.scenario.hours
