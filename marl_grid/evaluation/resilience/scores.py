"""Reliability and resilience scores of each episode. `docs/reference/metrics.md` defines them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from marl_grid.components.base import TINY_KW
from marl_grid.core.base import Array
from marl_grid.evaluation.metrics import ratio
from marl_grid.evaluation.trace import Trace
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.stressors import Stressor

GRACE_HOURS = 4
BEYOND, SURVIVED = "_beyond_tolerance_kwh", "_critical_survived"
"""The copies of two absolute scores that verdicts read. A user's metric may replace a score, but never these."""
LIMITS = COLLAPSES, VIOLATED, VIOLATION_AREA = "_collapses", "_violation_hours", "_violation_area"
"""The scores of a network's limits that verdicts read, the most important first."""
LIMIT_RISES = {"violation_rise_hours": VIOLATED, "violation_area_rise": VIOLATION_AREA}
"""The scores that say how much a stressor adds to two of the `LIMITS`."""
SHARES = frozenset(
    {"loss_of_load_probability", "blackout_probability", "critical_served", "in_tolerance", "completed"}
    | {"broken", "recovered", "affected", "critical_survived"}
)
"""The metrics and scores that lie between 0 and 1."""
ABSOLUTE = frozenset(
    {"loss_of_load_probability", "loss_of_load_hours", "longest_loss_hours", "blackout_probability"}
    | {"critical_served", "critical_survived", "beyond_tolerance_kwh"}
)
"""The scores that an unstressed episode has too."""
PAIRED = frozenset(
    {"dip_depth_kw", "dip_area_kwh", "recovery_hours", "recovered", "broken", "islanded_hours", "survival_hours"}
    | {"inverse_reliability_kw", "inverse_resilience", "balance_rise_kw", "affected"}
)
"""The scores that compare a stressed episode with its unstressed twin. The main metric's rise is one more."""
HIGHER_IS_BETTER = frozenset(
    {"critical_served", "critical_survived", "recovered", "survival_hours", "in_tolerance", "completed"}
)
EXTREMES = frozenset({"longest_loss_hours", "dip_depth_kw", "recovery_hours"})
"""The scores that are a maximum over an episode's steps."""
_ROUNDING = 1e-5
"""Less than this share of the demand is the noise of a float32 network or a solver."""


def main_metric(scenario: Scenario) -> str:
    """The name of the metric that the optimum minimises."""
    return "objective" if scenario.objective else "cost"


def supply_metric(scenario: Scenario) -> str:
    """The metric that says how well the site was supplied."""
    return "balance_mae_kw" if scenario.floats else "unserved_kwh"


def breaking_kwh(scenario: Scenario) -> float:
    """The largest area of a dip that does not count as `broken`. Load following cannot avoid a small dip."""
    return GRACE_HOURS * scenario.bus.tolerance_kw


def shortfall_kw(trace: Trace) -> Array:
    """The curve whose dips are measured, (steps, episodes)."""
    bus = trace.signals["bus"]
    return np.abs(bus["imbalance_kw"]) if trace.scenario.floats else bus["unserved_kw"]


def reliability(trace: Trace) -> dict[str, Array]:
    """Loss of load, which is unserved power beyond the bus's tolerance, and the shortfall beyond it."""
    bus, hours = trace.signals["bus"], trace.scenario.hours
    lost = _lost(trace, bus["unserved_kw"])
    critical = bus["critical_kw"].sum(axis=0)
    critical_lost = np.minimum(bus["critical_unserved_kw"], bus["critical_kw"])
    absolute = {BEYOND: beyond_kw(trace).sum(axis=0) * hours, SURVIVED: 1.0 - _lost(trace, critical_lost).any(axis=0)}
    return {
        "loss_of_load_probability": lost.sum(axis=0) / trace.valid.sum(axis=0),
        "loss_of_load_hours": lost.sum(axis=0) * hours,
        "longest_loss_hours": _longest(lost)[0] * hours,
        "blackout_probability": lost.any(axis=0).astype(float),
        "critical_served": 1 - ratio(critical_lost.sum(axis=0), critical),
        **{name.removeprefix("_"): values for name, values in absolute.items()},
        **absolute,
        **(_limits(trace) if trace.scenario.network else {}),
    }


def _limits(trace: Trace) -> dict[str, Array]:
    network, hours = trace.signals["network"], trace.scenario.hours
    return {
        COLLAPSES: network["collapsed"].sum(axis=0),
        VIOLATED: np.maximum(network["voltage_violated"], network["overloaded"]).sum(axis=0) * hours,
        VIOLATION_AREA: violation(trace).sum(axis=0) * hours,
    }


