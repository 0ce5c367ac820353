"""How the controllers compare, in sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from marl_grid._text import counted
from marl_grid.control.policy import Policy
from marl_grid.evaluation.resilience.intervals import FEWEST_FOR_A_VERDICT
from marl_grid.evaluation.resilience.scores import main_metric, supply_metric
from marl_grid.evaluation.resilience.tally import Estimate
from marl_grid.evaluation.study import Study
from marl_grid.report.page import number


class Finding(NamedTuple):
    """A sentence, and whether it is good news for the controller that it is about."""

    text: str
    tone: Literal["good", "bad", "plain"] = "plain"


def subjects(study: Study) -> list[str]:
    """The controllers under test: the trained ones, or else the first."""
    trained = [name for name, controller in study.controllers.items() if isinstance(controller, Policy)]
    return trained or list(study.controllers)[:1]


def rival_of(study: Study, name: str) -> str | None:
    """The controller to beat: the rule, or else the best other one but the optimum."""
    others = [other for other in study.controllers if other not in (name, "optimum")]
    metric = main_metric(study.scenario)
    return "rule" if "rule" in others else min(others, key=lambda other: study.run(other).means[metric], default=None)


def _interval(estimate: Estimate, signed: bool = False) -> str:
    if math.isnan(estimate.low):
        reason = "too few" if estimate.groups < FEWEST_FOR_A_VERDICT else "too much alike"
        return f"the episodes are {reason} for an interval"
    return f"95% interval {number(estimate.low, signed)} to {number(estimate.high, signed)}"


def verdict(study: Study) -> list[Finding]:
    """Each controller under test against the rule, the optimum and the tolerance."""
    findings = [finding for name in subjects(study) for finding in _about(study, name)]
    if study.scenario.splits.in_sample or study.split != "test":
        findings.append(
            Finding("These figures are in-sample: these days may have been used in training or validation.")
        )
    return list(dict.fromkeys(findings))


def _about(study: Study, name: str) -> Iterator[Finding]:
    metric, tolerance, rival = main_metric(study.scenario), study.scenario.bus.tolerance_kw, rival_of(study, name)
    calm = {other: study.run(other).means for other in study.controllers}
    own = calm[name][metric]
    if rival is None:
        yield Finding(f"{name}: {metric} {number(own)} ({_interval(study.run(name).tally.estimate(metric))}).")
    else:
        yield _duel(study, name, rival, metric)
    if "optimum" in calm and name != "optimum":
        best, future = calm["optimum"][metric], "the future" + ", stressors included" * bool(study.stressors)
        text = f"The optimum, which knows {future}, reaches {number(best)}."
        if metric == "cost" and name != "idle" and "idle" in calm and (room := calm["idle"][metric] - best) > 1e-9:
            text += f" {name} captures {(calm['idle'][metric] - own) / room:.1%} of its saving over idle."
        yield Finding(text)
    if tolerance:
        error = calm[name]["balance_mae_kw"]
        side = "inside" if error <= tolerance else "outside"
        text = f"The mean imbalance of {name} is {number(error)} kW, {side} the tolerance of {tolerance:g} kW"
        text += f" ({rival}: {number(calm[rival]['balance_mae_kw'])} kW)." if rival else "."
        yield Finding(text, "good" if error <= tolerance else "bad")
    if calm[name]["completed"] < 1:
        yield Finding(f"{name} ends early: it completes {calm[name]['completed']:.1%} of the steps.", "bad")
    if rival and study.stressors and study.mode != "search":
        yield from _under_stress(study, name, rival)


def _duel(study: Study, name: str, rival: str, metric: str) -> Finding:
    gap = study.difference(name, rival, metric)
    own, theirs = (study.run(one).means[metric] for one in (name, rival))
    figures = f"on {metric}: {number(own)} against {number(theirs)}"
    if abs(gap.value) <= 1e-6 * max(abs(own), 1):
        return Finding(f"{name} ties with {rival} {figures}.")
    figures += f" ({gap.value / abs(theirs):+.1%})" if theirs else ""
    interval = _interval(gap, signed=True)
    if not gap.differs and gap.groups > 1:
        few = f"they differ in only {counted(gap.groups - gap.ties, 'episode')}, too few to rule out chance"
        doubt = few if gap.groups - gap.ties < FEWEST_FOR_A_VERDICT else f"that may be chance ({interval})"
        return Finding(f"{name} {'leads' if gap.value < 0 else 'trails'} {rival} {figures}, but {doubt}.")
    certainty = f"The difference is real ({interval})." if gap.differs else "With one episode, no interval exists."
    verb = "beats" if gap.value < 0 else "loses to"
    return Finding(f"{name} {verb} {rival} {figures}. {certainty}", "good" if gap.value < 0 else "bad")


def _under_stress(study: Study, name: str, rival: str) -> Iterator[Finding]:
    """On each of two metrics, the stressors under which the two surely differ."""
    parts = []
    for metric in (main_metric(study.scenario), supply_metric(study.scenario)):
        gaps = [study.difference(name, rival, metric, stressor) for stressor in study.stressors]
        if all(gap.groups < FEWEST_FOR_A_VERDICT for gap in gaps):
            return
        better, worse = (sum(bool(gap.differs) and gap.value * sign > 0 for gap in gaps) for sign in (-1, 1))
        counts = [f"{word} under {count}" for word, count in (("better", better), ("worse", worse)) if count]
        parts.append(f"on {metric} {' and '.join(counts) or 'no clear difference'}")
    count = counted(len(study.stressors), "stressor")
    yield Finding(f"Against {rival} under {count}, beyond chance: {'; '.join(parts)}.")
