"""Which controller to run, why, and what speaks against it."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from marl_grid.evaluation.study import Study
from marl_grid.report import contingencies
from marl_grid.report.page import number
from marl_grid.report.standing import (
    deficit,
    limits_broken,
    recommended,
    runs_on_site,
    serves_less,
    subjects,
    worse,
)
from marl_grid.report.verdict import certainty, some_of


class Recommendation(NamedTuple):
    """A few sentences, and the controllers that they compare."""

    text: str
    chosen: str | None = None
    runner_up: str | None = None


def lost_kwh(study: Study, name: str) -> float:
    """The load that a controller loses to the average single failure, in a study of those."""
    return round(contingencies.totals(study, name)["unserved_kwh"], 6) if study.contingencies else 0.0


def ranked(study: Study) -> list[str]:
    """The controllers, the cheapest first. `lost_kwh` settles a tie."""
    metric = study.ranking_metric
    return sorted(study.controllers, key=lambda it: (round(study.run(it).tally.mean(metric), 6), lost_kwh(study, it)))


def choice(study: Study, names: Sequence[str]) -> str:
    """Of some ranked controllers: an opponent that wins, or else the first of those that serve the most load."""
    if (best := recommended(study)) in names:
        return str(best)
    return next((it for it in names if not any(serves_less(study, it, other) for other in names)), names[0])


def recommendation(study: Study) -> Recommendation:
    """The controller to run, against the cheapest other one that could. Or else why there is none."""
    on_site = [name for name in ranked(study) if runs_on_site(study, name)]
    failing = {run.controller for run, _, _ in study.unmet()}
    names = [name for name in on_site if name not in failing]
    if reason := _why_none(on_site, names):
        return Recommendation(f"Nothing can be recommended: {reason}.")
    best = choice(study, names)
    runner_up = next((name for name in names if name != best), None)
    why = (
        _why(study, best, runner_up, names)
        if runner_up
        else ". No other that could run on site meets the requirements."
    )
    rivals = [name for name in dict.fromkeys([runner_up, *subjects(study), study.rule]) if name and name != best]
    return Recommendation(" ".join([f"Recommended: {best}{why}", *_against(study, best, rivals)]), best, runner_up)


def _why_none(on_site: Sequence[str], meeting: Collection[str]) -> str | None:
    if not on_site:
        return "a controller that knows the future cannot run on site"
    if not meeting:
        return "no controller that could run on site meets the requirements"
    if len(on_site) == 1:
        return f"{on_site[0]} has no rival here that could run on site"
    return None


def _why(study: Study, best: str, other: str, names: Sequence[str]) -> str:
    """What follows the name of the best controller: its figures against another's, and how sure they are."""
    metric, calm = study.ranking_metric, ", unstressed" * bool(study.stressors)
    own, theirs = (study.run(name).means[metric] for name in (best, other))
    if worse(study, other, best, metric):
        share = f" ({(own - theirs) / abs(theirs):+.1%})" if own * theirs > 0 else ""
        figures = f"{number(own)} against {number(theirs)}{share}"
        return f", ahead of {other} on {metric}{calm}: {figures}. {certainty(study, best, other, metric)}"
    if worse(study, best, other, metric):
        fact = f"{other} has a lower {metric}{calm} ({number(theirs)} against {number(own)})"
    else:
        fact = f"{other} has the same {metric}{calm} ({number(own)})"
    for rival in (best, *names):
        if found := deficit(study, other, rival):
            how = found.how + f" than {rival}" * (rival != best)
            return f". Although {fact}, it {how} ({found.figures}). {certainty(study, other, rival, found.metric)}"
    if lost_kwh(study, other) > lost_kwh(study, best):
        return f". Although {fact}, it loses more load to the average single failure."
    return f", although {fact}."


def _against(study: Study, best: str, rivals: Sequence[str]) -> Iterator[str]:
    """Where the best controller supplies the site worse than a rival or else costs more, and any limits it breaks."""
    cases, metric = list(study.stressors) if study.mode != "search" else [], study.ranking_metric
    less = (serves_less(study, best, rival, case) for case in (None, *cases) for rival in rivals)
    dearer = {rival: [case for case in cases if worse(study, best, rival, metric, case)] for rival in rivals}
    if clause := next(filter(None, less), None):
        yield f"But {clause}."
    elif rival := next((name for name in rivals if dearer[name]), None):
        yield f"The mean {metric} of {best} is higher than that of {rival} under {some_of(dearer[rival])}."
    if broken := limits_broken(study, best):
        yield f"{best} still {broken}."
