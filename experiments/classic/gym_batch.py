"""Any Gymnasium environment with vector observations, as a `VectorEnv` of one agent."""

from __future__ import annotations

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from marl_grid.core.base import Array
from marl_grid.envs.vector import Group, Step


class GymBatch:
    """`n` copies of an environment, stepped in turn."""

    def __init__(self, env_id: str, n: int) -> None:
        self.n = n
        self.envs = [gym.make(env_id) for _ in range(n)]
        self.space: Any = self.envs[0].action_space
        levels = (int(self.space.n),) if isinstance(self.space, gym.spaces.Discrete) else (0,) * self.space.shape[0]
        self.obs = np.zeros((n, 1, gym.spaces.flatdim(self.envs[0].observation_space)), dtype=np.float32)
        self.groups = (Group("agent", 1, self.obs.shape[-1], levels, policy="agent"),)
        self._t = np.zeros(n, dtype=int)

    @property
    def t(self) -> Array:
        return self._t.copy()

    def reset(self, seeds: Array, mask: Array | None = None) -> dict[str, Array]:
        for i in range(self.n) if mask is None else np.flatnonzero(mask):
            self.obs[i, 0], self._t[i] = self.envs[i].reset(seed=int(seeds[i]))[0], 0
        return {"agent": self.obs.copy()}

    def step(self, actions: dict[str, Array]) -> Step:
        results = [env.step(self._decode(a)) for env, a in zip(self.envs, actions["agent"][:, 0], strict=True)]
        self.obs[:, 0], rewards, terminated, truncated, _ = map(np.array, zip(*results, strict=True))
        self._t += 1
        return Step({"agent": self.obs.copy()}, {"agent": rewards[:, None]}, terminated, truncated)

    def _decode(self, action: Array) -> Any:
        if isinstance(self.space, gym.spaces.Discrete):
            return int(action[0])
        return self.space.low + (action + 1) / 2 * (self.space.high - self.space.low)

    def get_state(self) -> dict[str, Any]:
        return copy.deepcopy(vars(self))

    def set_state(self, state: dict[str, Any]) -> None:
        vars(self).update(copy.deepcopy(state))
