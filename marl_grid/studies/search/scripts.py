"""What a user's own Tune script needs."""

from __future__ import annotations

from typing import Any

from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import configure
from marl_grid.scenario.loader import ScenarioLike, load


def rllib_config(scenario: ScenarioLike, seed: int = 0) -> Any:
    """The RLlib `AlgorithmConfig` of the scenario's algorithm, for `Tuner(config.algo_class, param_space=config)`.

    Put a search space in `config.changes`, by the scenario's dotted paths. One iteration runs to the next validation,
    and reports `score`, `best_score`, `steps` and every validation metric.
    """
    return configure(Problem.of(load(scenario)), seed)
