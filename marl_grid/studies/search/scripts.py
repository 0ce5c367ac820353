"""What a user's own Tune script needs."""

from __future__ import annotations

from typing import Any

from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import configure
from marl_grid.scenario.loader import ScenarioLike, load


def rllib_config(scenario: ScenarioLike, seed: int = 0) -> Any:
    """The RLlib `AlgorithmConfig` of the scenario's algorithm, for `Tuner(config.algo_class, param_space=config)`.

    Args:
        scenario: A scenario, a built-in name or a YAML file.
        seed: The seed of everything random, unless the config's own `seed` is set.

    Returns:
        A config that holds the scenario's values. Each of RLlib's settings either takes effect, or raises an
        `InputError` that names it when the algorithm is built. `config.changes` overrides the scenario by dotted path.
        Both may hold Tune's search spaces. One iteration runs to the next validation, and reports `score`,
        `best_score`, `steps` and every validation metric.
    """
    return configure(Problem.of(load(scenario)), seed)
