"""What failed, when and how badly, in sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from marl_grid.core.text import counted
from marl_grid.evaluation.resilience.bounds import line
from marl_grid.evaluation.resilience.scores import BEYOND, COLLAPSES, VIOLATED, breaking_kwh, main_metric
from marl_grid.evaluation.seeds.study import SeedRun, seed_of
from marl_grid.evaluation.study import Run, Study
from marl_grid.report.causes import cause_of
from marl_grid.report.cautions import hidden_failures
from marl_grid.report.page import number
from marl_grid.report.standing import Finding, limits_broken, subjects
from marl_grid.sim.stressors import duration_text

_NOTICEABLE_KWH = 1e-3


def worst(study: Study, controller: str) -> tuple[Run, int]:
    """A controller's worst stressed episode."""
    runs, names = study.runs_of(controller)[1:], study.criterion.metrics
    episodes = [int(study.criterion.by_failure(run.metrics)[0]) for run in runs]
    tops = {name: np.array([run.metrics[name][at] for run, at in zip(runs, episodes, strict=True)]) for name in names}
    at = study.criterion.by_failure(tops)[0]
    return runs[at], episodes[at]


def unmet(study: Study) -> list[str]:
    """A sentence for each run that fails a requirement."""
    sentences = []
    for run, need, value in study.unmet():
        where = f"under {run.stressor}" if run.stressor else "unstressed"
        part = "case" if run.case else "episode" if need.every else "cell" if run.sweep else None
        where += f" in its worst {part}" if part else ""
        how = ": the metric is undefined" if math.isnan(value) else f" {where}, with {value:.6g}"
        seed = seed_of(run, run.worst_seed(need)) if isinstance(run, SeedRun) else ""
        sentences.append(f"{run.controller}{seed} fails {need}{how}.")
    return sentences


def damage(study: Study) -> list[Finding]:
    """The requirements, and then each controller's worst, those under test first."""
    failed = unmet(study)
    findings = [Finding(text, "bad") for text in failed[:2]]
    if len(failed) > 2:
        findings[-1] = Finding(f"{failed[1]} {counted(len(failed) - 2, 'more failure')}.", "bad")
    if study.requirements and not failed:
        hidden = any(hidden_failures(study))
        text = f"Every run meets {study.criterion}{' on average, but not in every episode' * hidden}."
        findings.append(Finding(text, "plain" if hidden else "good"))
    if study.stressors:
        first = subjects(study)
        findings += [_in_full(study, name) for name in first]
        if others := [_in_short(study, name) for name in study.controllers if name not in first]:
            findings.append(Finding(" ".join(text for text, _ in others)))
    return findings


def _in_short(study: Study, name: str) -> tuple[str, bool]:
    """How often a controller fails and what breaks it, and whether anything does either."""
    (calm, *runs), criterion = study.runs_of(name), study.criterion
    label = f"{name} (forewarned)" if study.foresight(name) == "full" else name
    total = sum(run.tried.episodes for run in runs)
    episodes = counted(total, "stressed episode") + " tried" * (study.mode == "search")
    episodes += f" of its {len(calm.seeds)} seeds" if isinstance(calm, SeedRun) else ""
    failed, anyway = (sum(int(criterion.fails(run.tried.kept).sum()) for run in some) for some in (runs, [calm]))
    if failed:
        text = f"{label} fails in {failed:,} of {episodes}" + f" ({failed / total:.1%})" * (total > 1)
    else:
        text = f"{label} holds in {'all' if total > 1 else 'the'} {episodes}"
    if anyway:
        text += f", {'and' if failed else 'but fails'} in {anyway:,} of {calm.tried.episodes:,} unstressed"
    text, broken = f"{text}.", 0
    if failed and anyway and study.layout and name in subjects(study) and (clause := limits_broken(study, name)):
        text += f" So an episode can fail although its stressor has no effect: {name} already {clause}."
    if study.mode in ("sweep", "search"):
        broken = sum(bool((run.sweep and run.sweep.breaking_point) or (run.case and run.case.fails)) for run in runs)
        which = f"{broken} of {len(runs)} stressors" if len(runs) > 1 else "the stressor"
        if broken:
            text += f" It breaks within the bounds of {which}."
        elif not failed:
            text += f" {'No cell of the sweep' if study.mode == 'sweep' else 'Nothing that was tried'} breaks it."
    elif study.requirements and (broken := sum(int(criterion.breaks(run.tried.kept).sum()) for run in runs)):
        text += f" It misses a required limit in {counted(broken, 'stressed episode')}."
    return text, bool(failed or anyway or broken)


