"""The algorithms by name, and the actions that each takes. Ray and torch are imported only when one is built."""

from __future__ import annotations

from collections.abc import Sequence
from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

from marl_grid.core.base import InputError
from marl_grid.envs.vector import Group
from marl_grid.rl.problem import Problem

if TYPE_CHECKING:
    from marl_grid.rl.algorithm import BatchedAlgorithm, BatchedConfig


class Entry(NamedTuple):
    path: str
    actions: tuple[str, ...]


ALGORITHMS = {
    "mappo": Entry("marl_grid.rl.algorithms.ppo.algorithm:Ppo", ("discrete", "continuous")),
    "ppo": Entry("marl_grid.rl.algorithms.ppo.algorithm:Ppo", ("discrete", "continuous")),
    "td3": Entry("marl_grid.rl.algorithms.offpolicy.td3:Td3", ("continuous",)),
    "sac": Entry("marl_grid.rl.algorithms.offpolicy.sac:Sac", ("continuous",)),
    "dqn": Entry("marl_grid.rl.algorithms.offpolicy.dqn:Dqn", ("discrete",)),
}


def check_fit(algo: str, groups: Sequence[Group]) -> None:
    """Refuse an algorithm that cannot take the agents' actions, and name those that can."""
    kinds = {"discrete" if levels else "continuous": group.name for group in groups for levels in group.levels}
    if not kinds:
        raise InputError("the scenario has no agent to train")
    for kind, agent in kinds.items():
        if kind not in ALGORITHMS[algo].actions:
            fitting = [name for name, entry in ALGORITHMS.items() if set(kinds) <= set(entry.actions)]
            raise InputError(f"{algo} cannot take the {kind} actions of agent {agent!r}. Use: {', '.join(fitting)}.")


def configure(problem: Problem, seed: int = 0) -> BatchedConfig:
    """The RLlib config of the problem's algorithm. For Tune, it is the `param_space` of its `algo_class`."""
    check_fit(problem.spec.algo, problem.groups)
    config = resolve_name(ALGORITHMS[problem.spec.algo].path).get_default_config()
    return config.update_from_dict({"problem": problem, "run_seed": seed})


def build(problem: Problem, seed: int = 0) -> BatchedAlgorithm:
    """The problem's algorithm, ready to train. Call its `stop` when done."""
    config = configure(problem, seed)
    return config.algo_class(config)
