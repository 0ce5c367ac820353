"""What broke, when and how badly, in sentences."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from marl_grid._text import counted
from marl_grid.evaluation.resilience.bounds import line
from marl_grid.evaluation.resilience.scores import breaking_kwh, main_metric, two_sided
from marl_grid.evaluation.study import Run, Study
from marl_grid.report.page import number
from marl_grid.report.verdict import Finding, subjects
from marl_grid.sim.stressors import duration_text


def worst(study: Study, controller: str) -> tuple[Run, int]:
    """A controller's worst stressed episode."""
    runs, names = study.runs_of(controller)[1:], study.criterion.metrics
    episodes = [int(study.criterion.ranking(run.metrics)[0]) for run in runs]
    tops = {name: np.array([run.metrics[name][at] for run, at in zip(runs, episodes, strict=True)]) for name in names}
    at = study.criterion.ranking(tops)[0]
    return runs[at], episodes[at]


def unmet(study: Study) -> list[str]:
    """A sentence for each run that fails a requirement."""
    sentences = []
    for run, need, value in study.unmet():
        where = f"under {run.stressor}" if run.stressor else "unstressed"
        where += " in its worst case" if run.case else " in its worst cell" if run.sweep else ""
        how = ": the metric is undefined" if math.isnan(value) else f" {where}, with {value:.6g}"
        sentences.append(f"{run.controller} fails {need}{how}.")
    return sentences


def damage(study: Study) -> list[Finding]:
    """The requirements, and then each controller's worst, those under test first."""
    failed = unmet(study)
    findings = [Finding(text, "bad") for text in failed[:2]]
    if len(failed) > 2:
        findings[-1] = Finding(f"{failed[1]} {counted(len(failed) - 2, 'more failure')}.", "bad")
    if study.requirements and not failed:
        findings.append(Finding(f"Every run meets {study.criterion}.", "good"))
    if study.stressors:
        first = subjects(study)
        findings += [_in_full(study, name) for name in first]
        if others := [_in_short(study, name) for name in study.controllers if name not in first]:
            findings.append(Finding(" ".join(text for text, _ in others)))
    return findings


def _in_short(study: Study, name: str) -> tuple[str, bool]:
    """What breaks a controller, and whether anything does."""
    runs = study.runs_of(name)[1:]
    label = f"{name} (forewarned)" if study.controllers[name].foresight == "full" else name
    if study.mode in ("sweep", "search"):
        broken = [run for run in runs if (run.sweep and run.sweep.breaking_point) or (run.case and run.case.fails)]
        if not broken:
            nothing = "No cell of the sweep, taken as a mean," if study.mode == "sweep" else "Nothing that was tried"
            return f"{nothing} breaks {label}.", False
        which = f"{len(broken)} of {len(runs)} stressors" if len(runs) > 1 else "the stressor"
        return f"{label} breaks within the bounds of {which}.", True
    total = sum(len(run.episodes) for run in runs)
    broken_count = sum(int(study.criterion.fails(run.metrics).sum()) for run in runs)
    episodes = counted(total, "stressed episode")
    if not broken_count:
        return f"{label} holds in {'all' if total > 1 else 'the'} {episodes}.", False
    share = f" ({broken_count / total:.1%})" * (total > 1)
    return f"{label} breaks in {broken_count:,} of {episodes}{share}.", True


def _in_full(study: Study, name: str) -> Finding:
    (text, broke), (run, episode) = _in_short(study, name), worst(study, name)
    found, main = {key: float(values[episode]) for key, values in run.metrics.items()}, main_metric(study.scenario)
    moment = study.starts(run.episodes[[episode]])[0] + pd.Timedelta(hours=found["_dip_step"] * study.scenario.hours)
    placed = study.placed(run, episode) or "no stressor"
    cause = f"{run.stressor} ({placed})" if run.stressor in study.scenario.stressors else placed
    if found["dip_area_kwh"] > 0:
        state = "beyond the tolerance" if two_sided(study.scenario) else "more unserved"
        how = f"{number(found['dip_area_kwh'])} kWh {state}, up to {number(found['dip_depth_kw'])} kW"
        how += f", and {duration_text(found['recovery_hours'])} to recover"
    else:
        how = f"{main} {number(found[f'{main}_rise'], signed=True)}"
    if study.requirements and not math.isnan(value := found[metric := study.criterion.metrics[0]]):
        how = f"{metric} {number(value)}; {how}"
    text += f" Its worst is {cause}, on {moment:%d %b %Y at %H:%M}: {how}."
    if run.case and run.case.mildest:
        text += f" The mildest that still breaks it there: {line(run.case.mildest)}."
    elif run.case and run.case.fails_unstressed:
        text += " That episode fails with no stressor too."
    elif run.sweep and run.sweep.breaking_point:
        text += f" Its breaking point: {run.sweep.breaking_point}."
    return Finding(text, "bad" if broke else "good")


def found_by(run: Run, study: Study) -> str:
    """What a sweep or a search found in one run."""
    if run.sweep:
        return f"breaking point {run.sweep.breaking_point}" if run.sweep.breaking_point else "no breaking point"
    case, start = run.case, study.starts(run.episodes)[0]
    assert case is not None
    text = f"worst {line(case.worst) or 'no stressor'}, in the episode from {start:%d %b %Y}"
    text += f" ({case.metric} {number(run.means[case.metric])}): "
    if case.mildest:
        return f"{text}mildest that breaks it {line(case.mildest)}"
    return text + ("fails unstressed too" if case.fails_unstressed and case.fails else "holds")


def meaning(study: Study) -> str:
    """What breaking means."""
    if study.requirements:
        return f"To break is to fail {study.criterion}."
    if limit := breaking_kwh(study.scenario):
        return f"To break is to go more than {limit:g} kWh beyond both the tolerance and the unstressed run."
    lost = "balance" if two_sided(study.scenario) else "load"
    return f"To break is to lose {lost} that is kept without the stressor."
