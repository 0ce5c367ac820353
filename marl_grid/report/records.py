"""A study as JSON objects and as tables of text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from marl_grid.core.columns import TextColumn, aligned
from marl_grid.core.records import strict
from marl_grid.core.text import counted
from marl_grid.evaluation.bills import has_tariff
from marl_grid.evaluation.resilience.bounds import line
from marl_grid.evaluation.resilience.scores import supply_metric
from marl_grid.evaluation.resilience.tally import TAIL_PREFIX, Estimate
from marl_grid.evaluation.seeds.study import SeedRun
from marl_grid.evaluation.seeds.tables import SeedTables, compared_metrics, tables_of
from marl_grid.evaluation.study import Run, Study
from marl_grid.report import buses, seeds
from marl_grid.report.causes import cause_of
from marl_grid.report.cautions import network_slips
from marl_grid.report.page import number

ABSOLUTE = ("beyond_tolerance_kwh", "critical_survived")
GUARD_METRICS = ("guard_rejected_hours", "guard_fallback_hours", "guard_corrected_kwh")
_MOST_BUS_ROWS = 100_000
"""If the runs times the buses are more, a stressed run lists only the buses that are interrupted."""


def flat(study: Study, run: Run) -> dict[str, Any]:
    """A run's labels, and each metric's mean per episode."""
    labels: dict[str, Any] = {"controller": run.controller, "stressor": run.stressor}
    labels |= {"foresight": study.foresight(run.controller), "episodes": len(run.episodes)}
    return labels | {name: None if math.isnan(value) else value for name, value in run.means.items()}


def record(study: Study, run: Run) -> dict[str, Any]:
    """`flat`, with the episodes' length, intervals, comparisons, the worst episode and what a sweep or search found."""
    found = flat(study, run)
    hours = run.episodes.length * study.scenario.hours
    found.setdefault(
        "episode_hours", {"mean": float(hours.mean()), "min": float(hours.min()), "max": float(hours.max())}
    )
    if run.stressor:
        found["line"] = line(study.stressors[run.stressor])
    names = [*headline_metrics(study), *stress_metrics(study), *buses.network_metrics(study), "blackout_probability"]
    names += [need.metric for need in study.requirements]
    found["intervals"] = {name: _interval(run.tally.estimate(name)) for name in names if name in run.means}
    if len(study.controllers) > 1 and not run.case:
        found["versus"] = {
            other: {
                name: {"difference": gap.value, "interval": _interval(gap), "differs": gap.differs}
                for name in compared_metrics(study)
                for gap in [study.difference(run.controller, other, name, run.stressor)]
            }
            for other in study.controllers
        }
    found.setdefault("worst_episode", cause.record() if (cause := cause_of(study, run)) else None)
    if run.bills is not None and has_tariff(study):
        found.setdefault("bills", run.bills.to_dict("records"))
    if study.layout:
        table = buses.of_run(study, run)
        many = run.stressor and len(study.runs) * len(table) > _MOST_BUS_ROWS
        found.setdefault("by_bus", buses.record(buses.interrupted(table) if many else table))
        found.setdefault("reliability_basis", f"Means {per_episode(study, [run])}. {buses.DEFINITIONS}")
    if not run.stressor and (slips := list(network_slips(study, [run]))):
        found.setdefault("warnings", slips)
    if run.sweep:
        found["sweep"] = run.sweep.record()
    if run.case:
        found["search"] = _search(study, run)
    if tables := tables_of(study):
        seeds.add_chances(found.get("versus", {}), tables, run.controller, run.stressor)
        if isinstance(run, SeedRun) and (own := seeds.record(tables, run.controller, run.stressor)):
            own["shown"] = run.shown
            own |= {"sweeps": [each.sweep.record() for each in run.seeds.values() if each.sweep]} if run.sweep else {}
            own |= {"searches": [_search(study, each) for each in run.seeds.values()]} if run.case else {}
            found.setdefault("seeds", own)
    if study.requirements:
        found["unmet"] = [str(need) for failed, need, _ in study.unmet() if failed is run]
    return strict(found)


