"""The report on a study: one HTML page."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.control.base import members
from marl_grid.control.policy import Policy
from marl_grid.evaluation.resilience.bounds import line
from marl_grid.evaluation.resilience.scores import main_metric, supply_metric
from marl_grid.evaluation.seeds.study import seed_of
from marl_grid.evaluation.seeds.survival import SeedSurvival
from marl_grid.evaluation.seeds.tables import tables_of
from marl_grid.evaluation.study import Run, Study, no_effects
from marl_grid.evaluation.survival import Survival
from marl_grid.evaluation.survival.result import PROBABILITY
from marl_grid.report import bills, damage, figures, seeds, site, survival
from marl_grid.report.causes import cause_of
from marl_grid.report.cautions import cautions
from marl_grid.report.labels import lower, metric_label
from marl_grid.report.opening import Advice
from marl_grid.report.page import render
from marl_grid.report.records import (
    ABSOLUTE,
    GUARD_METRICS,
    headline_metrics,
    per_episode,
    seed_metrics,
    stress_metrics,
)
from marl_grid.report.standing import deserves_green, has_seeds, rival_of, subjects, tone
from marl_grid.report.tables import Column, Table, text_column
from marl_grid.report.verdict import verdict

FORESIGHT = {
    "none": "",
    "present": "sees the present step",
    "forecast": "knows future inputs",
    "full": "knows the future",
}
_FEW_METRICS, _METRICS_A_TABLE = 3, 7


def report(study: Study, outages: Survival | None = None) -> str:
    """The page. `outages` is a survival study of the same controllers."""
    scenario, stamps = study.scenario, study.scenario.timeline(study.split).stamps
    own, advice = scenario.for_split(study.split), Advice(study, outages)
    harm, findings, subject, calm = damage.damage(study), verdict(study), subjects(study)[0], study.runs[0].episodes
    coverage, tags = (
        advice.coverage(advice.chosen),
        {name: FORESIGHT[study.foresight(name)] for name in study.controllers},
    )
    other = advice.bills(advice.reference) if advice.reference else None
    survivors = {name: (outages, name) for name in (advice.chosen, *study.controllers)} if outages else {}
    return render(
        "report.html.j2",
        study=study,
        scenario=scenario,
        episodes=len(calm),
        days=(stamps[calm.start.min()], stamps[(calm.start + calm.length).max() - 1]),
        per_episode=per_episode(study),
        summary=advice.summary(),
        cautions=[*cautions(study), *advice.doubts()],
        equipment=site.equipment(scenario, study.split),
        tariffs=site.tariffs(scenario, study.split),
        assumptions=site.assumptions(scenario, study.split, coverage),
        chosen=advice.chosen,
        bills=bills.section(
            advice.bills(advice.chosen), advice.chosen, other, f"Bill with {advice.reference}", own.currency
        ),
        survival=survival.section(survivors, "Controller"),
        damage=harm,
        damage_tone=tone(study, harm, study.controllers),
        meaning=damage.meaning(study),
        findings=findings,
        verdict_tone=tone(study, findings, subjects(study)),
        deserving=deserves_green(study, subject),
        notes=[*no_effects(study), *study.method()],
        rows={(run.controller, run.stressor): run.means for run in study.runs},
        tags=tags,
        plainly=lambda text: _plainly(study, text),
        label=lambda metric: metric_label(metric, own),
        headline=_table(study, [study.run(name) for name in study.controllers], headline_metrics(study), tags),
        scores=_scores(study, tags),
        own_tables=_own_tables(study, tags),
        compared=_compared(study),
        subject=subject,
        rival=rival_of(study, subject) if study.mode != "search" else None,
        line=line,
        views=_views(study),
        causes=[(run, cause) for run in study.runs if (cause := cause_of(study, run))],
        guarded=_table(study, [run for run in study.runs if GUARD_METRICS[0] in run.means], GUARD_METRICS, tags),
        maps=_maps(study),
        rewards=_rewards(study),
        learning=_learning(study),
        seeds=seeds.section(tables_of(study), [metric_label(name, own) for name in seed_metrics(study)]),
        outage_seeds=_outage_seeds(outages),
        seed_of=seed_of,
    )


def _outage_seeds(outages: Survival | None) -> dict[str, Any] | None:
    if not isinstance(outages, SeedSurvival):
        return None
    return seeds.section(outages.seeds, [survival.label(outages, PROBABILITY)])


def _plainly(study: Study, text: str) -> str:
    """A verdict with words for the names of metrics. A requirement stays as it was typed."""

    def in_words(found: re.Match[str]) -> str:
        if found[0] in (*study.controllers, *study.stressors) or not any(found[0] in run.means for run in study.runs):
            return found[0]
        label = metric_label(found[0], study.scenario.for_split(study.split))
        return lower(label.name) + {"": "", "%": " as a share"}.get(label.unit, f" in {label.unit}")

    return re.sub(r"(?<![\w./:])[a-z0-9]+_\w+\b(?![<>=/])", in_words, text)


def _compared(study: Study) -> list[str]:
    """The metrics that each get a table under stress: supply and cost unless always zero, and a few of the user's."""
    own = study.scenario.for_split(study.split)
    names = dict.fromkeys((supply_metric(own), main_metric(own)))
    names = dict.fromkeys(name for name in names if any(abs(run.means[name]) > 1e-9 for run in study.runs))
    return [*names, *([] if _shares_tables(study) else _own_metrics(study))]


