"""Our PPO on the factory, and the settings that its baselines share."""

from __future__ import annotations

from collections.abc import Iterator

from marl_grid.bench.measure import rates
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from marl_grid.scenario.loader import load
from marl_grid.scenario.schema import Scenario


def factory(quick: bool) -> Scenario:
    """The factory with its own actors, batch and epochs. A quick run has a batch of 2,048 steps."""
    smaller = {"training.ppo.worlds": 128, "training.ppo.horizon": 16} if quick else {}
    return load("factory", {"training.algo": "mappo", "training.steps": 10**9, **smaller})


def ours(quick: bool) -> Iterator[float]:
    algo = build(Problem.of(factory(quick)))

    def iterate() -> int:
        before = algo.steps
        algo.advance()
        return algo.steps - before

    yield from rates(iterate)