def _in_full(study: Study, name: str) -> Finding:
    (text, harmed), (run, episode) = _in_short(study, name), worst(study, name)
    found, main = {key: float(values[episode]) for key, values in run.metrics.items()}, main_metric(study.scenario)
    hours = found["_worst_step"] * study.scenario.hours
    moment = study.starts(run.episodes[[episode]])[0] + pd.Timedelta(hours=hours)
    placed = study.placed(run, episode) or "no stressor"
    cause = f"{run.stressor} ({placed})" if run.stressor in study.scenario.stressors else placed
    how = f"{number(found[BEYOND])} kWh {_short(study)}"
    if found["dip_area_kwh"] > 0:
        how += f", of which the stressor adds {number(found['dip_area_kwh'])} kWh"
        how += f", up to {number(found['dip_depth_kw'])} kW, and {duration_text(found['recovery_hours'])} to recover"
    elif found[BEYOND] > 0:
        how += ", to which the stressor adds nothing"
    else:
        how = f"{main} changes by {number(found[f'{main}_rise'], signed=True)}"
    if found.get(VIOLATED):
        limits = f"{duration_text(found[VIOLATED])} beyond the network's limits"
        limits += f", with a collapse in {counted(int(found[COLLAPSES]), 'step')}" * bool(found[COLLAPSES])
        how = f"{how}; {limits}" if found[BEYOND] else f"{limits}; {how}"
    if study.requirements and not math.isnan(value := found[metric := study.criterion.metrics[0]]):
        how = f"{metric} {number(value)}; {how}"
    text += f" {'The worst found' if run.case else 'Its worst'} is {cause}"
    text += f"{seed_of(run)}, on {moment:%d %b %Y at %H:%M}: {how}."
    if why := cause_of(study, run):
        text += f" {why.text}"
    if run.case and run.case.mildest:
        text += f" The mildest that still breaks it there: {line(run.case.mildest)}."
    elif run.case and run.case.fails_unstressed:
        text += " That episode breaks with no stressor too."
    elif run.sweep and run.sweep.breaking_point:
        text += f" Its breaking point: {run.sweep.breaking_point}."
    most = max(each.tried.extremes[BEYOND][1] for each in study.runs_of(name)[1:])
    if run.case and most > found[BEYOND] * 1.001:
        text += f" Another episode that was tried has {number(most)} kWh {_short(study)}."
    unmet_needs = [] if harmed else list(_unmet_needs(study, name))
    return Finding(" ".join([text, *unmet_needs]), "bad" if harmed else "plain" if unmet_needs else "good")


def _unmet_needs(study: Study, name: str) -> Iterator[str]:
    """What a controller leaves undone without failing an episode."""
    needs = {"car_missed_kwh": "cars miss up to {} kWh", "appliance_missed_kwh": "appliances miss up to {} kWh"}
    needs |= {"discomfort_kelvin_hours": "temperatures leave their bands by up to {} kelvin-hours"}
    needs |= {} if study.scenario.floats else {"unserved_kwh": "up to {} kWh of load go unserved within the tolerance"}
    for metric, words in needs.items():
        most = max(run.tried.extremes.get(metric, (0.0, 0.0))[1] for run in study.runs_of(name))
        if most > _NOTICEABLE_KWH:
            yield f"But {words.format(number(most))} in an episode."


def _short(study: Study) -> str:
    if study.scenario.floats:
        return "of imbalance beyond the tolerance"
    return "unserved beyond the tolerance" if study.scenario.bus.tolerance_kw else "unserved"


def found_by(run: Run, study: Study) -> str:
    """What a sweep or a search found in one run."""
    if run.sweep:
        point = run.sweep.breaking_point
        return f"breaking point {point}{seed_of(run)}" if point else "no breaking point"
    case, start = run.case, study.starts(run.episodes)[0]
    assert case is not None
    text = f"worst {line(case.worst) or 'no stressor'}{seed_of(run)}, in the episode from {start:%d %b %Y}"
    text += f" ({case.metric} {number(run.means[case.metric])}): "
    if case.mildest:
        return f"{text}mildest that breaks it {line(case.mildest)}"
    return text + ("breaks unstressed too" if case.fails_unstressed and case.fails else "does not break")


def meaning(study: Study) -> str:
    """What failing and breaking mean."""
    criterion, limit = study.criterion, breaking_kwh(study.scenario)
    amount = f"more than {criterion.allowed_kwh:g} kWh" if criterion.allowed_kwh else "any energy"
    critical = ", or loses critical load" * bool(criterion.allowed_kwh and criterion.guards_critical)
    text = f"An episode fails if it has {amount} {_short(study)}{critical}"
    if study.layout:
        text += ", or if a voltage or a loading is beyond its limit"
        text += f" for more than {criterion.allowed_hours:g} hours" * bool(criterion.allowed_hours)
    text += "."
    if study.requirements and study.mode in ("sweep", "search"):
        return f"{text} To break is to miss {criterion}."
    added = f"more than {limit:g} kWh" if limit else "any"
    if study.layout:
        return f"{text} It is broken if the stressor adds {added} unserved energy, or makes the violations worse."
    return f"{text} It is broken if the stressor adds {added} to that of the unstressed run."