def violation(trace: Trace) -> Array:
    """How far a network's voltages and loadings are beyond their limits, added up, (steps, episodes)."""
    network = trace.signals["network"]
    return network["voltage_excess_pu"] * network["voltage_violated"] + network["overload"] * network["overloaded"]


def dip(trace: Trace, calm_kw: Array) -> dict[str, Array]:
    """How far, and how long, the shortfall exceeds both the tolerance and that of the unstressed twin."""
    scenario = trace.scenario
    excess = shortfall_kw(trace) - np.maximum(calm_kw[: len(trace.valid)], scenario.bus.tolerance_kw)
    inside = trace.valid & (excess > _noise_kw(trace))
    excess, (steps, first) = excess * inside, _longest(inside)
    found = {
        "dip_depth_kw": np.maximum(excess.max(axis=0), 0.0),
        "dip_area_kwh": np.maximum(excess.sum(axis=0), 0.0) * scenario.hours,
        "recovery_hours": steps * scenario.hours,
        "recovered": 1.0 - inside[trace.episodes.length - 1, np.arange(len(steps))],
        "_worst_step": np.where(steps > 0, first, worst_steps(trace)).astype(float),
    }
    return found | {"broken": (found["dip_area_kwh"] > breaking_kwh(scenario)).astype(float)}


def worst_steps(trace: Trace) -> Array:
    """Each episode's step with the largest shortfall, or else the largest violation, or else the first stress."""
    found = trace.stressed.argmax(axis=0)
    for harm in [violation(trace), beyond_kw(trace)] if trace.scenario.network else [beyond_kw(trace)]:
        found = np.where(harm.any(axis=0), harm.argmax(axis=0), found)
    return found


def survival(trace: Trace, stressors: Sequence[Stressor]) -> dict[str, Array]:
    """The islanded hours that pass before critical load is first lost. A site with no grid counts stressed hours."""
    scenario, t = trace.scenario, np.arange(len(trace.valid))[:, None]
    off_grid = not any(part.bus_role == "grid" for part in scenario.components.values())
    islanded = np.zeros_like(trace.valid)
    by_the_clock = np.round((trace.time - trace.time[0]) / np.timedelta64(1, "h") / scenario.hours).astype(int)
    for at, stressor in enumerate(stressors):
        if off_grid or stressor.islands(scenario):
            placed = trace.stress["start"][:, at], trace.stress["steps"][:, at]
            islanded |= trace.valid & stressor.window(by_the_clock if stressor.daily else t, *placed, scenario.hours)[0]
    fallen = np.logical_or.accumulate(islanded & _lost(trace, trace.signals["bus"]["critical_unserved_kw"]))
    hours = np.where(islanded.any(axis=0), scenario.hours, np.nan)
    return {"islanded_hours": islanded.sum(axis=0) * hours, "survival_hours": (islanded & ~fallen).sum(axis=0) * hours}


def rises(scenario: Scenario, stressed: Mapping[str, Array], calm: Mapping[str, Array]) -> dict[str, Array]:
    """Equations (7) and (8) of Deshpande et al., with the difference beside the ratio, and the main metric's rise.

    A network adds the `LIMIT_RISES`, which are 0 where they are within the solvers' tolerances.
    """
    rise, main = stressed["balance_mae_kw"] - calm["balance_mae_kw"], main_metric(scenario)
    return {
        "inverse_reliability_kw": calm["balance_mae_kw"],
        "inverse_resilience": ratio(rise, calm["balance_mae_kw"]),
        "balance_rise_kw": rise,
        f"{main}_rise": stressed[main] - calm[main],
        **{
            name: (stressed[key] - calm[key]) * ~np.isclose(stressed[key], calm[key], _ROUNDING, 1e-6) + 0.0
            for name, key in LIMIT_RISES.items()
            if scenario.network
        },
    }


def _noise_kw(trace: Trace) -> Array:
    return TINY_KW + _ROUNDING * np.abs(trace.signals["bus"]["demand_kw"])


def _lost(trace: Trace, power_kw: Array) -> Array:
    return trace.valid & (power_kw > trace.scenario.bus.tolerance_kw + _noise_kw(trace))


def beyond_kw(trace: Trace) -> Array:
    """The part of the shortfall that is beyond the bus's tolerance, (steps, episodes)."""
    shortfall = shortfall_kw(trace)
    return np.where(_lost(trace, shortfall), shortfall - trace.scenario.bus.tolerance_kw, 0.0)


def _longest(flags: Array) -> tuple[Array, Array]:
    """The length and the first step of the longest unbroken stretch in each column."""
    count = np.cumsum(flags, axis=0)
    length = count - np.maximum.accumulate(np.where(flags, 0, count))
    return length.max(axis=0), length.argmax(axis=0) - length.max(axis=0) + 1
