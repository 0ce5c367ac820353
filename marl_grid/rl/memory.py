"""Refusing a training that cannot fit in memory, before it starts. Nothing here imports ray or torch.

The estimate is on the low side, so that a training which fits is never refused.
"""

from __future__ import annotations

import math
import os
import pickle
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from marl_grid.core.base import InputError
from marl_grid.rl.problem import Problem
from marl_grid.scenario.gradient import GradientSpec
from marl_grid.scenario.training import PpoSpec

_FLOAT = 4
_AGENT_STEP = 64
"""The bytes that returns, advantages and flags take for each step of each agent."""
_UNIT_STEP = 200
"""Bytes that backpropagation keeps of one unit of a component in one step."""
_PROCESS = 250e6
"""Bytes that a process takes for itself once it has imported torch and RLlib."""
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(problem: Problem, workers: int = 1) -> None:
    """Raise `InputError`, naming the settings that take the most, if this machine could not hold the training."""
    parts, there = needed_bytes(problem), available_bytes()
    if workers > 1:
        parts[f"the other workers: lower --workers ({workers})"] = (workers - 1) * (sum(parts.values()) + _PROCESS)
    if (needed := sum(parts.values())) > there:
        raise InputError(
            f"this training needs at least {needed / 1e9:,.1f} GB of memory, and there are {there / 1e9:,.1f} GB. "
            f"The most goes to {max(parts, key=parts.__getitem__)}."
        )


def available_bytes() -> float:
    """The machine's memory, or a container's or the process's limit. It is infinite where the system does not say."""
    limits = [math.inf]
    if os.name == "posix":
        import resource

        limits += [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


def needed_bytes(problem: Problem) -> dict[str, float]:
    """The large arrays of the main process, by what they are and the settings that size them."""
    spec, groups, s = problem.spec, problem.groups, problem.spec.settings
    if isinstance(s, GradientSpec):
        return _gradient_bytes(problem, s)
    agents = sum(group.count for group in groups)
    observed = sum(group.count * group.obs_size for group in groups)
    acted = sum(group.count * len(group.levels) for group in groups)
    row = _FLOAT * (2 * observed + acted + agents + 1)
    length = "horizon" if isinstance(s, PpoSpec) else "rollout_steps"
    steps = s.worlds * getattr(s, length) * max(spec.runners, 1)

    def lower(what: str, *keys: str) -> str:
        return f"{what}: lower " + " or ".join(f"training.{spec.block}.{key} ({getattr(s, key)})" for key in keys)

    runners = f" or training.runners ({spec.runners})" * (spec.runners > 1)
    actors = sum(_weights(size, s.hidden) for size in {group.policy: group.obs_size for group in groups}.values())
    parts: dict[str, float] = {
        lower("the steps of one update", "worlds", length) + runners: steps * (2 * row + _AGENT_STEP * agents),
        lower("the worlds", "worlds"): 0 if spec.runners else s.worlds * _world_bytes(problem),
    }
    # A network comes with its gradient and Adam's two moments, and a checkpoint copies all but the gradient.
    per_weight = _FLOAT * (1 if spec.learners else 7)
    if isinstance(s, PpoSpec):
        separate = spec.algo == "ppo" or s.critic != "shared"
        critics = _weights(1, s.critic_hidden) * (len({group.policy for group in groups}) if separate else 1)
        return parts | {lower("the networks", "hidden", "critic_hidden"): per_weight * (actors + critics)}
    critics = 0 if spec.block == "dqn" else 2 * len(groups) * _weights(1, s.hidden)
    activations = 0 if spec.learners else _FLOAT * agents * sum(s.hidden) * (1 if spec.block == "dqn" else 3)
    replay = min(s.replay_steps * row, s.replay_mb * 1e6)
    copy = min(replay, (spec.steps or 0) * row)
    return parts | {
        lower("the networks", "hidden"): per_weight * (actors + critics),
        lower("replay and a checkpoint's copy of it", "replay_mb", "replay_steps"): replay + copy,
        lower("the batches of one round", "updates_per_step", "batch_size", "worlds", length): (
            8 * steps * s.updates_per_step * s.batch_size
        ),
        lower("one batch in the networks", "batch_size", "hidden"): s.batch_size * (row + activations),
    }


def _gradient_bytes(problem: Problem, s: GradientSpec) -> dict[str, float]:
    """Backpropagation keeps every step's observations, hidden units and intermediate powers."""
    assert problem.scenario is not None
    units = sum(part.count for part in problem.scenario.components.values())
    networks = sum(group.count * (6 * group.obs_size + sum(s.hidden)) for group in problem.groups)
    steps, lower = min(s.horizon, problem.scenario.timeline("train").steps), "lower training.gradient."
    weights = sum(_weights(group.obs_size, s.hidden) for group in problem.groups) + _weights(1, s.critic_hidden)
    return {
        f"the steps of one update: {lower}worlds ({s.worlds}) or horizon ({s.horizon})": (
            s.worlds * (steps * (_FLOAT * networks + _UNIT_STEP * units) + _world_bytes(problem))
        ),
        f"the networks: {lower}hidden or critic_hidden": 7 * _FLOAT * weights,
    }


def _weights(inputs: int, hidden: Sequence[int]) -> int:
    return sum(before * after for before, after in pairwise((inputs, *hidden)))


def _world_bytes(problem: Problem) -> int:
    """What each further world adds to the simulator's state."""
    sizes = []
    for n in 2, 3:
        worlds = problem.batch(n)
        worlds.reset(np.arange(n))
        sizes.append(len(pickle.dumps(worlds.get_state())))
    return sizes[1] - sizes[0]
