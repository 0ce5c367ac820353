"""The CPUs and GPUs that a training takes from Ray. What could never be placed is refused, since Ray would queue it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping

import ray
import torch

from marl_grid.cluster.capacity import require_cpus, wait_for_room
from marl_grid.core.base import InputError
from marl_grid.rl import compat
from marl_grid.rl.config import BatchedConfig

Bundle = Mapping[str, float]
"""The resources of one process, or those that a node has free, by name."""


def learner_gpus(config: BatchedConfig, has_gpu: bool) -> float:
    """The GPUs of each learner: as many as were asked for, or else one if there is one."""
    return int(has_gpu) if config.num_gpus_per_learner is None else config.num_gpus_per_learner


def main_learns_on_gpu(config: BatchedConfig) -> bool:
    """Whether the main process is the only one that learns, and has a GPU."""
    return not config.problem.spec.learners and torch.cuda.is_available()


def bundles(config: BatchedConfig) -> list[dict[str, float]]:
    """One bundle for the main process, then one for each runner and learner."""
    spec = config.problem.spec
    runner, learner = config.bundles(learner_gpus(config, main_learns_on_gpu(config)))
    main = {"CPU": 1.0} if spec.learners else learner
    return [main, *[runner] * spec.runners, *[learner] * spec.learners]


def remote_totals(config: BatchedConfig) -> Counter[str]:
    """The sum of the bundles of the runners and learners."""
    total: Counter[str] = Counter()
    for bundle in bundles(config)[1:]:
        total.update(bundle)
    return total


def require(config: BatchedConfig) -> None:
    """Refuse runners and learners for which the connected Ray has no room."""
    spec, needed = config.problem.spec, remote_totals(config)
    cpus = math.ceil(needed.pop("CPU"))
    if any(needed.values()):
        wait_for_room([{name: count for name, count in each.items() if count} for each in bundles(config)[1:]])
    require_cpus(cpus, [spec.threads or 1] * spec.learners)
    there = ray.cluster_resources()
    for name in (name for name, count in needed.items() if count > there.get(name, 0)):
        setting = "num_gpus" if name == "GPU" else "custom_resources"
        raise InputError(
            f"{setting}_per_learner and {setting}_per_env_runner ask for {needed[name]:g} of {name}, "
            f"and Ray has {there.get(name, 0):g}"
        )
    learner = {name: count for name, count in config.bundles(learner_gpus(config, False))[1].items() if count}
    if len(learner) > 1 and (room := _room_for(learner)) < spec.learners:
        each = " and ".join(f"{count:g} {name}" for name, count in learner.items())
        raise InputError(
            f"training.learners: a learner needs {each} on one node, and the nodes have that free for {room} of "
            f"{spec.learners}. Lower training.threads, num_gpus_per_learner or custom_resources_per_learner."
        )


def learners_find_gpus(config: BatchedConfig) -> bool:
    """Whether each remote learner can use a GPU, and has one free on the node of its CPUs."""
    return torch_shares_gpus() and 0 < config.problem.spec.learners <= _room_for(config.bundles(1)[1])


def torch_shares_gpus() -> bool:
    """Whether this build of torch can average gradients between GPUs. Ray counts a GPU even if torch cannot use it."""
    return torch.backends.cuda.is_built() and torch.distributed.is_nccl_available()


def _room_for(bundle: Bundle) -> int:
    """How many processes with that bundle the nodes have room for. One process cannot span two nodes."""
    needs = {name: count for name, count in bundle.items() if count}
    nodes = compat.free_resources_by_node()
    return sum(min(_shares(node.get(name, 0), count) for name, count in needs.items()) for node in nodes)


def _shares(free: float, each: float) -> int:
    """A fraction of a GPU must lie within one GPU."""
    parts = [free] if each >= 1 else [1.0] * int(free) + [free % 1]
    return sum(int(part / each + 1e-9) for part in parts)
