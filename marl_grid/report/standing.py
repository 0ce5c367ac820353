"""Who is compared with whom, where one does worse than another, and who may be shown in green."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from marl_grid.control.base import members
from marl_grid.control.outside.policy import Trained
from marl_grid.control.seeds import Seeds
from marl_grid.core.text import listed
from marl_grid.evaluation.elements import HIGHEST, LOADING, LOWEST
from marl_grid.evaluation.resilience.scores import (
    BEYOND,
    COLLAPSES,
    SURVIVED,
    VIOLATED,
    VIOLATION_AREA,
    supply_metric,
)
from marl_grid.evaluation.study import Study
from marl_grid.network.doubts import unconnected
from marl_grid.report.buses import breaches
from marl_grid.report.page import number
from marl_grid.report.site import limits

Tone = Literal["good", "bad", "plain"]

_HIGHER_IS_BETTER = (SURVIVED, "critical_served", "completed")
_WORDS = {BEYOND: "kWh beyond the tolerance", SURVIVED: "share of episodes that keep all critical load"}
_HOW = {
    "unserved_kwh": "leaves more load unserved",
    BEYOND: "leaves more load unserved",
    "car_missed_kwh": "leaves cars short of more energy",
}
"""Where a worse supply is a larger figure, the words say "more" too."""
_ROUNDING = 1e-5
_MOST_FEATURED = 2
FORESIGHT = {
    "none": "",
    "present": "sees the present step",
    "forecast": "knows future inputs",
    "full": "knows the future",
}
"""What a table says beside a controller."""


class Finding(NamedTuple):
    """A sentence, and whether it is good news for the controller that it is about."""

    text: str
    tone: Tone = "plain"
    gist: str = ""
    """What a command's short output says of it, if anything."""
    is_limit: bool = False
    """Whether it limits what the figures can show."""
    is_optional: bool = False
    """Whether the short output has it only if there is room, since its table has the main figures."""

    @classmethod
    def key(cls, text: str, tone: Tone = "plain") -> Finding:
        """One that the short output has in full."""
        return cls(text, tone, text)


class Deficit(NamedTuple):
    """How a controller supplies the site worse than a rival: in words, by which metric, and in figures."""

    how: str
    metric: str
    figures: str


def subjects(study: Study) -> list[str]:
    """The controllers under test: the trained ones, or else the first."""
    trained = [name for name in study.controllers if has_seeds(study, name) or is_one_run(study, name)]
    return trained or list(study.controllers)[:1]


def featured(study: Study) -> list[str]:
    """The best of the controllers under test, about which a short verdict speaks."""
    return sorted(subjects(study), key=lambda name: study.run(name).means[study.ranking_metric])[:_MOST_FEATURED]


def has_seeds(study: Study, name: str) -> bool:
    """Whether a controller stands for several seeds of a method."""
    return isinstance(study.controllers[name], Seeds)


def is_one_run(study: Study, name: str) -> bool:
    """Whether a controller is trained, but only once. Nothing then shows what another seed would give."""
    return not has_seeds(study, name) and any(isinstance(part, Trained) for part in members(study.controllers[name]))


def rival_of(study: Study, name: str) -> str | None:
    """The controller to beat: the rule, or else the best other but the optimum, by shortfall, violations and cost."""
    others = [other for other in study.controllers if other not in (name, "optimum")]
    if study.rule in others:
        return study.rule
    metrics = (BEYOND, *study.criterion.limits, study.ranking_metric)
    return min(others, key=lambda other: [round(study.run(other).tally.mean(key), 6) for key in metrics], default=None)


def opponents(study: Study) -> list[str]:
    """The controllers that are not under test and could run on site."""
    tested = subjects(study)
    return [name for name in study.controllers if name not in tested and runs_on_site(study, name)]


def runs_on_site(study: Study, name: str) -> bool:
    """Whether a controller could run a real site, since it knows nothing of the future."""
    return study.foresight(name) in ("none", "present")


def wins(study: Study, name: str, rival: str) -> bool:
    """Whether a controller, unstressed, is better in cost or in supply and worse in neither, be that chance or not."""
    metric = study.ranking_metric
    if worse(study, name, rival, metric) or serves_less(study, name, rival):
        return False
    return worse(study, rival, name, metric) or serves_less(study, rival, name) is not None


def best_opponent(study: Study, name: str) -> str | None:
    """The cheapest of the opponents that win against a controller, or else of all."""
    others = opponents(study)
    return _cheapest(study, [other for other in others if wins(study, other, name)] or others)


def recommended(study: Study) -> str | None:
    """The cheapest opponent that wins against every controller under test."""
    tested = subjects(study)
    return _cheapest(study, [other for other in opponents(study) if all(wins(study, other, one) for one in tested)])


def _cheapest(study: Study, names: Sequence[str]) -> str | None:
    """Among equals it is the rule, and then the first."""
    metric = study.ranking_metric
    return min(names, key=lambda name: (round(study.run(name).tally.mean(metric), 6), name != study.rule), default=None)


def worse(study: Study, name: str, rival: str, metric: str, stressor: str | None = None) -> bool:
    """Whether a controller's mean is worse than its rival's by more than rounding, be that chance or not."""
    own, theirs = (study.run(one, stressor).tally.mean(metric) for one in (name, rival))
    return (theirs - own if metric in _HIGHER_IS_BETTER else own - theirs) > _ROUNDING + 1e-6 * abs(theirs)


