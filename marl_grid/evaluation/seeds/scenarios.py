"""Figures over seeds across several scenarios, each of which has a study of the same controllers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.core.base import Array
from marl_grid.evaluation.resilience.tally import Tally
from marl_grid.evaluation.seeds import statistics
from marl_grid.evaluation.seeds.statistics import Figure
from marl_grid.evaluation.seeds.tables import frame
from marl_grid.evaluation.seeds.tally import UNDEFINED, SeedTally, day_margin, probability_of_improvement, scores
from marl_grid.evaluation.study import Study

SAVING = "saving_over_rule"


def iqm_table(studies: Mapping[str, Study]) -> pd.DataFrame:
    """The `iqm` of each `controller` in each `scenario`, and with no scenario that of its saving over the rule."""
    rows: list[tuple[Any, ...]] = []
    for name in next(iter(studies.values())).controllers:
        for title, study in studies.items():
            tally, metric = study.run(name).tally, study.ranking_metric
            figure = tally.interquartile_mean(metric) if isinstance(tally, SeedTally) else tally.estimate(metric)[:3]
            rows.append((name, title, metric, *figure))
        rows.append((name, None, SAVING, *saving(list(studies.values()), name)))
    return frame(rows, ["controller", "scenario", "metric", "iqm", "low", "high"])


def chance_table(studies: Mapping[str, Study]) -> pd.DataFrame:
    """The chance that a `controller` with seeds beats an `other` in each `scenario`, and with no scenario the mean."""
    rows, first = [], next(iter(studies.values()))
    for name in (name for name in first.controllers if isinstance(first.run(name).tally, SeedTally)):
        for other in (other for other in first.controllers if other != name):
            each = {
                title: probability_of_improvement(it.run(name).tally, it.run(other).tally, it.ranking_metric)
                for title, it in studies.items()
            }
            mean = sum(chance.value for chance in each.values()) / len(each)
            overall = Figure.around(mean, [chance.margin.scaled(1 / len(each)) for chance in each.values()])
            rows += [(name, title, other, *chance) for title, chance in (*each.items(), (None, overall))]
    return frame(rows, ["controller", "scenario", "other", "probability_of_improvement", "low", "high"])


def saving(studies: Sequence[Study], name: str) -> Figure:
    """The interquartile mean, over all scenarios and seeds, of (rule - score) / |rule| in the ranking metric.

    It is undefined if the rule scores zero anywhere. The days' margin of a scenario counts by its share of the middle.
    By the delta method, that of a ratio r = score / rule is the margin of (score - r rule) / |rule|.
    """
    sides = [(it.run(name).tally, it.run(str(it.rule)).tally, it.ranking_metric) for it in studies]
    references = [rule.mean(metric) for _, rule, metric in sides]
    if not all(1e-9 < abs(reference) < math.inf for reference in references):
        return UNDEFINED
    tasks = [_savings(tally, metric, rule) for (tally, _, metric), rule in zip(sides, references, strict=True)]
    over_seeds, margins, first = statistics.interquartile_mean(tasks), [], 0
    middle = statistics.middle(np.concatenate(tasks))
    for (tally, rule, metric), reference, task in zip(sides, references, tasks, strict=True):
        places, first = middle[(middle >= first) & (middle < first + len(task))] - first, first + len(task)
        if len(places):
            inner = tally.of(places, metric) if isinstance(tally, SeedTally) else tally
            scaled = Tally(np.arange(rule.episodes)).add({metric: rule.kept[metric] * inner.mean(metric) / reference})
            margins.append(day_margin(inner, metric, scaled).scaled(-len(places) / len(middle) / abs(reference)))
    return Figure.around(over_seeds.value, [over_seeds.margin, *margins])


def _savings(tally: Tally, metric: str, rule: float) -> Array:
    """A controller without seeds counts as four equal ones, so that exactly a quarter is cut from each end."""
    found = (rule - scores(tally, metric)) / abs(rule)
    return found if isinstance(tally, SeedTally) else found.repeat(4)
