"""The Gymnasium views: one agent commands the whole site, in one world or in many."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from marl_grid.components.base import total
from marl_grid.core.base import Array, InputError
from marl_grid.envs import spaces
from marl_grid.envs.bounds import ObservationBounds, observation_bounds
from marl_grid.envs.encoding import Seeds, check_num_envs, reset_mask, to_parts
from marl_grid.envs.info import InfoSignals, SignalChoice
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.scenario.loader import ScenarioLike, load


class _Joined:
    """All agents as one: their observations and actions end to end, and their rewards added."""

    def __init__(self, scenario: ScenarioLike, n: int, split: str, signals: SignalChoice) -> None:
        scenario = load(scenario)
        self.worlds, self.seeds = ScenarioVectorEnv(scenario, n, split), Seeds(n)
        self.signals = InfoSignals(scenario, split, signals)
        groups, bounds = self.worlds.groups, observation_bounds(scenario, split)
        self.levels = [choices for group in groups for choices in group.levels * group.count]
        self.bounds = ObservationBounds.joined([bounds[group.name] for group in groups for _ in range(group.count)])
        self._clip = self.bounds.tiled(n).clip
        self._name = "+".join(group.name for group in groups)

    def reset(self, mask: Array | None = None) -> Array:
        return self._clip(self._join(self.worlds.reset(self.seeds.next(mask), mask)))

    def step(self, action: Any) -> tuple[Array, Array, Array, Array]:
        n, actions, at = self.worlds.n, {}, 0
        if not self.worlds.sim.signals:
            raise InputError("no episode is running: call reset() first")
        parts = to_parts(action, self.levels, self._name, n)
        for group in self.worlds.groups:
            size = group.count * len(group.levels)
            actions[group.name], at = parts[:, at : at + size].reshape(n, group.count, -1), at + size
        step = self.worlds.step(actions)
        obs, rewards = self._clip(self._join(step.obs)), self._join(step.rewards)
        return obs, total(rewards)[:, 0], step.terminated, step.truncated

    def _join(self, values: dict[str, Array]) -> Array:
        rows = [value.reshape(self.worlds.n, -1) for value in values.values()]
        return rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)


class MicrogridEnv(gymnasium.Env[Array, Any]):
    """One world."""

    def __init__(self, scenario: ScenarioLike, split: str = "train", signals: SignalChoice = ()) -> None:
        self._joined = _Joined(scenario, 1, split, signals)
        self.observation_space = spaces.observation_space(self._joined.bounds)
        self.action_space = spaces.action_space(self._joined.levels)
        arguments = {"scenario": scenario, "split": split, "signals": signals}
        self.spec = EnvSpec("MarlGrid-v1", f"{__name__}:MicrogridEnv", kwargs=arguments)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._joined.seeds.seed(seed)
        return self._joined.reset()[0], self._info()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated = self._joined.step(action)
        return obs[0], float(reward[0]), bool(terminated[0]), bool(truncated[0]), self._info()

    def _info(self) -> dict[str, Any]:
        return self._joined.signals.read_one(self._joined.worlds.sim)


class MicrogridVectorEnv(VectorEnv[Array, Any, Array]):
    """Many worlds in one simulator. A world that has ended is reset by the next step, which ignores its action."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, scenario: ScenarioLike, num_envs: int, split: str = "train", signals: SignalChoice = ()) -> None:
        self.num_envs = num_envs = check_num_envs(num_envs)
        self._joined = _Joined(scenario, num_envs, split, signals)
        self.single_observation_space = spaces.observation_space(self._joined.bounds)
        self.single_action_space = spaces.action_space(self._joined.levels)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._ended = np.zeros(num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed if isinstance(seed, int) else None)
        mask = reset_mask(options, self.num_envs)
        self._joined.seeds.seed(seed, mask)
        self._ended = np.zeros(self.num_envs, dtype=bool) if mask is None else self._ended & ~mask
        return self._joined.reset(mask), self._info()

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        obs, rewards, terminated, truncated = self._joined.step(actions)
        if (ended := self._ended).any():
            obs = self._joined.reset(ended)
            rewards, terminated, truncated = np.where(ended, 0.0, rewards), terminated & ~ended, truncated & ~ended
        self._ended = terminated | truncated
        return obs, rewards, terminated, truncated, self._info()

    def _info(self) -> dict[str, Any]:
        """Gymnasium's vector wrappers expect, beside each key, a mask `_key` of the worlds that have it."""
        values = self._joined.signals.read(self._joined.worlds.sim)
        return values | {f"_{key}": np.ones(self.num_envs, dtype=bool) for key in values}


def gym_env(scenario: ScenarioLike, split: str = "train", *, signals: SignalChoice = ()) -> gymnasium.Env[Array, Any]:
    """Make a Gymnasium environment: one world, in which all agents act as one.

    Parameters
    ----------
    scenario : Scenario, str or Path
        A scenario, the name of a built-in one, or a file.
    split : {"train", "validation", "test"}
        The days from which episodes are drawn.
    signals : list of str or dict of str to str
        Signals, or expressions of signals, to put into `info`, such as `{"cost": "bus.unserved_kw"}`.
        Each is a float, or an array (units,) for a component with a `count`.

    Returns
    -------
    gymnasium.Env
        Its observations and actions are the agents' end to end, and its reward is the sum of theirs.
    """
    return MicrogridEnv(scenario, split, signals)


def vector_env(
    scenario: ScenarioLike, num_envs: int = 8, split: str = "train", *, signals: SignalChoice = ()
) -> VectorEnv[Array, Any, Array]:
    """Make a Gymnasium vector environment: `num_envs` worlds of `gym_env`, stepped as arrays.

    Seeded with `s`, world `i` plays the same episodes as `gym_env` seeded with `s + i`.

    Parameters
    ----------
    scenario : Scenario, str or Path
        A scenario, the name of a built-in one, or a file.
    num_envs : int
        The number of worlds, at least 1.
    split : {"train", "validation", "test"}
        The days from which episodes are drawn.
    signals : list of str or dict of str to str
        Signals, or expressions of signals, to put into `info`, such as `{"cost": "bus.unserved_kw"}`.
        Each is (num_envs,), or (num_envs, units) for a component with a `count`.

    Returns
    -------
    gymnasium.vector.VectorEnv
        Observations are (num_envs, obs_size) of float32, and rewards (num_envs,). A world that has ended is reset by
        the next step, which ignores its action.
    """
    return MicrogridVectorEnv(scenario, num_envs, split, signals)