def serves_less(
    study: Study, name: str, rival: str, stressor: str | None = None, *, strict: bool = False
) -> str | None:
    """A controller's `deficit` as a clause, if it has one."""
    found = deficit(study, name, rival, stressor, strict=strict)
    return found and f"{name} {found.how} than {rival}{f' under {stressor}' if stressor else ''} ({found.figures})"


def deficit(
    study: Study, name: str, rival: str, stressor: str | None = None, *, strict: bool = False
) -> Deficit | None:
    """How a controller supplies the site worse than its rival, if it does.

    On a floating bus every controller is a little out of balance. Unless `strict`, what may be chance does not count
    there, nor between two folders of seeds. To keep a network's limits less well is to supply the site worse too,
    unless the rival keeps them by serving less load.
    """
    if found := _supplies_less(study, name, rival, stressor, strict):
        return found
    if not study.layout or (not strict and _supplies_less(study, rival, name, stressor, strict)):
        return None
    for metric in study.criterion.limits:
        if not strict and _may_be_chance(study, name, rival, metric, stressor):
            continue
        if worse(study, name, rival, metric, stressor):
            how = f"breaks the network's limits {'further' if metric == VIOLATION_AREA else 'more often'}"
            return _deficit(study, name, how, rival, metric, stressor)
        if worse(study, rival, name, metric, stressor):
            break
    return None


def _deficit(study: Study, name: str, how: str, rival: str, metric: str, stressor: str | None) -> Deficit:
    own, theirs = (number(study.run(one, stressor).tally.mean(metric)) for one in (name, rival))
    if metric in ("unserved_kwh", "car_missed_kwh"):
        return Deficit(how, metric, f"{own} against {theirs} kWh")
    return Deficit(how, metric, f"{_WORDS.get(metric, metric.removeprefix('_'))}: {own} against {theirs}")


def _supplies_less(study: Study, name: str, rival: str, stressor: str | None, strict: bool) -> Deficit | None:
    own, theirs = (study.run(one, stressor).tally for one in (name, rival))
    others = ["unserved_kwh", BEYOND, "critical_served", SURVIVED, "car_missed_kwh", "completed"]
    for metric in (supply_metric(study.scenario), *others):
        if metric in own.extremes and metric in theirs.extremes and worse(study, name, rival, metric, stressor):
            if not strict and _may_be_chance(study, name, rival, metric, stressor):
                continue
            balance = study.scenario.floats and metric in ("balance_mae_kw", BEYOND)
            how = "keeps the balance less well" if balance else _HOW.get(metric, "serves less load")
            return _deficit(study, name, how, rival, metric, stressor)
    return None


def limits_broken(study: Study, name: str) -> str | None:
    """A clause that says how a controller breaks a network's limits without any stressor, if it does."""
    run = study.run(name)
    if not study.layout or not (hours := run.tally.mean(VIOLATED)):
        return None
    text = f"breaks the network's limits for {number(hours)} hours an episode{', unstressed' * bool(study.stressors)}"
    lowest, highest, loading = (run.tally.elements[key][row] for key, row in ((LOWEST, 1), (HIGHEST, 2), (LOADING, 2)))
    found = breaches(study.layout, lowest, highest, loading)
    found += ["its voltage collapses"] * bool(run.tally.mean(COLLAPSES))
    return f"{text}: {listed(found)}" if found else text


def limits_kept(study: Study) -> str:
    """The sentences that follow a pass on a network: what the limits are, and whether the pass leaves anything out."""
    own = study.scenario.for_split(study.split)
    assert study.layout is not None
    cut_off = any(unconnected(study.layout, own.components))
    return limits(own, study.layout) + " But some components are cut off from the grid: see the warning." * cut_off


def _may_be_chance(study: Study, name: str, rival: str, metric: str, stressor: str | None) -> bool:
    """Whether to pass over a difference. Between two methods, only one that is shown to be real counts."""
    if has_seeds(study, name) and has_seeds(study, rival):
        return not study.difference(name, rival, metric, stressor).differs
    return study.scenario.floats and study.difference(name, rival, metric, stressor).differs is False


def deserves_green(study: Study, name: str) -> bool:
    """Whether a controller is known to be as good as the rule, in cost and in supply, in every row.

    One under test must also be as good as its best opponent. A search gives each controller its own episodes, so it
    cannot show that.
    """
    best = best_opponent(study, name) if name in subjects(study) else None
    if (rule := study.rule) is None or study.mode == "search":
        return name == rule and not (best and wins(study, best, name))
    return not any(
        worse(study, name, rival, study.ranking_metric, stressor)
        or serves_less(study, name, rival, stressor, strict=True)
        for rival in (rule, best or rule)
        for stressor in (None, *study.stressors)
    )


def tone(study: Study, findings: Sequence[Finding], about: Iterable[str]) -> Tone:
    """The colour of a box of findings about some controllers."""
    if any(finding.tone == "bad" for finding in findings):
        return "bad"
    good = findings and findings[0].tone == "good" and all(deserves_green(study, name) for name in about)
    return "good" if good else "plain"
