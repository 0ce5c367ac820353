"""The figures over seeds, as tables."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.control.base import Controller
from marl_grid.control.seeds import Seeds
from marl_grid.evaluation.resilience.intervals import FEWEST_FOR_A_VERDICT
from marl_grid.evaluation.resilience.scores import main_metric, supply_metric
from marl_grid.evaluation.seeds.statistics import interquartile_mean
from marl_grid.evaluation.seeds.study import SeedRun, SeedStudy
from marl_grid.evaluation.seeds.tally import SeedTally, probability_of_improvement
from marl_grid.evaluation.study import Study

IQM = ["controller", "stressor", "metric", "iqm", "low", "high"]
CHANCES = ["controller", "stressor", "metric", "other", "probability_of_improvement", "low", "high"]
_LEARNING = ["controller", "steps", "iqm", "low", "high"]


@dataclass(frozen=True)
class SeedTables:
    """What is known of the controllers that have seeds. `low` and `high` are the ends of a 95% interval, or NaN."""

    each: pd.DataFrame
    """Each metric's mean, for each `controller`, `stressor` and `seed`."""
    iqm: pd.DataFrame
    """The interquartile mean `iqm` of those, for each `controller`, `stressor` and `metric`."""
    chances: pd.DataFrame
    """The `probability_of_improvement` of a `controller` over each `other`, by `stressor` and `metric`."""
    learning: pd.DataFrame
    """The `iqm` of the validation score after some `steps` of training, with its interval over the seeds."""
    over: str
    """What the intervals are over, such as `seeds and days`."""
    searched: bool = False
    """Whether a stressed row has only each seed's worst episode, so that its interval is over the seeds alone."""


def tables_of(study: Study) -> SeedTables | None:
    """The tables of a study, or None if no controller has seeds."""
    if not isinstance(study, SeedStudy):
        return None
    if not study.tables:
        study.tables.append(_tables(study))
    return study.tables[0]


def _tables(study: SeedStudy) -> SeedTables:
    runs = [run for run in study.runs if isinstance(run, SeedRun)]
    each = [
        {"controller": run.controller, "stressor": run.stressor, "seed": seed} | own.means
        for run in runs
        for seed, own in run.seeds.items()
    ]
    iqm = [
        (run.controller, run.stressor, metric, *run.pooled.interquartile_mean(metric))
        for run in runs
        for metric in run.means
    ]
    over = "seeds and days" if runs[0].tally.groups >= FEWEST_FOR_A_VERDICT else "seeds"
    chances = frame(_chances(study), CHANCES)
    curves, searched = learning_curves(study.controllers), any(run.case for run in runs)
    return SeedTables(pd.DataFrame(each), frame(iqm, IQM), chances, curves, over, searched)


def frame(rows: Iterable[tuple[Any, ...]], columns: list[str]) -> pd.DataFrame:
    """A table that has its columns even without rows."""
    return pd.DataFrame(list(rows), columns=columns)


def compared_metrics(study: Study) -> list[str]:
    """The metrics on which controllers are compared. In each, lower is better."""
    names = [main_metric(study.scenario), supply_metric(study.scenario), "beyond_tolerance_kwh", study.ranking_metric]
    return list(dict.fromkeys(names))


def _chances(study: Study) -> Iterator[tuple[Any, ...]]:
    """A search gives each seed its own worst episode, so its stressed runs are not compared."""
    for run in (run for run in study.runs if not run.case):
        for other in (study.run(name, run.stressor) for name in study.controllers if name != run.controller):
            if isinstance(run.tally, SeedTally) or isinstance(other.tally, SeedTally):
                for metric in compared_metrics(study):
                    chance = probability_of_improvement(run.tally, other.tally, metric)
                    yield run.controller, run.stressor, metric, other.controller, *chance


def learning_curves(controllers: Mapping[str, Controller]) -> pd.DataFrame:
    """The seeds' curves at the validations of the longest one. A seed that ended sooner keeps its last score."""
    rows = []
    for name, controller in controllers.items():
        if isinstance(controller, Seeds) and (progress := controller._curves()):
            curves = [np.array([(row["steps"], row["score"]) for row in curve]).T for curve in progress]
            steps = max((curve[0] for curve in curves), key=lambda steps: steps[-1])
            scores = np.nan_to_num([np.interp(steps, *curve) for curve in curves], nan=np.inf, posinf=np.inf)
            rows += [(name, int(step), *interquartile_mean([scores[:, at]])) for at, step in enumerate(steps)]
    return frame(rows, _LEARNING)
