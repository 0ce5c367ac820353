"""What failed, when and how badly, in sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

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
from marl_grid.report.standing import Finding, Tone, limits_broken, subjects
from marl_grid.sim.stressors import duration_text

_NOTICEABLE_KWH = 1e-3


def worst(study: Study, controller: str) -> tuple[Run, int]:
    """A controller's worst stressed episode."""
    runs, names = study.runs_of(controller)[1:], study.criterion.metrics
    episodes = [int(study.criterion.by_failure(run.metrics)[0]) for run in runs]
    tops = {name: np.array([run.metrics[name][at] for run, at in zip(runs, episodes, strict=True)]) for name in names}
    at = study.criterion.by_failure(tops)[0]
    return runs[at], episodes[at]


def failures(study: Study, controller: str) -> tuple[int, int]:
    """The number of a controller's stressed episodes that fail, and of all that were tried, with all its seeds."""
    runs = study.runs_of(controller)[1:]
    failed = sum(int(study.criterion.fails(run.tried.kept).sum()) for run in runs)
    return failed, sum(run.tried.episodes for run in runs)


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


def damage(study: Study, about: Sequence[str] | None = None) -> list[Finding]:
    """The requirements, and then each controller's failures.

    Those that it is `about`, by default the controllers under test, come first and with their worst episode.
    """
    failed = unmet(study)
    findings = [Finding(text, "bad") for text in failed[:2]]
    if len(failed) > 2:
        findings[-1] = Finding(f"{failed[1]} {counted(len(failed) - 2, 'more failure')}.", "bad")
    if study.requirements and not failed:
        hidden = any(hidden_failures(study))
        text = f"Every run meets {study.criterion}{' on average, but not in every episode' * hidden}."
        findings.append(Finding.key(text, "plain" if hidden else "good"))
    if study.stressors:
        first = about or subjects(study)
        findings += [_in_full(study, name) for name in first]
        if others := [_in_short(study, name) for name in study.controllers if name not in first]:
            findings.append(Finding(" ".join(text for text, _ in others)))
    return findings


def _in_short(study: Study, name: str) -> tuple[str, bool]:
    """How often a controller fails and what breaks it, and whether anything does either."""
    (calm, *runs), criterion = study.runs_of(name), study.criterion
    label = f"{name} (forewarned)" if study.foresight(name) == "full" else name
    (failed, total), anyway = failures(study, name), int(criterion.fails(calm.tried.kept).sum())
    episodes = counted(total, "stressed episode") + " tried" * (study.mode == "search")
    episodes += f" of its {len(calm.seeds)} seeds" if isinstance(calm, SeedRun) else ""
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
    """How often a controller fails, its worst episode with the cause, and what a sweep or a search found."""
    (count, harmed), (run, episode) = _in_short(study, name), worst(study, name)
    found = {key: float(values[episode]) for key, values in run.metrics.items()}
    hours = found["_worst_step"] * study.scenario.hours
    moment = study.starts(run.episodes[[episode]])[0] + pd.Timedelta(hours=hours)
    placed = study.placed(run, episode) or "no stressor"
    stressor = f"{run.stressor} ({placed})" if run.stressor in study.scenario.stressors else placed
    opening = f"{'The worst found' if run.case else 'Its worst'} is {stressor}{seed_of(run)}"
    story = [f"{opening}, on {moment:%d %b %Y at %H:%M}: {_harm(study, found)}."]
    story += [why.text] if (why := cause_of(study, run)) else []
    threshold = list(_threshold(run))
    most = max(each.tried.extremes[BEYOND][1] for each in study.runs_of(name)[1:])
    another = [f"Another episode that was tried has {number(most)} kWh {_short(study)}."]
    needs = [] if harmed else list(_unmet_needs(study, name))
    text = [count, *story, *threshold, *another * bool(run.case and most > found[BEYOND] * 1.001), *needs]
    amount = f", with {number(found[BEYOND])} kWh {_short(study)}" * (found[BEYOND] > 0)
    explores = study.mode in ("sweep", "search")
    worst_case = f"{opening}{amount}." if explores else f"Its worst is {run.stressor}{amount}."
    gist = [] if study.contingencies else [count, *[worst_case] * harmed, *threshold]
    if gist and study.rule not in (None, name) and study.mode == "sweep":
        gist.append(_in_short(study, str(study.rule))[0])
    tone: Tone = "bad" if harmed else "plain" if needs else "good"
    return Finding(" ".join(text), tone, " ".join([*gist, *needs]), is_optional=not (explores or needs))


def _harm(study: Study, found: Mapping[str, float]) -> str:
    """What one episode suffered, from its metrics."""
    how, main = f"{number(found[BEYOND])} kWh {_short(study)}", main_metric(study.scenario)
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
    return how


def _threshold(run: Run) -> Iterator[str]:
    """The least stress that breaks a controller, if a sweep or a search found it."""
    if run.case and run.case.mildest:
        yield f"The mildest that still breaks it there: {line(run.case.mildest)}."
    elif run.case and run.case.fails_unstressed:
        yield "That episode breaks with no stressor too."
    elif run.sweep and run.sweep.breaking_point:
        yield f"Its breaking point: {run.sweep.breaking_point}."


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


def failing(study: Study) -> str:
    """What it means for an episode to fail."""
    criterion = study.criterion
    amount = f"more than {criterion.allowed_kwh:g} kWh" if criterion.allowed_kwh else "any energy"
    critical = ", or loses critical load" * bool(criterion.allowed_kwh and criterion.guards_critical)
    text = f"An episode fails if it has {amount} {_short(study)}{critical}"
    if study.layout:
        text += ", or if a voltage or a loading is beyond its limit"
        text += f" for more than {criterion.allowed_hours:g} hours" * bool(criterion.allowed_hours)
    if tolerance := study.scenario.bus.tolerance_kw:
        what = "imbalance" if study.scenario.floats else "unserved load"
        text += f". The tolerance is the {what} that the site accepts at any time: {tolerance:g} kW"
    return f"{text}."


def worst_by(study: Study) -> str:
    """What makes an episode the worst."""
    first = "misses a requirement by most, or else " * bool(study.requirements)
    last = ", or else the worst violations" * bool(study.layout)
    amount = "kWh" if study.scenario.floats else "energy"
    return f"The worst episode {first}has the most {amount} {_short(study)}{last}."


def meaning(study: Study) -> str:
    """What failing and breaking mean."""
    text, criterion, limit = failing(study), study.criterion, breaking_kwh(study.scenario)
    if study.requirements and study.mode in ("sweep", "search"):
        return f"{text} To break is to miss {criterion}."
    added = f"more than {limit:g} kWh" if limit else "any"
    if study.layout:
        return f"{text} It is broken if the stressor adds {added} unserved energy, or makes the violations worse."
    return f"{text} It is broken if the stressor adds {added} to that of the unstressed run."
