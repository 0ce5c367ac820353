"""Scoring a policy during training."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.core.base import InputError, unknown
from marl_grid.core.expression import parse
from marl_grid.evaluation.metrics import definitions, join, means, metrics
from marl_grid.evaluation.resilience import scores, varied
from marl_grid.evaluation.resilience.tally import TAILS, Tally
from marl_grid.evaluation.resilience.trial import PairedRollouts
from marl_grid.evaluation.rollout import rollouts
from marl_grid.scenario.schema import Scenario

STRESSED = "stressed_"
"""Before a metric's name, it stands for that metric under the stressors."""
_STEPS, _UNITS = 100_000, 20
"""The most stressed steps in one validation of a site with up to so many units. A larger site gets fewer."""


def validate(scenario: Scenario, controller: Controller) -> dict[str, float]:
    """The mean metrics on the validation split, under any stressors it has, and the scenario's `score` of them.

    Under hardening, or if the score names a resilience score, the controller also runs under the scenario's stressors.
    """
    own = scenario.for_split("validation")
    days, episodes = own.splits.validation, scenario.timeline("validation").episodes()
    field, text = ranking(scenario)
    names, trial = parse(text).names, None
    if scenario.training.harden or _of_stress(own, text):
        trial = PairedRollouts(scenario, "validation", controller, episodes)
    if trial and not days.stressors:
        found = means({name: values for name, values in trial.calm.items() if name[0] != "_"})
    else:
        stressors = [own.stressor(line) for line in days.stressors]
        traces = rollouts(scenario, controller, episodes, "validation", stressors, days.stressed)
        found = means(join([metrics(trace) for trace in traces]))
    views = [found]
    if trial:
        stressed, resilience = _under_stress(trial), _resilience_scores(own)
        shown = {scores.main_metric(own), scores.supply_metric(own), *(name.removeprefix(STRESSED) for name in names)}
        found |= {name: value for name, value in stressed.items() if name in resilience}
        for name in sorted(shown & stressed.keys()):
            if name not in resilience or STRESSED + name in names:
                found.setdefault(STRESSED + name, stressed[name])
        if scenario.training.harden and field == "score":
            views.append(found | stressed)
    if absent := names - found.keys():
        raise InputError(f"{field}: {unknown('metric', min(absent), found.keys() | _resilience_scores(own))}")
    value = _sign(own, text) * sum(_value(text, view) for view in views) / len(views)
    return {"score": value if value > -np.inf else np.nan} | found


def score_of(scenario: Scenario, text: str, values: Mapping[str, float]) -> float:
    """A score of some unstressed means, or NaN if it needs others too."""
    if _of_stress(scenario, text) - scores.ABSOLUTE or parse(text).names - values.keys():
        return math.nan
    return _sign(scenario, text) * _value(text, values)


def ranking(scenario: Scenario) -> tuple[str, str]:
    """The field that ranks the policies of a training, and its expression."""
    if scenario.training.harden and (text := scenario.training.hardening.score):
        return "training.hardening.score", text
    return "score", scenario.for_split("validation").score


def check_score(scenario: Scenario) -> None:
    """Refuse a score that could not tell policies apart, or that would prefer the less resilient one."""
    own, (field, text) = scenario.for_split("validation"), ranking(scenario)
    if not (named := _of_stress(own, text)):
        return
    combinations = stressors_of(scenario)
    if not combinations and (paired := named - scores.ABSOLUTE - (TAILS.keys() - {"worst5_dip_area_kwh"})):
        raise InputError(f"{field}: {min(paired)} is measured under stressors, and the scenario has none")
    if any(part.bus_role == "grid" for part in own.components.values()):
        cut_off = any(part.islands(own) for combination in combinations for part in combination)
        for name in sorted(named & {"islanded_hours", "survival_hours"}) if not cut_off else ():
            raise InputError(f"{field}: {name} is measured in an outage of the grid, and no stressor is one")
        if "inverse_resilience" in named and not own.floats:
            raise InputError(f"{field}: inverse_resilience is undefined where a grid balances. Use balance_rise_kw")
    for name in sorted(named & _raised_by_good(own, text)) if _sign(own, text) > 0 else ():
        raise InputError(f"{field}: a lower score is better, and so is a higher {name}. Subtract it")


def stressors_of(scenario: Scenario) -> list[varied.Combination]:
    """What validation stresses a policy with: the split's stressors, or else the scenario's."""
    own, harden = scenario.for_split("validation"), scenario.training.harden
    found = [own.stressor(text) for text in own.splits.validation.stressors] or [
        varied.fitting(scenario, "validation", combination) for combination in varied.stated(scenario, "validation")
    ]
    if harden:
        found += varied.further(scenario, "validation")
    return found or (varied.usual(scenario, "validation") if harden else [])


def _under_stress(trial: PairedRollouts) -> dict[str, float]:
    """The means over every episode under every stressor, or over an even sample of those pairs if they are many."""
    episodes, combinations = trial.episodes, stressors_of(trial.scenario)
    if not combinations:
        return Tally(np.zeros(len(episodes))).add(trial.calm).means
    affordable = _STEPS / episodes.length.mean() / max(trial.scenario.unit_count / _UNITS, 1) / len(combinations)
    pairs = np.arange(len(combinations) * min(max(math.floor(affordable), 1), len(episodes)))
    found = trial.under_each(combinations, pairs % len(combinations), pairs * len(episodes) // len(pairs))
    return Tally(np.zeros(len(pairs))).add(found).means


def _resilience_scores(scenario: Scenario) -> set[str]:
    """The names of its resilience scores. One of its metrics may have taken a name."""
    names = {*scores.ABSOLUTE, *scores.PAIRED, f"{scores.main_metric(scenario)}_rise", *TAILS}
    names |= scores.LIMIT_RISES.keys() if scenario.network else set()
    return names - definitions(scenario).keys()


def _of_stress(scenario: Scenario, text: str) -> set[str]:
    """The names in a score that are measured under stressors."""
    names, resilience = parse(text).names - definitions(scenario).keys(), _resilience_scores(scenario)
    return {name for name in names if name in resilience or name.startswith(STRESSED)}


def _value(text: str, values: Mapping[str, float]) -> float:
    with np.errstate(all="ignore"):  # a division by zero gives a score that ranks last
        return float(np.asarray(parse(text).evaluate({name: np.array([x]) for name, x in values.items()})).item())


def _raised_by_good(scenario: Scenario, text: str) -> set[str]:
    """The names in a score of which more is better, and with which the score rises wherever that is tried."""
    names = sorted(parse(text).names)
    good = [name for name in names if name.removeprefix(STRESSED) in scores.HIGHER_IS_BETTER - scenario.metrics.keys()]
    if any("." in name for name in names):
        return set()
    points = [dict(zip(names, row, strict=True)) for row in np.random.default_rng(0).random((8, len(names))) * 0.9]
    return {name for name in good if all(_value(text, p | {name: p[name] + 0.1}) > _value(text, p) for p in points)}


def _sign(scenario: Scenario, text: str) -> int:
    """-1 for a score that only adds up what is better when higher, such as `critical_served` alone."""
    names = parse(text).names
    return -1 if names and names == _raised_by_good(scenario, text) else 1
