"""The algorithms by name, and the actions that each takes. Ray and torch are imported only when one is built."""

from __future__ import annotations

from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

from marl_grid.core.base import InputError
from marl_grid.core.notes import warn_once
from marl_grid.core.plugins import resolve
from marl_grid.rl.problem import Problem

if TYPE_CHECKING:
    from marl_grid.rl.algorithm import BatchedAlgorithm
    from marl_grid.rl.config import BatchedConfig
    from marl_grid.rl.worker_group import WorkerGroup


class Entry(NamedTuple):
    name: str
    """Its name in `marl_grid.rl`."""
    actions: tuple[str, ...]


ALGORITHMS = {
    "mappo": Entry("Ppo", ("discrete", "continuous")),
    "ppo": Entry("Ppo", ("discrete", "continuous")),
    "td3": Entry("Td3", ("continuous",)),
    "sac": Entry("Sac", ("continuous",)),
    "dqn": Entry("Dqn", ("discrete",)),
    "gradient": Entry("Gradient", ("continuous",)),
}


def algorithm_class(algo: str) -> type[BatchedAlgorithm]:
    """The class of a built-in name or at an import path."""
    from marl_grid.rl.algorithm import BatchedAlgorithm

    found = resolve_name(f"marl_grid.rl:{ALGORITHMS[algo].name}") if algo in ALGORITHMS else resolve(algo)
    if not (isinstance(found, type) and issubclass(found, BatchedAlgorithm)):
        raise InputError(f"training.algo: {algo} is not a subclass of one of marl_grid.rl's algorithms, such as Ppo")
    return found


def check_fit(problem: Problem) -> None:
    """Refuse an algorithm or a model that does not suit the agents, and name the algorithms that do."""
    spec, groups = problem.spec, problem.groups
    for path in spec.import_paths():  # This also puts their folder on the path that Ray's workers get.
        resolve(path)
    kinds = {"discrete" if levels else "continuous": group.name for group in groups for levels in group.levels}
    if not kinds:
        raise InputError("the scenario has no agent to train")
    for kind, agent in kinds.items():
        if kind not in ALGORITHMS[spec.block].actions:
            fitting = ", ".join(name for name, entry in ALGORITHMS.items() if set(kinds) <= set(entry.actions))
            raise InputError(f"{spec.algo} cannot take the {kind} actions of agent {agent!r}. Use: {fitting}.")
    if spec.block == "gradient":
        _check_gradient(problem)
    if spec.model == "mlp" and spec.model_options:
        raise InputError(f"training.model_options: mlp has none. Set training.{spec.block}.hidden, or choose a model")
    if spec.model == "attention" and sum(group.count for group in groups) == len({group.policy for group in groups}):
        raise InputError("training.model: attention needs like agents, from a count or from a shared policy")


def _check_gradient(problem: Problem) -> None:
    spec, scenario = problem.spec, problem.scenario
    if scenario is None:
        raise InputError(f"{spec.algo} needs a scenario's equations, and an outside environment has none. Use ppo")
    if spec.runners:
        raise InputError(f"training.runners: {spec.algo} steps its worlds in its learners. Use learners instead")
    if spec.sequence:
        raise InputError(f"training.sequence: the gradients of {spec.algo} flow through training.gradient.horizon")
    if scenario.reward_sharing:
        warn_once(f"{spec.algo} always maximises the mean of the agents' rewards, so reward_sharing has no effect.")
    for name in (name for name, part in scenario.components.items() if part.needs_commitment()):
        warn_once(f"Starting or stopping {name} is a jump in cost, which {spec.algo} cannot see. ppo may do better.")


def configure(problem: Problem, seed: int = 0) -> BatchedConfig:
    """The RLlib config of the problem's algorithm. For Tune, it is the `param_space` of its `algo_class`."""
    check_fit(problem)
    config = algorithm_class(problem.spec.algo).get_default_config()
    return config.describing(problem).update_from_dict({"run_seed": seed})


def build(problem: Problem, seed: int = 0, workers: WorkerGroup | None = None) -> BatchedAlgorithm:
    """The problem's algorithm, ready to train. Call its `stop` when done. With `workers`, it learns on CPUs."""
    config = configure(problem, seed)
    if workers is None:
        return config.algo_class(config)
    algorithm = config.algo_class(config.learners(num_gpus_per_learner=0))
    algorithm.use_workers(workers)
    return algorithm
