"""The Gymnasium views: one agent commands the whole site, in one world or in many."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from marl_grid.core.base import Array, InputError
from marl_grid.envs import spaces
from marl_grid.envs.bounds import ObservationBounds, observation_bounds
from marl_grid.envs.encoding import Seeds, to_parts
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.scenario.loader import ScenarioLike, load


class _Joined:
    """All agents as one: their observations and actions end to end, and their rewards added."""

    def __init__(self, scenario: ScenarioLike, n: int, split: str) -> None:
        scenario = load(scenario)
        self.worlds, self.seeds = ScenarioVectorEnv(scenario, n, split), Seeds(n)
        groups, bounds = self.worlds.groups, observation_bounds(scenario, split)
        self.levels = [choices for group in groups for choices in group.levels * group.count]
        self.bounds = ObservationBounds.joined([bounds[group.name] for group in groups for _ in range(group.count)])
        self._name = "+".join(group.name for group in groups)

    def reset(self, mask: Array | None = None) -> Array:
        return self.bounds.clip(self._join(self.worlds.reset(self.seeds.next(mask), mask)))

    def step(self, action: Any) -> tuple[Array, Array, Array, Array]:
        n, actions, at = self.worlds.n, {}, 0
        if not self.worlds.sim.signals:
            raise InputError("no episode is running: call reset() first")
        parts = to_parts(action, self.levels, self._name, n)
        for group in self.worlds.groups:
            size = group.count * len(group.levels)
            actions[group.name], at = parts[:, at : at + size].reshape(n, group.count, -1), at + size
        step = self.worlds.step(actions)
        obs = self.bounds.clip(self._join(step.obs))
        return obs, self._join(step.rewards).sum(axis=1), step.terminated, step.truncated

    def _join(self, values: dict[str, Array]) -> Array:
        rows = [value.reshape(self.worlds.n, -1) for value in values.values()]
        return rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)


class MicrogridEnv(gymnasium.Env[Array, Any]):
    """One world."""

    def __init__(self, scenario: ScenarioLike, split: str = "train") -> None:
        self._joined = _Joined(scenario, 1, split)
        self.observation_space = spaces.observation_space(self._joined.bounds)
        self.action_space = spaces.action_space(self._joined.levels)
        self.spec = EnvSpec("MarlGrid-v1", f"{__name__}:MicrogridEnv", kwargs={"scenario": scenario, "split": split})

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._joined.seeds.seed(seed)
        return self._joined.reset()[0], {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated = self._joined.step(action)
        return obs[0], float(reward[0]), bool(terminated[0]), bool(truncated[0]), {}


class MicrogridVectorEnv(VectorEnv[Array, Any, Array]):
    """Many worlds in one simulator. A world that has ended is reset by the next step, which ignores its action."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, scenario: ScenarioLike, num_envs: int, split: str = "train") -> None:
        if num_envs < 1:
            raise InputError(f"num_envs must be at least 1, not {num_envs}")
        self._joined, self.num_envs = _Joined(scenario, num_envs, split), num_envs
        self.single_observation_space = spaces.observation_space(self._joined.bounds)
        self.single_action_space = spaces.action_space(self._joined.levels)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._ended = np.zeros(num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed if isinstance(seed, int) else None)
        if (mask := (options or {}).get("reset_mask")) is not None:
            mask = np.asarray(mask)
            if mask.dtype != bool or mask.shape != (self.num_envs,):
                raise InputError(f"reset_mask must hold {self.num_envs} booleans, not {mask!r:.80}")
        self._joined.seeds.seed(seed, mask)
        self._ended = np.zeros(self.num_envs, dtype=bool) if mask is None else self._ended & ~mask
        return self._joined.reset(mask), {}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        obs, rewards, terminated, truncated = self._joined.step(actions)
        if (ended := self._ended).any():
            obs = self._joined.reset(ended)
            rewards, terminated, truncated = np.where(ended, 0.0, rewards), terminated & ~ended, truncated & ~ended
        self._ended = terminated | truncated
        return obs, rewards, terminated, truncated, {}


def gym_env(scenario: ScenarioLike, split: str = "train") -> gymnasium.Env[Array, Any]:
    """A Gymnasium environment on a split of the scenario. If it has several agents, they act as one."""
    return MicrogridEnv(scenario, split)


def vector_env(scenario: ScenarioLike, num_envs: int = 8, split: str = "train") -> VectorEnv[Array, Any, Array]:
    """`num_envs` worlds of `gym_env`, stepped as arrays. Seeded with `s`, world `i` equals `gym_env` with `s + i`."""
    return MicrogridVectorEnv(scenario, num_envs, split)
