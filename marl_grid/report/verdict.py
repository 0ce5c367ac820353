"""The findings of a study, in sentences."""

from __future__ import annotations

from typing import Literal, NamedTuple

from marl_grid.control.policy import Policy
from marl_grid.evaluation.metrics import means
from marl_grid.evaluation.study import Study
from marl_grid.report.page import number


class Finding(NamedTuple):
    """A sentence, and whether it is good news for the controller that it is about."""

    text: str
    tone: Literal["good", "bad", "plain"] = "plain"


def main_metric(study: Study) -> str:
    """What the optimum minimises."""
    return "objective" if study.scenario.objective else "cost"


def headline_metrics(study: Study) -> list[str]:
    """The few metrics that say most about this scenario."""
    scenario, rows = study.scenario, study.records()
    if scenario.objective:
        names = [
            "objective",
            "balance_mae_kw",
            "in_tolerance",
            *(name for name in rows[0] if name.endswith("_tracking_mae_kw")),
        ][:5]
    else:
        costs = [name for name in rows[0] if name.endswith("_cost") and any(row[name] for row in rows)]
        names = [
            "cost",
            *(costs if len(costs) > 1 else []),
            "unserved_kwh",
            "overload_kwh",
            "car_energy_share",
            *list(scenario.metrics)[:2],
        ]
    return [name for name in dict.fromkeys(names) if name in rows[0]] + ["completed"] * bool(scenario.endings)


def subjects(study: Study) -> list[str]:
    """The controllers under test: the trained ones, or else the first."""
    return [name for name, controller in study.controllers.items() if isinstance(controller, Policy)] or list(
        study.controllers
    )[:1]


def verdict(study: Study) -> list[Finding]:
    """Each controller under test against the rule, the optimum and the tolerance."""
    metric, tolerance = main_metric(study), study.scenario.bus.tolerance_kw
    calm = {name: means(study.run(name).metrics) for name in study.controllers}
    scores = {name: found[metric] for name, found in calm.items()}
    best = "optimum" if "optimum" in scores else None
    findings = []
    for name in subjects(study):
        own, others = scores[name], [other for other in scores if other not in (name, best)]
        rival = "rule" if "rule" in others else min(others, key=scores.__getitem__, default=None)
        if rival is None:
            findings.append(Finding(f"{name}: {metric} {number(own)}."))
        else:
            gap = own - scores[rival]
            tied = abs(gap) <= 1e-6 * max(abs(own), 1)
            share = f" ({gap / abs(scores[rival]):+.1%})" if scores[rival] and not tied else ""
            verb = "ties with" if tied else "beats" if gap < 0 else "loses to"
            text = f"{name} {verb} {rival} on {metric}: {number(own)} against {number(scores[rival])}{share}."
            findings.append(Finding(text, "plain" if tied else "good" if gap < 0 else "bad"))
        if best and best != name:
            text = f"The optimum, which knows the future, reaches {number(scores[best])}."
            if metric == "cost" and name != "idle" and (room := scores.get("idle", scores[best]) - scores[best]) > 1e-9:
                text += f" {name} captures {(scores['idle'] - own) / room:.1%} of its saving over idle."
            findings.append(Finding(text))
        if tolerance:
            error = calm[name]["balance_mae_kw"]
            side = "inside" if error <= tolerance else "outside"
            text = f"The mean imbalance of {name} is {number(error)} kW, {side} the tolerance of {tolerance:g} kW"
            text += f" ({rival}: {number(calm[rival]['balance_mae_kw'])} kW)." if rival else "."
            findings.append(Finding(text, "good" if error <= tolerance else "bad"))
        if calm[name]["completed"] < 1:
            findings.append(
                Finding(f"{name} ends early: it completes {calm[name]['completed']:.1%} of the steps.", "bad")
            )
    if study.scenario.splits.in_sample or study.split != "test":
        findings.append(
            Finding("These figures are in-sample: these days may have been used in training or validation.")
        )
    return list(dict.fromkeys(findings))
