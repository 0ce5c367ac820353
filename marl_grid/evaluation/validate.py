"""Scoring a policy during training."""

from __future__ import annotations

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.core.base import InputError, unknown
from marl_grid.core.expression import parse
from marl_grid.evaluation.metrics import join, means, metrics
from marl_grid.evaluation.rollout import rollouts
from marl_grid.scenario.schema import Scenario


def validate(scenario: Scenario, controller: Controller) -> dict[str, float]:
    """The mean metrics on the validation split, under any stressors it has, and the scenario's `score` of them."""
    own = scenario.for_split("validation")
    days = own.splits.validation
    stressors = [own.stressor(text) for text in days.stressors]
    episodes = scenario.timeline("validation").episodes()
    traces = rollouts(scenario, controller, episodes, "validation", stressors, days.stressed)
    found = means(join([metrics(trace) for trace in traces]))
    score = parse(own.score)
    if absent := score.names - found.keys():
        raise InputError(f"score: {unknown('metric', min(absent), found)}")
    with np.errstate(all="ignore"):  # a division by zero gives a score that ranks last
        value = np.asarray(score.evaluate({name: np.array([mean]) for name, mean in found.items()})).item()
    return {"score": value if value > -np.inf else np.nan} | found
