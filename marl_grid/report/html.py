"""The report on a study: one HTML page."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from marl_grid.control.base import members
from marl_grid.control.policy import Policy
from marl_grid.evaluation.resilience.bounds import line
from marl_grid.evaluation.resilience.scores import main_metric, supply_metric
from marl_grid.evaluation.study import Run, Study, no_effects
from marl_grid.report import damage, figures
from marl_grid.report.causes import cause_of
from marl_grid.report.cautions import cautions
from marl_grid.report.page import render
from marl_grid.report.records import ABSOLUTE, GUARD_METRICS, headline_metrics, per_episode, stress_metrics
from marl_grid.report.standing import deserves_green, rival_of, subjects, tone
from marl_grid.report.verdict import verdict

FORESIGHT = {
    "none": "",
    "present": "sees the present step",
    "forecast": "knows future inputs",
    "full": "knows the future",
}


def report(study: Study) -> str:
    """The page."""
    scenario, stamps = study.scenario, study.scenario.timeline(study.split).stamps
    compared = [name for name in dict.fromkeys((supply_metric(scenario), main_metric(scenario))) if _moves(study, name)]
    harm, findings, subject, calm = damage.damage(study), verdict(study), subjects(study)[0], study.runs[0].episodes
    return render(
        "report.html.j2",
        study=study,
        scenario=scenario,
        episodes=len(calm),
        days=(stamps[calm.start.min()], stamps[(calm.start + calm.length).max() - 1]),
        per_episode=per_episode(study),
        cautions=cautions(study),
        damage=harm,
        damage_tone=tone(study, harm, study.controllers),
        meaning=damage.meaning(study),
        findings=findings,
        verdict_tone=tone(study, findings, subjects(study)),
        deserving=deserves_green(study, subject),
        notes=[*no_effects(study), *study.method()],
        rows={(run.controller, run.stressor): run.means for run in study.runs},
        tags={name: FORESIGHT[study.foresight(name)] for name in study.controllers},
        headline=headline_metrics(study),
        scores=[*(name for name in ABSOLUTE if name not in scenario.metrics), *stress_metrics(study)],
        compared=compared,
        subject=subject,
        rival=rival_of(study, subject) if study.mode != "search" else None,
        line=line,
        views=_views(study),
        causes=[(run, cause) for run in study.runs if (cause := cause_of(study, run))],
        guarded=_guarded(study),
        guard_metrics=GUARD_METRICS,
        maps=_maps(study),
        rewards=_rewards(study),
        learning=_learning(study),
    )


def _moves(study: Study, metric: str) -> bool:
    return metric == main_metric(study.scenario) or any(run.means[metric] > 1e-9 for run in study.runs)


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
    return _chooser(drawn)


def _chooser(drawn: list[dict[str, Any]]) -> dict[str, Any]:
    """Figures, and the labels of the buttons that choose among them."""
    labels = {key: list(dict.fromkeys(view[key] for view in drawn)) for key in ("controller", "case")}
    return labels | {"figures": drawn}


def _guarded(study: Study) -> list[Run]:
    return [run for run in study.runs if GUARD_METRICS[0] in run.means]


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
        figure = figures.heat_map(sweep, title, np.concatenate(alike))
        drawn.append({"controller": name, "case": case, "figure": figure})
    return _chooser(drawn)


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
        if isinstance(c, Policy) and c.progress
    }
    return figures.learning(curves) if curves else None