def _own_metrics(study: Study) -> list[str]:
    names = study.scenario.for_split(study.split).metrics
    return [name for name in names if not all(math.isnan(run.means[name]) for run in study.runs)]


def _shares_tables(study: Study) -> bool:
    return study.mode == "search" or len(_own_metrics(study)) > _FEW_METRICS


def _own_tables(study: Study, tags: Mapping[str, str]) -> list[Table]:
    """The user's metrics side by side, where they get no tables of their own."""
    names = _own_metrics(study) if _shares_tables(study) else []
    groups = (names[first : first + _METRICS_A_TABLE] for first in range(0, len(names), _METRICS_A_TABLE))
    return [_table(study, study.runs, group, tags) for group in groups]


def _table(study: Study, runs: Sequence[Run], metrics: Sequence[str], tags: Mapping[str, str]) -> Table:
    """The means of some runs."""
    columns = [text_column("Controller", [run.controller for run in runs])]
    if any(run.stressor for run in runs):
        columns.append(text_column("Stressor", [run.stressor or "none" for run in runs]))
    for label in (metric_label(name, study.scenario.for_split(study.split)) for name in metrics):
        values = [run.means.get(label.key, math.nan) for run in runs]
        columns.append(Column(label, ["" if math.isnan(value) else label.show(value) for value in values]))
    return Table(columns, [tags[run.controller] for run in runs])


def _scores(study: Study, tags: Mapping[str, str]) -> Table | None:
    """The resilience scores, unless no stressed episode has any shortfall."""
    own = study.scenario.for_split(study.split)
    runs = [study.run(name, stressor) for stressor in study.stressors for name in study.controllers]
    metrics = [*(name for name in ABSOLUTE if name not in own.metrics), *stress_metrics(study)]
    return _table(study, runs, metrics, tags) if any(run.means[supply_metric(own)] > 1e-9 for run in runs) else None


def _views(study: Study) -> dict[str, Any]:
    """One episode for each controller: the worst of the one under test and its unstressed twin, or else its median."""
    subject = subjects(study)[0]
    if study.stressors:
        run, episode = damage.worst(study, subject)
        around = int(run.metrics["_worst_step"][episode])
    else:
        run, around = study.run(subject), 0
        episode = int(np.argsort(run.metrics[main_metric(study.scenario)])[len(run.episodes) // 2])
    cases, names = list(dict.fromkeys([run.stressor, None])), list(dict.fromkeys([subject, *study.controllers]))
    traces = {(name, case): study.episode(name, case, run, episode) for name in names for case in cases}
    steps = figures.shown_steps(traces[subject, run.stressor], around)
    drawn = [
        {"controller": name, "case": case or "no stressor", "figure": figures.episode(trace, steps)}
        for (name, case), trace in traces.items()
    ]
    return _chooser(drawn) | {
        "seeds": [f"{name}{seed}" for name in names if (seed := seed_of(study.run(name, run.stressor)))]
    }


def _chooser(drawn: list[dict[str, Any]]) -> dict[str, Any]:
    """Figures, and the labels of the buttons that choose among them."""
    labels = {key: list(dict.fromkeys(view[key] for view in drawn)) for key in ("controller", "case")}
    return labels | {"figures": drawn}


def _maps(study: Study) -> dict[str, Any] | None:
    """The heat maps of a sweep, the worst first. Those of one stressor share their scale."""
    if study.mode != "sweep":
        return None
    first = damage.worst(study, subjects(study)[0])[0]
    sweeps = {(run.controller, run.stressor): run.sweep for run in (first, *study.runs) if run.sweep}
    drawn = []
    for (name, case), sweep in sweeps.items():
        alike = [other.values for key, other in sweeps.items() if key[1] == case and other.metric == sweep.metric]
        title = " and ".join(f"{part.kind} {part.target}" for part in study.stressors[str(case)])
        figure = figures.heat_map(sweep, title, np.concatenate(alike), _scale_title(study, sweep.metric))
        drawn.append({"controller": name, "case": case, "figure": figure})
    return _chooser(drawn)


def _scale_title(study: Study, metric: str) -> str:
    label = metric_label(metric.removeprefix("worst:"), study.scenario.for_split(study.split))
    return str(label._replace(unit="share") if label.unit == "%" else label)


def _rewards(study: Study) -> figures.Figure | None:
    parts = {}
    for name in study.controllers:
        found = study.run(name).means
        parts[name] = {key.removeprefix("reward_"): value for key, value in found.items() if key.startswith("reward_")}
    return figures.rewards(parts) if any(parts.values()) else None


def _learning(study: Study) -> figures.Figure | None:
    curves = {
        name: pd.DataFrame(c.progress)
        for name, whole in study.controllers.items()
        for c in members(whole)
        if isinstance(c, Policy) and c.progress and not has_seeds(study, name)
    }
    if tables := tables_of(study):
        bands = tables.learning.rename(columns={"iqm": "score"}).groupby("controller", sort=False)
        curves |= {str(name): curve for name, curve in bands}
    return figures.learning(curves) if curves else None
