"""The report on a study: one HTML page."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.control.base import members
from marl_grid.control.policy import Policy
from marl_grid.evaluation.elements import RELIABILITY
from marl_grid.evaluation.resilience.bounds import line
from marl_grid.evaluation.resilience.scores import BEYOND, VIOLATED, main_metric, supply_metric, worst_steps
from marl_grid.evaluation.seeds.study import seed_of
from marl_grid.evaluation.seeds.survival import SeedSurvival
from marl_grid.evaluation.seeds.tables import tables_of
from marl_grid.evaluation.study import Run, Study, no_effects
from marl_grid.evaluation.survival import Survival
from marl_grid.evaluation.survival.result import PROBABILITY
from marl_grid.report import bills, buses, contingencies, damage, figures, seeds, site, survival, tariffs
from marl_grid.report.causes import cause_of
from marl_grid.report.cautions import cautions
from marl_grid.report.labels import in_plain_words, metric_label
from marl_grid.report.network import Drawing
from marl_grid.report.opening import Advice
from marl_grid.report.page import render
from marl_grid.report.recommendation import recommendation
from marl_grid.report.records import (
    ABSOLUTE,
    GUARD_METRICS,
    headline_metrics,
    per_episode,
    seed_metrics,
    shown_seeds,
    stress_metrics,
)
from marl_grid.report.standing import (
    FORESIGHT,
    Finding,
    deserves_green,
    has_seeds,
    recommended,
    rival_of,
    subjects,
    tone,
)
from marl_grid.report.tables import Column, Table, text_column
from marl_grid.report.verdict import verdict

_FEW_METRICS, _METRICS_A_TABLE = 3, 7


def report(study: Study, outages: Survival | None = None) -> str:
    """The page. `outages` is a survival study of the same controllers."""
    scenario, stamps = study.scenario, study.scenario.timeline(study.split).stamps
    own, advice = scenario.for_split(study.split), Advice(study, outages)
    harm, findings, subject, calm = damage.damage(study), verdict(study), subjects(study)[0], study.runs[0].episodes
    if (best := recommended(study)) and (advised := recommendation(study)).chosen == best:
        findings.insert(0, Finding(advised.text))  # The page's opening names any other choice.
    coverage, tags = (
        advice.coverage(advice.chosen),
        {name: FORESIGHT[study.foresight(name)] for name in study.controllers},
    )
    other = advice.bills(advice.reference) if advice.reference else None
    shown, tabled = _shown_episode(study), [run for run in study.runs if not (study.contingencies and run.stressor)]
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
        tariffs=tariffs.section(scenario, study.split),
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
        plainly=lambda text: in_plain_words(study, text),
        label=lambda metric: metric_label(metric, own),
        headline=_table(study, [study.run(name) for name in study.controllers], headline_metrics(study), tags),
        scores=_scores(study, tags),
        own_tables=_own_tables(study, tags),
        compared=_compared(study),
        subject=subject,
        rival=rival_of(study, subject) if study.mode != "search" else None,
        line=line,
        views=_views(study, *shown),
        network=_network(study, shown[0], tabled, tags),
        contingencies=contingencies.section(study),
        causes=[(run, cause) for run in study.runs if (cause := cause_of(study, run))],
        guarded=_table(study, [run for run in tabled if GUARD_METRICS[0] in run.means], GUARD_METRICS, tags),
        maps=_maps(study),
        rewards=_rewards(study),
        learning=_learning(study),
        seeds=seeds.section(shown_seeds(study), [metric_label(name, own) for name in seed_metrics(study)]),
        outage_seeds=_outage_seeds(outages),
        seed_of=seed_of,
    )


def _outage_seeds(outages: Survival | None) -> dict[str, Any] | None:
    if not isinstance(outages, SeedSurvival):
        return None
    return seeds.section(outages.seeds, [survival.label(outages, PROBABILITY)])


def _compared(study: Study) -> list[str]:
    """The metrics with a table under stress: supply, violations and cost unless always zero, and the user's few."""
    own = study.scenario.for_split(study.split)
    names = dict.fromkeys((supply_metric(own), *["violation_hours"] * bool(own.network), main_metric(own)))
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


def _shown_episode(study: Study) -> tuple[Run, int, bool]:
    """The worst episode of the controller under test, or its median one, and whether it is the worst.

    Without stressors, only a network that loses load or breaks a limit shows its worst.
    """
    if study.stressors:
        return *damage.worst(study, subjects(study)[0]), True
    run = study.run(subjects(study)[0])
    if study.layout and (run.metrics[BEYOND].any() or run.metrics[VIOLATED].any()):
        return run, study.criterion.worst_unstressed(run.metrics), True
    return run, int(np.argsort(run.metrics[main_metric(study.scenario)])[len(run.episodes) // 2]), False


def _views(study: Study, run: Run, episode: int, worst: bool) -> dict[str, Any]:
    """That episode for each controller, and its unstressed twin."""
    subject = run.controller
    cases, names = list(dict.fromkeys([run.stressor, None])), list(dict.fromkeys([subject, *study.controllers]))
    traces = {(name, case): study.episode(name, case, run, episode) for name in names for case in cases}
    own = traces[subject, run.stressor]
    around = run.metrics["_worst_step"][episode] if run.stressor else worst_steps(own)[0] * worst
    steps = figures.shown_steps(own, int(around))
    drawn = [
        {"controller": name, "case": case or "no stressor", "figure": figures.episode(trace, steps, study.layout)}
        for (name, case), trace in traces.items()
    ]
    return _chooser(drawn) | {
        "worst": worst,
        "seeds": [f"{name}{seed}" for name in names if (seed := seed_of(study.run(name, run.stressor)))],
    }


def _network(study: Study, shown: Run, tabled: Sequence[Run], tags: Mapping[str, str]) -> dict[str, Any] | None:
    """The drawings under the stressor of the `shown` run and under none, the metrics, and the interrupted buses."""
    if not study.layout:
        return None
    drawing, names = Drawing(study), dict.fromkeys([shown.controller, *study.controllers])
    runs = [study.run(name, case) for name in names for case in dict.fromkeys([shown.stressor, None])]
    drawn = [
        {"controller": run.controller, "case": run.stressor or "no stressor", "figure": drawing.figure(run)}
        for run in runs
    ]
    hit = [(run, buses.interrupted(buses.of_run(study, run))) for run in tabled]
    return {
        "views": _chooser(drawn),
        "metrics": _table(study, tabled, buses.network_metrics(study), tags),
        "buses": [(run, buses.shown(study, table, list(RELIABILITY))) for run, table in hit if len(table)],
        "definitions": buses.DEFINITIONS,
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
