"""The report on a study: one HTML page."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from marl_grid.control.policy import Policy
from marl_grid.evaluation.metrics import means
from marl_grid.evaluation.study import Study
from marl_grid.evaluation.trace import Trace
from marl_grid.report import figures
from marl_grid.report.page import render
from marl_grid.report.verdict import headline_metrics, main_metric, subjects, verdict

FORESIGHT = {
    "none": "",
    "present": "sees the present step",
    "forecast": "knows future inputs",
    "full": "knows the future",
}


def report(study: Study) -> str:
    """The page."""
    scenario = study.scenario
    stamps = scenario.timeline(study.split).stamps
    rows = {(row["controller"], row["stressor"]): row for row in study.records()}
    stressed = "balance_mae_kw" if scenario.objective else "cost"
    harshest = max(study.stressors, key=lambda name: rows[subjects(study)[0], name][stressed], default=None)
    return render(
        "report.html.j2",
        study=study,
        scenario=scenario,
        days=(stamps[study.episodes.start.min()], stamps[(study.episodes.start + study.episodes.length).max() - 1]),
        findings=verdict(study),
        rows=rows,
        tags={name: FORESIGHT[controller.foresight] for name, controller in study.controllers.items()},
        headline=headline_metrics(study),
        stressed_metric=stressed,
        views=_views(study, harshest),
        rewards=_rewards(study),
        learning=_learning(study),
    )


def _views(study: Study, stressor: str | None) -> dict[str, Any]:
    """One episode for each controller, under a stressor and without: the median one of the controller under test."""
    subject = subjects(study)[0]
    scores = study.run(subject, stressor).metrics[main_metric(study)]
    episode = int(np.argsort(scores)[len(scores) // 2])
    cases = list(dict.fromkeys([stressor, None]))
    names = list(dict.fromkeys([subject, *study.controllers]))
    traces = {(name, case): _episode(study, name, case, episode) for name in names for case in cases}
    steps = figures.shown_steps(traces[subject, stressor], int(np.argmax(traces[subject, stressor].stressed[:, 0])))
    drawn = [
        {"controller": name, "case": case or "no stressor", "figure": figures.episode(trace, steps)}
        for (name, case), trace in traces.items()
    ]
    return {"controllers": names, "cases": [case or "no stressor" for case in cases], "figures": drawn}


def _episode(study: Study, controller: str, stressor: str | None, episode: int) -> Trace:
    kept = study.run(controller, stressor).trace
    return study.replay(controller, stressor, episode) if kept is None else kept.select(episode)


def _rewards(study: Study) -> figures.Figure | None:
    parts = {}
    for name in study.controllers:
        found = means(study.run(name).metrics)
        parts[name] = {key.removeprefix("reward_"): value for key, value in found.items() if key.startswith("reward_")}
    return figures.rewards(parts) if any(parts.values()) else None


def _learning(study: Study) -> figures.Figure | None:
    curves = {
        name: pd.DataFrame(c.progress) for name, c in study.controllers.items() if isinstance(c, Policy) and c.progress
    }
    return figures.learning(curves, study.scenario.score) if curves else None