def _search(study: Study, run: Run) -> dict[str, Any]:
    assert run.case is not None
    return {"start": study.starts(run.episodes)[0].isoformat()} | run.case.record()


def _interval(estimate: Estimate) -> list[float] | None:
    return None if math.isnan(estimate.low) else [estimate.low, estimate.high]


def per_episode(study: Study, runs: Sequence[Run] = ()) -> str:
    """What each mean is per: the episodes' length, or the range of their lengths."""
    steps = [int(end([end(run.episodes.length) for run in runs or study.runs])) for end in (np.min, np.max)]
    return f"per episode of {' to '.join(dict.fromkeys(_length(count * study.scenario.hours) for count in steps))}"


def _length(hours: float) -> str:
    amount, unit = (hours / 24, "day") if hours >= 48 else (hours, "hour")
    return f"{amount:.4g} {unit}{'s' * (amount != 1)}"


def headline_metrics(study: Study) -> list[str]:
    """The few metrics that say most about this scenario."""
    scenario, known = study.scenario, study.runs[0].means
    if scenario.objective:
        tracking = [name for name in known if name.endswith("_tracking_mae_kw")]
        names = ["objective", "balance_mae_kw", "in_tolerance", *tracking][:5]
    else:
        costs = [
            name for name in known if name.endswith("_cost") and not name.startswith((TAIL_PREFIX, "reward", "planned"))
        ]
        costs = [name for name in costs if any(run.means.get(name) for run in study.runs)]
        names = ["cost", *(costs if len(costs) > 1 else []), "unserved_kwh", "overload_kwh", "car_energy_share"]
        names += ["discomfort_kelvin_hours"]
        names += list(scenario.metrics)[:2]
    names = [study.ranking_metric, *names, *ABSOLUTE]
    return [name for name in dict.fromkeys(names) if name in known] + ["completed"] * bool(scenario.endings)


def seed_metrics(study: Study) -> list[str]:
    """The metrics whose figures over seeds are shown: the main one, and that of supply unless it is always zero."""
    supply = supply_metric(study.scenario)
    return [study.ranking_metric, *[supply] * any(abs(run.means[supply]) > 1e-9 for run in study.runs)]


def shown_seeds(study: Study) -> SeedTables | None:
    """The figures over seeds that are printed. Those under contingencies are too many."""
    if (tables := tables_of(study)) and study.contingencies:
        iqm, chances = (table[table["stressor"].isna()] for table in (tables.iqm, tables.chances))
        return replace(tables, iqm=iqm, chances=chances)
    return tables


def stress_metrics(study: Study) -> list[str]:
    """The scores that say most about its resilience."""
    if not study.stressors:
        return []
    names = ["broken", "dip_depth_kw", "dip_area_kwh", "recovery_hours", *["violation_rise_hours"] * bool(study.layout)]
    if study.scenario.floats:
        return [*names, "inverse_resilience", "balance_rise_kw", f"{TAIL_PREFIX}balance_mae_kw"]
    islanded = any(run.means.get("islanded_hours", 0) > 0 for run in study.runs)
    names += ["blackout_probability", "critical_served", *["survival_hours"] * islanded]
    return [*names, f"{TAIL_PREFIX}unserved_kwh"]


def heading(study: Study) -> str:
    """What was run, and what the figures are."""
    episodes = counted(len(study.runs[0].episodes), "episode")
    return f"{study.scenario.name}, {study.split} split: means {per_episode(study)}, on {episodes}"


def text_table(study: Study, runs: Sequence[Run], labels: Sequence[str], metrics: Sequence[str]) -> str:
    """Runs as aligned columns."""
    rows = [flat(study, run) for run in runs]
    columns = [TextColumn(key, [row[key] or "none" for row in rows], is_text=True) for key in labels]
    columns += [TextColumn(name, [number(row.get(name)) for row in rows]) for name in metrics]
    return aligned(columns, keys=1 + ("stressor" in labels))
